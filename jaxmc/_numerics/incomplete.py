"""The incomplete beta ratio I_x(a, b) and its inverse, with the gamma ratios as its limits.

A tail is evaluated from the side on which x lies below the centre, by one of three methods:

    a < 1                      the power series, which also resolves 1 - I when a is tiny
    a and b large, x central   Gauss-Legendre quadrature of the density
    otherwise                  the continued fraction of DiDonato and Morris, "Significant digit
                               computation of the incomplete beta function ratios" (1992)

Each has a fixed length. The methods not chosen may give NaN, so differentiate by `elementwise`.

Three words recur here and in `gamma.py` and `beta.py`:

    kernel   xᵃ yᵇ / B(a, b), where y = 1 - x. It is the density of the log odds, log(x / y)
    centre   the point whose odds are a / b, with a shape below 1 counted as 1
    offset   the log odds less those of the centre
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import LOG_HALF, log1mexp, smaller_tail, swap_unless
from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.roots import find_root
from jaxmc._numerics.stirling import log1pmx

# These are choices. The tests compare the tails with mpmath's on both sides of each switch, and
# find them within 32 machine epsilons.
_TERMS = ByPrecision(single=24, double=100)  # of the series and of the fraction
_LARGE_SHAPE = ByPrecision(single=100, double=400)  # from here, the fraction is too slow...
_CENTRAL_DEVIATIONS = 2  # ...within this many standard deviations of the mean
_QUADRATURE_DEVIATIONS = ByPrecision(single=8, double=11)  # the length that the nodes cover
_QUADRATURE_NODES = ByPrecision(single=16, double=28)

_ROUNDINGS_IN_LOG_TAIL = 16  # a choice: the machine epsilons by which a huge log tail may be off
_LARGEST_SHAPE = 1e30  # stands for an infinite shape in a guess, with room below overflow
# 2 (1 - π/4), with which `_half_squared_normal_quantile` has the right slope at the median.
_MEDIAN_SLOPE = 0.43


class Side(NamedTuple):
    """The arguments of a lower tail. For a gamma law, one shape is infinite."""

    a: Array
    b: Array
    x: Array
    y: Array  # 1 - x
    bx: Array  # b x, which stays finite as b grows
    gap: Array  # a y - b x, the λ of DiDonato and Morris


class Tails(NamedTuple):
    """The logs of both tails, and the logs of the size of their slopes in log(x / y)."""

    log_lower: Array
    log_upper: Array
    log_lower_slope: Array
    log_upper_slope: Array


def at_least_one(shape: Array) -> Array:
    """A shape as it counts towards the centre, which divides the two sides."""
    return jnp.where(shape < 1, 1, shape)


@jax.jit
def tails(side: Side, is_lower: Array, log_kernel: Array, log_leading: Array) -> Tails:
    """Both tails, where `side` describes the lower or the upper one.

    `log_leading` is the log of the leading term of the power series, xᵃ / (a B(a, b)).
    """
    side = Side(*jnp.broadcast_arrays(*side))
    dtype = side.x.dtype
    # An infinite shape multiplies only terms that vanish faster than it grows.
    finite_side = side._replace(
        a=jnp.where(side.a < np.inf, side.a, 0), b=jnp.where(side.b < np.inf, side.b, 0)
    )
    deviation = jnp.sqrt(finite_side.a * side.y**2 + finite_side.b * side.x**2)  # of the gap
    has_large_shapes = jnp.minimum(side.a, side.b) >= _LARGE_SHAPE.of(dtype)
    use_quadrature = has_large_shapes & (side.gap < _CENTRAL_DEVIATIONS * deviation)
    use_series = side.a < 1

    length = _QUADRATURE_DEVIATIONS.of(dtype) / deviation
    area = _quadrature(finite_side, length, needed=use_quadrature)
    expansion = _series_or_fraction(side)

    # The quadrature and the fraction give the kernel over the tail: the slope of the log tail.
    fraction = (side.gap + 1) / (1 + 1 / side.a) + expansion
    slope = jnp.where(use_quadrature, 1 / area, fraction)
    log_series = log_leading + jnp.log1p(side.a * expansion)
    log_tail = jnp.where(use_series, log_series, log_kernel - jnp.log(slope))
    log_tail = jnp.where(log_tail > 0, 0, log_tail)
    # Far out, the logs of the kernel and of the tail are too large to subtract.
    log_slope = jnp.where(use_series, log_kernel - log_tail, jnp.log(slope))

    log_other = log1mexp(log_tail)
    log_lower, log_upper = swap_unless(is_lower, log_tail, log_other)
    log_lower_slope, log_upper_slope = swap_unless(is_lower, log_slope, log_kernel - log_other)
    return Tails(
        log_lower=log_lower,
        log_upper=log_upper,
        log_lower_slope=log_lower_slope,
        log_upper_slope=log_upper_slope,
    )


def _series_or_fraction(side: Side) -> Array:
    """For a < 1, the series Σ (1 - b)(2 - b)...(n - b) xⁿ / (n! (a + n)) from n = 1.

    Otherwise, the fraction α₂ / (β₂ + α₃ / (β₃ + ...)), which leaves out its first term β₁. Both
    go from the innermost term outwards, in one loop because that compiles faster than two.
    """
    a = side.a
    terms = _TERMS.of(side.x.dtype)
    inverse_a = 1 / a

    def add_term(turn: Array, inner: Array) -> Array:
        n = jnp.asarray(terms - turn, side.x.dtype)
        common = side.bx - n * side.x  # (b - n) x is a factor of the terms of both
        numerator, denominator = _fraction_term(side, inverse_a, n, common, inner)
        numerator = jnp.where(a < 1, -1 - (a + n) * inner, numerator)
        denominator = jnp.where(a < 1, n * (a + n), denominator)
        return numerator * (common / denominator)

    return loops.fori_loop(0, terms, add_term, jnp.zeros_like(side.x))


def _fraction_term(
    side: Side, inverse_a: Array, n: Array, common: Array, inner: Array
) -> tuple[Array, Array]:
    """The numerator and denominator of αₙ₊₁ / (βₙ₊₁ + inner), less the `common` factor (b - n) x.

    αₙ₊₁ = (a + n - 1) (a + b + n - 1) n (b - n) x² / (a + 2n - 1)²
    βₙ₊₁ = n + n (b - n) x / (a + 2n - 1) + (a + n) (λ + 1 + n (1 + y)) / (a + 2n + 1)
    """
    # Each sum with a is divided by a, so that a may be infinite.
    previous = 1 + (n - 1) * inverse_a
    current = 1 + n * inverse_a
    odd = 1 + (2 * n - 1) * inverse_a
    next_odd = 1 + (2 * n + 1) * inverse_a

    # The divisions are multiplied out, so that a term takes only one.
    alpha = n * previous * next_odd * (previous * side.x + side.bx * inverse_a)
    beta = ((n + inner) * odd + n * (common * inverse_a)) * next_odd
    beta += current * odd * (side.gap + 1 + n * (1 + side.y))
    return alpha, odd * beta


def _quadrature(side: Side, length: Array, needed: Array) -> Array:
    """The tail over the kernel, as an integral over t = x - x y w, for w from 0 to `length`."""
    a, b, x, y, _, gap = side
    count = _QUADRATURE_NODES.of(x.dtype)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    rule = jnp.asarray(np.stack([nodes / 2 + 0.5, weights / 2], axis=1), x.dtype)  # on [0, 1]

    def add_node(turn: Array, total: Array) -> Array:
        w = length * rule[turn, 0]
        # The terms that are linear in w nearly cancel, so they are gathered in the gap.
        log_density = (a - 1) * log1pmx(-y * w) + (b - 1) * log1pmx(x * w) - w * (gap - y + x)
        return total + rule[turn, 1] * jnp.exp(log_density)

    turns = jnp.where(needed.any(), count, 0)
    return length * loops.fori_loop(0, turns, add_node, jnp.zeros_like(x))


def invert(
    tails_at: Callable[..., Tails],
    shapes: tuple[Array, ...],
    log_lower: Array,
    log_upper: Array,
    guess: Array,
) -> Array:
    """The offset at which `tails_at(*shapes, offset)` has the given tails.

    The log of either tail is concave in the offset, so Newton's method converges from any start.
    """

    @elementwise
    def error_and_slope(
        offset: Array, target: Array, is_lower: Array, *shapes: Array
    ) -> tuple[Array, Array]:
        found = tails_at(*shapes, offset)
        # The upper tail falls, so its error is negated to make an increasing function.
        error = jnp.where(is_lower, found.log_lower - target, target - found.log_upper)
        log_slope = jnp.where(is_lower, found.log_lower_slope, found.log_upper_slope)
        return error, jnp.exp(log_slope)

    target, is_lower = smaller_tail(log_lower, log_upper)
    precision = np.finfo(guess.dtype)
    # The target is negative, so the second term widens the tolerance far out.
    tolerance = precision.eps**0.5 - _ROUNDINGS_IN_LOG_TAIL * precision.eps * target
    return find_root(
        error_and_slope,
        guess,
        low=-precision.max,
        high=precision.max,
        args=(target, is_lower, *shapes),
        tolerance=tolerance,
    )


def guess_offset(a: Array, b: Array, log_lower: Array, log_upper: Array) -> Array:
    """A start for `invert`: where the density has fallen as far as a normal one would have."""
    a, b, log_lower, log_upper = lax.stop_gradient((a, b, log_lower, log_upper))
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    tail_shape, other_shape = swap_unless(is_lower, a, b)
    # If the other shape is below 1, only about that share of the mass is on this side.
    log_tail = jnp.minimum(log_tail - jnp.log(jnp.minimum(other_shape, 1)), LOG_HALF)
    other_shape = jnp.clip(other_shape, 1, _LARGEST_SHAPE)
    tail_shape = jnp.clip(tail_shape, 1, _LARGEST_SHAPE)
    fall = _half_squared_normal_quantile(log_tail)

    # The log kernel falls as a parabola near the centre, and as a line far from it.
    distance = jnp.sqrt(2 * fall * (1 / other_shape + 1 / tail_shape)) + fall / tail_shape
    # One step of a fixed-point iteration for the exact fall shortens that.
    share = other_shape / (other_shape + tail_shape)
    refined = jnp.log1p(jnp.expm1(share * (fall / other_shape + distance)) / share)
    distance = jnp.minimum(distance, refined)
    return jnp.where(is_lower, -distance, distance)


def _half_squared_normal_quantile(log_tail: Array) -> Array:
    """Roughly z² / 2, for the standard normal z that has this tail."""
    w = jnp.maximum(2 * LOG_HALF - log_tail - jnp.log1p(-jnp.exp(log_tail)), 0)  # -log(4 p q)
    return w - jnp.log1p(_MEDIAN_SLOPE * w) / 2
