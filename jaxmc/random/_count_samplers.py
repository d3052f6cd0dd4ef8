"""Public samplers of coin flips, integers and counts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    Constraint,
    as_floats,
    as_shape,
    check_option,
    concrete,
    nan_if_invalid,
    require,
)
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, default_float, default_int
from jaxmc._variates.counts import (
    draw_bernoulli,
    draw_binomial,
    draw_geometric,
    draw_multinomial,
    draw_poisson,
    draw_randint,
    geometric_probability,
    poisson_rate,
)
from jaxmc._variates.weights import check_weights
from jaxmc.random import _scores
from jaxmc.random._arguments import (
    ALGORITHMS,
    CHANCE,
    MODES,
    OVERSHOOT,
    Parameter,
    Sharding,
    as_dtype,
    batch_shape,
    integer_parameter,
    real_parameter,
)
from jaxmc.random._call import Draw, ignoring_dtype, sample

_TRIALS = Constraint(
    "a whole number, at least 0", lambda n: (n >= 0) & (n < np.inf) & (n == n.round())
)
_IS_TRUE = Constraint("true", lambda flag: flag)


def bernoulli(
    key: Array,
    p: Numbers = 0.5,
    shape: ShapeLike | None = None,
    mode: str = "low",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Booleans that are true with probability `p`. Every `mode` resolves `p` down to 1e-19.

    An invalid traced `p` gives False.

    Args:
        key: a JAX random key.
        p: the probability of True.
        shape: the shape of the result, by default that of the parameters.
        mode: accepted as in `jax.random`. The draws always have the full range.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Booleans of that shape.

    >>> x = mc.random.bernoulli(key, 0.3, (100_000,))
    >>> print(f"{x.mean():.1f}")
    0.3
    """
    check_option("mode", mode, MODES)
    is_single = getattr(p, "dtype", None) == np.float32
    precision = np.float32 if is_single else default_float()
    chance = real_parameter("p", p, CHANCE, precision)
    draw = ignoring_dtype(draw_bernoulli)
    return sample(draw, key, shape, bool, out_sharding, chance, score=_scores.bernoulli_score)


