"""Public samplers of coin flips, integers and counts."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    Constraint,
    as_array,
    as_floats,
    as_shape,
    check_option,
    concrete,
    nan_if_invalid,
    require,
)
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, ShapeLike, default_float, default_int
from jaxmc._variates.counts import (
    OVERSHOOT,
    draw_bernoulli,
    draw_binomial,
    draw_geometric,
    draw_multinomial,
    draw_poisson,
    draw_randint,
    geometric_probability,
    poisson_rate,
)
from jaxmc._variates.weighted import check_weights
from jaxmc.random._call import (
    ALGORITHMS,
    MODES,
    Draw,
    Parameter,
    Sharding,
    as_dtype,
    draws_shape,
    real,
    sample,
    untyped,
)
from jaxmc.random._scores import (
    bernoulli_score,
    binomial_score,
    geometric_score,
    multinomial_score,
    poisson_score,
)

_TRIALS = Constraint(
    "a whole number, at least 0", lambda n: (n >= 0) & (n < np.inf) & (n == n.round())
)
_FITS = Constraint("true", lambda fits: fits)
_CHANCE = Constraint("between 0 and 1", lambda p: (p >= -OVERSHOOT) & (p <= 1 + OVERSHOOT))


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
    single = getattr(p, "dtype", None) == np.float32
    chance = real("p", p, _CHANCE, np.float32 if single else default_float())
    return sample(
        untyped(draw_bernoulli), key, shape, bool, out_sharding, chance, score=bernoulli_score
    )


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
    first, *first_fits = _integer("minval", minval, dtype, 0)
    last, *last_fits = _integer("maxval", maxval, dtype, 1)
    draws_shape(None, first, last)
    least, most = concrete(first.value), concrete(last.value)
    if least is not None and most is not None and not (least <= most).all():
        require(least <= most, "maxval", maxval, f"above `minval`, which is {least}")
    return sample(_randint, key, shape, dtype, out_sharding, first, last, *first_fits, *last_fits)


def _randint(bits: Bits, dtype: Any, first: Array, last: Array, *fits: Array) -> Array:
    wide = dtype if dtype.itemsize >= 4 else np.int32
    draws = draw_randint(bits, first.astype(wide), last.astype(wide) + 1)
    return nan_if_invalid(draws, functools.reduce(jnp.logical_and, fits, first <= last))


def _integer(name: str, value: Numbers, dtype: Any, less: int) -> tuple[Parameter, ...]:
    """`value - less` in an integer type and, unless it is known to be, whether that is exact."""
    limits = np.iinfo(dtype)
    if type(value) is int and limits.min <= value - less <= limits.max:
        return (Parameter(name, dtype.type(value - less)),)
    array, owed = (
        (as_array(name, value - less), 0) if type(value) is int else (as_array(name, value), less)
    )
    convert = _convert_on_device if isinstance(array, jax.Array) else _convert
    with np.errstate(invalid="ignore", over="ignore"):
        converted, exact = convert(array, dtype, owed)
    known = concrete(exact)
    if known is not None and not known.all():
        least, most = limits.min + less, limits.max + less
        require(
            known, name, value, f"a whole number from {least} to {most}, to fit `dtype` {dtype}"
        )
    return Parameter(name, converted), Parameter(f"{name} fits", exact)


def _convert(x: Any, dtype: Any, less: int) -> tuple[Any, Any]:
    xp = jnp if isinstance(x, jax.Array) else np
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    if x.dtype.kind in "iu":
        own, typed = np.iinfo(x.dtype), x.dtype.type
        exact = (x >= typed(max(least, own.min) + less)) & (x <= typed(min(most + less, own.max)))
        return (x - typed(less)).astype(dtype), exact
    x = x if x.dtype == np.float64 else x.astype(np.float32)
    start, end = float(least), float(most + 1)
    inside = (x > start) & (x <= end) if less else (x >= start) & (x < end)
    converted = xp.where(x == end, dtype.type(most), x.astype(dtype) - dtype.type(less))
    return converted, inside & (x == x.round())


_convert_on_device = jax.jit(_convert, static_argnums=(1, 2))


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
    chance = real("p", p, geometric_probability(_counted_in(dtype), OVERSHOOT), default_float())
    return sample(
        _narrowed(draw_geometric), key, shape, dtype, out_sharding, chance, score=geometric_score
    )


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
    rate = real("lam", lam, poisson_rate(_counted_in(dtype)), default_float())
    return sample(
        _narrowed(draw_poisson), key, shape, dtype, out_sharding, rate, score=poisson_score
    )


def _counted_in(dtype: np.dtype) -> np.dtype:
    """The narrower of `dtype` and the type in which counts are drawn."""
    return (
        dtype if dtype.kind in "iu" and dtype.itemsize < default_int().itemsize else default_int()
    )


@functools.cache
def _narrowed(draw: Any) -> Any:
    def narrowed(bits: Bits, dtype: Any, parameter: Array) -> Array:
        counts = draw(bits, parameter)
        return nan_if_invalid(counts, counts <= np.iinfo(_counted_in(dtype)).max)

    return narrowed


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
    return _successes(
        draw_binomial, binomial_score, key, n, real("p", p, _CHANCE, default_float()), shape, dtype
    )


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
    if shape is not None and _shape_has_classes():
        *batch, classes = as_shape(shape) or (None,)
        if classes != weights.value.shape[-1]:
            raise ValueError(
                f"`shape` must end with the {weights.value.shape[-1]} classes of `p`; got {shape}."
            )
        shape = tuple(batch)
    return _successes(
        draw_multinomial, multinomial_score, key, n, weights, shape, as_dtype(dtype, float, int)
    )


@functools.cache
def _shape_has_classes() -> bool:
    """JAX changed the meaning of the `shape` of `multinomial`, so it is asked."""

    def draw() -> Array:
        return jax.random.multinomial(jax.random.key(0), 1.0, jnp.ones(1), shape=(1,))

    with standard_promotion():
        return jax.eval_shape(draw).ndim == 1


def _successes(
    draw: Any,
    score: Any,
    key: Array,
    n: Numbers,
    p: Parameter,
    shape: ShapeLike | None,
    dtype: np.dtype,
) -> Array:
    """`draw(bits, n, p)`, counted in integers if `dtype` is one."""
    if dtype.kind in "iu":
        trials, *fits = _integer("n", n, _counted_in(dtype), 0)
        _TRIALS.check("n", trials.value)
        trials = trials._replace(constraint=_TRIALS)
    else:
        trials, fits = real("n", n, _TRIALS, default_float()), []
    fits = [x._replace(constraint=_FITS) for x in fits]
    return sample(_of_two(draw), key, shape, dtype, None, trials, p, *fits, score=score)


@functools.cache
def _of_two(draw: Any) -> Draw:
    return lambda bits, dtype, n, p, *fits: draw(bits, n, p)
