"""Public samplers that choose among classes or items."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    as_array,
    as_count,
    as_floats,
    as_key,
    as_shape,
    check_option,
    concrete,
    nan_if_invalid,
)
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, default_int, is_symbolic
from jaxmc._tracing.scores import mark_score
from jaxmc._variates.counts import draw_randint
from jaxmc._variates.weighted import (
    Cumulative,
    check_logits,
    check_weights,
    draw_distinct,
    draw_without_replacement,
    valid_logits,
    valid_weights,
    weights_from_logits,
)
from jaxmc.random._call import (
    MODES,
    Draw,
    Parameter,
    Sharding,
    as_sharding,
    draws_shape,
    laid_out,
    sample,
)
from jaxmc.random._scores import categorical_score, choice_score


def categorical(
    key: Array,
    logits: Numbers,
    axis: int = -1,
    shape: ShapeLike | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Classes along `axis`, with probabilities proportional to exp(logits).

    Without replacement, the draws along the axes that `shape` adds to the batch are distinct.
    A logit of +inf comes before every finite one.
    Every `mode` has the full range. To draw often from the same classes, `mc.Categorical`
    keeps a table and is faster.

    Args:
        key: a JAX random key.
        logits: the log weights of the classes, with no need of their constant.
        axis: the axis of `logits` that runs over the classes.
        shape: the shape of the result, by default that of `logits` without `axis`.
        replace: whether a class can be drawn twice.
        mode: accepted as in `jax.random`. The draws always have the full range.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Class numbers of that shape, counted from 0.

    >>> x = mc.random.categorical(key, jnp.log(jnp.array([1, 0, 4])), shape=(100_000,))
    >>> print(f"{(x == 2).mean():.1f}")
    0.8
    """
    check_option("mode", mode, MODES)
    values = as_floats("logits", logits)
    if values.ndim and (axis := _as_axis(axis, "logits", values.ndim)) != values.ndim - 1:
        values = (jnp if isinstance(values, jax.Array) else np).moveaxis(values, axis, -1)
    if (known := concrete(values)) is not None:
        known = _capped(known, np)
    check_logits("logits", values if known is None else known)
    parameter = Parameter("logits", values, rank=1)
    if replace:
        return sample(
            _categorical,
            key,
            shape,
            default_int(),
            out_sharding,
            parameter,
            score=categorical_score,
        )
    shape = draws_shape(shape, parameter)
    leading = len(shape) - (values.ndim - 1)
    n = math.prod(shape[:leading])
    _check_enough(n, values.shape[-1], "logits", values, -np.inf)
    draws = sample(_distinct_categorical(n), key, shape[leading:], np.int32, None, parameter)
    return _draws_first(draws, shape, as_sharding(out_sharding))


def _capped(logits: Any, xp: Any = jnp) -> Any:
    """The greatest float is as sure to be drawn as +inf, and can be subtracted."""
    return xp.minimum(logits, np.finfo(logits.dtype).max)


def _categorical(bits: Bits, dtype: Any, logits: Array) -> Array:
    weights = weights_from_logits(_capped(logits))
    total = weights.sum(-1)  # NaN if the logits are invalid
    return nan_if_invalid(Cumulative.from_total(weights, total).draw(bits), total > 0)


@functools.cache
def _distinct_categorical(n: int) -> Draw:
    def draw(bits: Bits, dtype: Any, logits: Array) -> Array:
        logits = _capped(logits)
        return nan_if_invalid(
            draw_without_replacement(bits, logits, n), valid_logits(logits)[..., None]
        )

    return draw


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draws_first(draws: Array, shape: Shape, sharding: Any) -> Array:
    return laid_out(jnp.moveaxis(draws, -1, 0).reshape(shape), sharding)