def randint(
    key: Array,
    shape: ShapeLike,
    minval: Numbers,
    maxval: Numbers,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Equally likely integers in [minval, maxval), a range that `dtype` must hold.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        minval: the least value.
        maxval: one more than the greatest value.
        dtype: the integer type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Integers of that shape.

    >>> x = mc.random.randint(key, (1000,), 1, 7)
    >>> print(x.min(), x.max())
    1 6
    """
    dtype = as_dtype(dtype, int)
    first, first_flags = integer_parameter("minval", minval, dtype)
    last, last_flags = integer_parameter("maxval", maxval, dtype, exclusive=True)
    batch_shape(first, last)
    least = concrete(first.value)
    most = concrete(last.value)
    if least is not None and most is not None and not (least <= most).all():
        require(least <= most, "maxval", maxval, f"above `minval`, which is {least}")
    return sample(_randint, key, shape, dtype, out_sharding, first, last, *first_flags, *last_flags)


def _randint(bits: Bits, dtype: np.dtype, first: Array, last: Array, *exact_flags: Array) -> Array:
    working = dtype if dtype.itemsize >= 4 else np.int32
    # The end may wrap around, but its distance from the start is still right.
    draws = draw_randint(bits, first.astype(working), last.astype(working) + 1)
    valid = first <= last
    for is_exact in exact_flags:
        valid &= is_exact
    return nan_if_invalid(draws, valid)


def geometric(
    key: Array,
    p: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The trials up to and including the first success: P(k) = p (1 - p)^(k - 1), from k = 1.

    Args:
        key: a JAX random key.
        p: the probability of success in each trial.
        shape: the shape of the result, by default that of the parameters.
        dtype: the integer type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Integers of that shape.

    >>> x = mc.random.geometric(key, 0.5, (100_000,))
    >>> print(f"{x.mean():.1f}")
    2.0
    """
    dtype = as_dtype(dtype, int)
    constraint = geometric_probability(_limiting_integer(dtype), OVERSHOOT)
    chance = real_parameter("p", p, constraint, default_float())
    draw = _marking_overflow(draw_geometric)
    return sample(draw, key, shape, dtype, out_sharding, chance, score=_scores.geometric_score)


def poisson(
    key: Array,
    lam: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Counts with P(k) = exp(-lam) lamᵏ / k!, for any rate whose counts `dtype` can hold.

    Args:
        key: a JAX random key.
        lam: the mean, which is not negative.
        shape: the shape of the result, by default that of the parameters.
        dtype: the integer type of the draws.
        method: accepted as in `jax.random`. The draws are always exact.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Integers of that shape.

    >>> x = mc.random.poisson(key, 4, (1000,))
    >>> print(f"{x.mean():.0f}")
    4
    """
    check_option("method", method, ALGORITHMS)
    dtype = as_dtype(dtype, int, float)
    rate = real_parameter("lam", lam, poisson_rate(_limiting_integer(dtype)), default_float())
    draw = _marking_overflow(draw_poisson)
    return sample(draw, key, shape, dtype, out_sharding, rate, score=_scores.poisson_score)


def _limiting_integer(dtype: np.dtype) -> np.dtype:
    """The narrower of `dtype` and the integer type in which counts are drawn."""
    if dtype.kind in "iu" and dtype.itemsize < default_int().itemsize:
        return dtype
    return default_int()


@functools.cache
def _marking_overflow(draw_counts: Callable[[Bits, Array], Array]) -> Draw:
    """The `Draw` that marks as invalid each count that `dtype` cannot hold."""

    def draw(bits: Bits, dtype: np.dtype, parameter: Array) -> Array:
        counts = draw_counts(bits, parameter)
        return nan_if_invalid(counts, counts <= np.iinfo(_limiting_integer(dtype)).max)

    return draw


def binomial(
    key: Array, n: Numbers, p: Numbers, shape: ShapeLike | None = None, dtype: Any = None
) -> Array:
    """The successes in `n` trials of probability `p`.

    They are floats by default, as in `jax.random`, and float32 rounds those above 2^24. An
    integer `dtype` keeps them exact.

    Args:
        key: a JAX random key.
        n: the number of trials, a whole number.
        p: the probability of success in each.
        shape: the shape of the result, by default that of the parameters.
        dtype: a float or integer type.

    Returns:
        Counts of that shape.

    >>> x = mc.random.binomial(key, 10, 0.3, (1000,))
    >>> print(f"{x.mean():.0f}")
    3
    """
    dtype = as_dtype(dtype, float, int)
    chance = real_parameter("p", p, CHANCE, default_float())
    trials, flags = _trials_parameter(n, dtype)
    return sample(
        _binomial, key, shape, dtype, None, trials, chance, *flags, score=_scores.binomial_score
    )


def _binomial(bits: Bits, dtype: np.dtype, n: Array, p: Array, *exact_flags: Array) -> Array:
    return draw_binomial(bits, n, p)


def multinomial(
    key: Array,
    n: Numbers,
    p: Numbers,
    *,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    unroll: int | bool = 1,
) -> Array:
    """How many of `n` trials fall in each class, for the weights `p` along the last axis.

    As in the installed JAX, `shape` ends with the classes in 0.10 and leaves them out in 0.12.
    `dtype` is as for `binomial`, and `unroll` has no effect.

    Args:
        key: a JAX random key.
        n: the number of trials, a whole number.
        p: the weights, of shape [..., classes].
        shape: the shape of the sample, by default that of the parameters.
        dtype: a float or integer type.
        unroll: accepted as in `jax.random`.

    Returns:
        Counts whose last axis runs over the classes and sums to `n`.

    >>> x = mc.random.multinomial(key, 10**6, jnp.array([0.2, 0.0, 0.8]))
    >>> print(int(x.sum()), x[1], f"{x[0] / 1e6:.2f}")
    1000000 0.0 0.20
    """
    weights = Parameter("p", as_floats("p", p, default_float()), rank=1)
    check_weights("p", weights.value)
    if shape is not None and _jax_shape_has_classes():
        shape = _without_classes(shape, classes=weights.value.shape[-1])
    dtype = as_dtype(dtype, float, int)
    trials, flags = _trials_parameter(n, dtype)
    score = _scores.multinomial_score
    return sample(_multinomial, key, shape, dtype, None, trials, weights, *flags, score=score)


def _multinomial(bits: Bits, dtype: np.dtype, n: Array, p: Array, *exact_flags: Array) -> Array:
    return draw_multinomial(bits, n, p)


@functools.cache
def _jax_shape_has_classes() -> bool:
    """JAX changed the meaning of the `shape` of `multinomial`, so it is asked."""

    def draw() -> Array:
        return jax.random.multinomial(jax.random.key(0), 1.0, jnp.ones(1), shape=(1,))

    with standard_promotion():
        return jax.eval_shape(draw).ndim == 1


def _without_classes(shape: ShapeLike, classes: int) -> Shape:
    lengths = as_shape(shape)
    if lengths[-1:] != (classes,):
        raise ValueError(f"`shape` must end with the {classes} classes of `p`; got {shape}.")
    return lengths[:-1]


def _trials_parameter(n: Numbers, dtype: np.dtype) -> tuple[Parameter, list[Parameter]]:
    """`n`, in integers if `dtype` is one, and any flag of where it was converted exactly."""
    if dtype.kind not in "iu":
        return real_parameter("n", n, _TRIALS, default_float()), []
    trials, flags = integer_parameter("n", n, _limiting_integer(dtype))
    _TRIALS.check("n", trials.value)
    flags = [flag._replace(constraint=_IS_TRUE) for flag in flags]
    return trials._replace(constraint=_TRIALS), flags
