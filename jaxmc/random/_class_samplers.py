"""Public samplers that choose among classes or items."""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharded_draws import with_sharding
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
from jaxmc._tracing.marks import mark_score
from jaxmc._variates.counts import draw_randint
from jaxmc._variates.cumulative import CumulativeWeights
from jaxmc._variates.weights import (
    check_logits,
    check_weights,
    valid_logits,
    valid_weights,
    weights_from_logits,
)
from jaxmc._variates.without_replacement import draw_distinct, draw_without_replacement
from jaxmc.random._arguments import MODES, Parameter, Sharding, as_sharding, draws_shape
from jaxmc.random._call import Draw, sample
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
    parameter = _logits_parameter(logits, axis)
    if not replace:
        return _categorical_without_replacement(key, parameter, shape, out_sharding)
    dtype = default_int()
    return sample(_categorical, key, shape, dtype, out_sharding, parameter, score=categorical_score)


def _logits_parameter(logits: Numbers, axis: int) -> Parameter:
    """The checked logits, with their classes on the last axis."""
    values = as_floats("logits", logits)
    if values.ndim > 0:
        axis = _as_axis(axis, "logits", values.ndim)
        if axis != values.ndim - 1:
            xp = jnp if isinstance(values, jax.Array) else np
            values = xp.moveaxis(values, axis, -1)
    known = concrete(values)
    if known is None:
        check_logits("logits", values)
    else:
        check_logits("logits", _cap_infinite(known, np))
    return Parameter("logits", values, rank=1)


def _cap_infinite(logits: Any, xp: ModuleType = jnp) -> Any:
    """The greatest float is as sure to be drawn as +inf, and can be subtracted."""
    return xp.minimum(logits, np.finfo(logits.dtype).max)


def _categorical(bits: Bits, dtype: np.dtype, logits: Array) -> Array:
    weights = weights_from_logits(_cap_infinite(logits))
    total = weights.sum(-1)  # NaN if the logits are invalid
    return nan_if_invalid(CumulativeWeights.from_total(weights, total).draw(bits), total > 0)


def _categorical_without_replacement(
    key: Array, logits: Parameter, shape: ShapeLike | None, out_sharding: Sharding
) -> Array:
    shape = draws_shape(shape, logits)
    # Each row of logits has one address, and its distinct draws fill the axes that `shape` adds.
    added_axes = len(shape) - (logits.value.ndim - 1)
    n = math.prod(shape[:added_axes])
    _check_enough(n, "logits", _least_possible(logits.value, impossible=-np.inf))
    draws = sample(_distinct_classes(n), key, shape[added_axes:], np.int32, None, logits)
    return _move_draws_first(draws, shape, as_sharding(out_sharding))


@functools.cache
def _distinct_classes(n: int) -> Draw:
    def draw(bits: Bits, dtype: np.dtype, logits: Array) -> Array:
        logits = _cap_infinite(logits)
        classes = draw_without_replacement(bits, logits, n)
        return nan_if_invalid(classes, valid_logits(logits)[..., None])

    return draw


@functools.partial(jax.jit, static_argnums=(1, 2))
def _move_draws_first(draws: Array, shape: Shape, sharding: NamedSharding | None) -> Array:
    return with_sharding(jnp.moveaxis(draws, -1, 0).reshape(shape), sharding)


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
    shape = as_shape(shape)
    n = math.prod(shape)

    items = a if isinstance(a, jax.Array | np.ndarray) else as_array("a", a)
    if items.ndim > 0:
        axis = _as_axis(axis, "a", items.ndim)
        population = items.shape[axis]
    else:
        items = None  # the indices are themselves the draws
        population = as_count("a", a, least=0)
    if n != 0:
        _check_population(population)

    weights = _as_weights(p, population)
    if not replace and weights is None:
        _check_enough(n, "a", population)
    elif not replace:
        _check_enough(n, "p", _least_possible(weights, impossible=0))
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
    index = _draw_indices(Bits.from_key(key), weights, shape, population, replace)
    index = index.astype(default_int()).reshape(shape)
    if items is None:
        return index
    chosen = jnp.take(items, index, axis, mode="clip")
    # Only weights can be invalid, and a key has no value with which to mark that.
    if weights is None or jax.dtypes.issubdtype(items.dtype, jax.dtypes.prng_key):
        return chosen
    later_axes = (1,) * (items.ndim - axis - 1)
    return nan_if_invalid(chosen, (index >= 0).reshape(shape + later_axes))


def _draw_indices(
    bits: Bits, weights: Array | None, shape: Shape, population: int, replace: bool
) -> Array:
    """As many indices as `shape` holds, which are -1 if the weights are invalid."""
    if weights is None and replace:
        integer = default_int()
        addresses = bits.first(shape)
        return draw_randint(addresses, jnp.zeros((), integer), jnp.array(population, integer))
    if weights is None:
        return draw_distinct(bits, population, math.prod(shape))
    if replace:
        return _draw_by_weight(bits.first(shape), weights)
    index = draw_without_replacement(bits, jnp.log(weights), math.prod(shape))
    return nan_if_invalid(index, valid_weights(weights))


# A score's mark covers all that its jitted caller returns. The chosen items may have derivatives of
# their own, so the indices get a `jit` to themselves.
@jax.jit
def _draw_by_weight(bits: Bits, weights: Array) -> Array:
    index = nan_if_invalid(
        CumulativeWeights.from_weights(weights).draw(bits), valid_weights(weights)
    )
    mark_score(choice_score(index, weights))
    return index


def _check_population(population: int) -> None:
    most = np.iinfo(default_int()).max
    if not is_symbolic(population) and not 0 < population <= most:
        raise ValueError(f"`a` must have from 1 to {most} items; got {population}.")


def _as_weights(p: Numbers | None, population: int) -> Any:
    if p is None:
        return None
    weights = as_floats("p", p)
    if weights.shape != (population,):
        raise ValueError(
            f"`p` must have one weight for each of the {population} items; got shape "
            f"{weights.shape}."
        )
    check_weights("p", weights)
    return weights


def _as_axis(axis: int, name: str, rank: int) -> int:
    known = concrete(axis)
    is_integer = known is not None and known.shape == () and known.dtype.kind in "iu"
    if not is_integer or not -rank <= int(axis) < rank:
        raise ValueError(
            f"`axis` must be one of the {rank} axes of `{name}`; got {axis!r}. If that is a "
            "shape, write `shape=`."
        )
    return int(axis) % rank


def _least_possible(values: Any, impossible: float) -> int:
    """The fewest classes that can be drawn in any row. If the values are traced, all count."""
    classes = values.shape[-1]
    known = concrete(values)
    if known is None:
        return classes
    return (known > impossible).sum(-1).min(initial=classes)


def _check_enough(n: int, name: str, possible: int) -> None:
    if n > possible:
        raise ValueError(
            f"`shape` asks for {n} draws without replacement, but `{name}` allows only {possible}. "
            "Draw fewer, or pass `replace=True`."
        )