def choice(
    key: Array,
    a: Numbers,
    shape: ShapeLike = (),
    replace: bool = True,
    p: Numbers | None = None,
    axis: int = 0,
    mode: str | None = None,
) -> Array:
    """Items of `a` along `axis`, or of `range(a)` for a number, with the weights `p`.

    The weights need not sum to 1. Every `mode` has the full range.

    Args:
        key: a JAX random key.
        a: the array to draw from, or a whole number.
        shape: the shape of the sample.
        replace: whether an item can be drawn twice.
        p: a weight for each item. By default all are equal.
        axis: the axis of `a` that runs over the items.
        mode: accepted as in `jax.random`. The draws always have the full range.

    Returns:
        `a` with its `axis` replaced by `shape`.

    >>> x = mc.random.choice(key, jnp.array([10, 20, 30]), (2,), replace=False, p=[1, 0, 3])
    >>> print(x.sort())
    [10 30]
    """
    key = as_key(key)
    check_option("mode", mode, MODES)
    shape, items = as_shape(shape), a if isinstance(a, jax.Array | np.ndarray) else as_array("a", a)
    n = math.prod(shape)
    if items.ndim:
        axis = _as_axis(axis, "a", items.ndim)
        population = items.shape[axis]
    else:
        items, population = None, as_count("a", a, least=0)
    if n != 0 and not (is_symbolic(population) or 0 < population <= np.iinfo(default_int()).max):
        raise ValueError(
            f"`a` must have from 1 to {np.iinfo(default_int()).max} items; got {population}."
        )
    weights = None if p is None else as_floats("p", p)
    if weights is not None:
        if weights.shape != (population,):
            raise ValueError(
                f"`p` must have one weight for each of the {population} items; got shape "
                f"{weights.shape}."
            )
        check_weights("p", weights)
    if not replace:
        _check_enough(n, population, "a" if weights is None else "p", weights, 0)
    with allow_transfers_and_infs(), on_platform_of([key, items, weights]):
        return _choice(key, items, weights, shape, population, bool(replace), axis)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
@standard_promotion()
@auto_sharded
def _choice(
    key: Array,
    items: Array | None,
    weights: Array | None,
    shape: Shape,
    population: int,
    replace: bool,
    axis: int,
) -> Array:
    bits, n, kind = Bits.from_key(key), math.prod(shape), default_int()
    if weights is None and replace:
        index = draw_randint(bits.first(shape), jnp.zeros((), kind), jnp.array(population, kind))
    elif weights is None:
        index = draw_distinct(bits, population, n)
    elif replace:
        index = _by_weight(bits.first(shape), weights)
    else:
        index = nan_if_invalid(
            draw_without_replacement(bits, jnp.log(weights), n), valid_weights(weights)
        )
    index = index.astype(kind).reshape(shape)
    if items is None:
        return index
    chosen = jnp.take(items, index, axis, mode="clip")
    if weights is None or jax.dtypes.issubdtype(items.dtype, jax.dtypes.prng_key):
        return chosen
    return nan_if_invalid(chosen, (index >= 0).reshape(shape + (1,) * (items.ndim - axis - 1)))


@jax.jit  # a score's mark speaks for all that its caller returns, and the items may move
def _by_weight(bits: Bits, weights: Array) -> Array:
    index = nan_if_invalid(Cumulative.from_weights(weights).draw(bits), valid_weights(weights))
    mark_score(choice_score(index, weights))
    return index


def _as_axis(axis: int, name: str, rank: int) -> int:
    known = concrete(axis)
    if known is None or known.shape or known.dtype.kind not in "iu" or not -rank <= known < rank:
        raise ValueError(
            f"`axis` must be one of the {rank} axes of `{name}`; got {axis!r}. If that is a "
            "shape, write `shape=`."
        )
    return int(axis) % rank


def _check_enough(n: int, classes: int, name: str, values: Any, impossible: float) -> None:
    known = concrete(values)
    possible = classes if known is None else (known > impossible).sum(-1).min(initial=classes)
    if n > possible:
        raise ValueError(
            f"`shape` asks for {n} draws without replacement, but `{name}` allows only {possible}. "
            "Draw fewer, or pass `replace=True`."
        )
