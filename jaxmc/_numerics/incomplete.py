"""The incomplete beta ratio I_x(a, b) and its inverse, with the gamma ratios as its limits.

A tail is evaluated from the side on which x lies below the centre, by one of three methods:

    a < 1                      the power series, which also resolves 1 - I when a is tiny
    a and b large, x central   Gauss-Legendre quadrature of the density
    otherwise                  the continued fraction of DiDonato and Morris, "Significant digit
                               computation of the incomplete beta function ratios" (1992)

Each has a fixed length. The methods not chosen may give NaN, so differentiate by `elementwise`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import LOG_HALF, in_order, log1mexp, smaller_tail
from jaxmc._numerics.roots import find_root
from jaxmc._numerics.stirling import log1pmx


class _Effort(NamedTuple):
    terms: int  # of the series and of the fraction
    large: int  # from this shape on, the fraction is too slow within two deviations of the mean
    reach: int  # the standard deviations that the quadrature covers
    nodes: int


_EFFORT = {4: _Effort(24, 100, 8, 16), 8: _Effort(100, 400, 11, 28)}


class Side(NamedTuple):
    """The arguments of a lower tail. For a gamma law, one shape is infinite."""

    a: Array
    b: Array
    x: Array
    y: Array  # 1 - x
    bx: Array  # b x, which stays finite as b grows
    gap: Array  # a y - b x


class Tails(NamedTuple):
    """The logs of both tails, and the logs of the size of their slopes in log(x / y)."""

    log_lower: Array
    log_upper: Array
    log_lower_slope: Array
    log_upper_slope: Array


@jax.jit
def tails(side: Side, is_lower: Array, log_kernel: Array, log_leading: Array) -> Tails:
    """Both tails, where `side` describes the lower or the upper one.

    The kernel is xᵃ yᵇ / B(a, b), and the leading term of the series is xᵃ / (a B(a, b)).
    """
    side = Side(*jnp.broadcast_arrays(*side))
    effort = _EFFORT[side.x.dtype.itemsize]
    a, b = (jnp.where(shape < np.inf, shape, 0) for shape in side[:2])
    deviation = jnp.sqrt(a * side.y**2 + b * side.x**2)
    central = (jnp.minimum(side.a, side.b) >= effort.large) & (side.gap < 2 * deviation)
    small = side.a < 1

    area = _quadrature(side._replace(a=a, b=b), effort.reach / deviation, effort.nodes, central)
    expansion = _expansion(side, effort.terms)
    slope = jnp.where(central, 1 / area, (side.gap + 1) / (1 + 1 / side.a) + expansion)
    by_series = log_leading + jnp.log1p(side.a * expansion)
    log_tail = jnp.where(small, by_series, log_kernel - jnp.log(slope))
    log_tail = jnp.where(log_tail > 0, 0, log_tail)
    # Far out, the logs of the kernel and of the tail are too large to subtract.
    log_slope = jnp.where(small, log_kernel - log_tail, jnp.log(slope))
    log_other = log1mexp(log_tail)
    return Tails(
        *in_order(is_lower, log_tail, log_other),
        *in_order(is_lower, log_slope, log_kernel - log_other),
    )


def _expansion(side: Side, terms: int) -> Array:
    """From the innermost term outwards, in one loop because that compiles faster than two:

    for a < 1, the series Σ (1 - b)(2 - b)...(n - b) xⁿ / (n! (a + n)) from n = 1;
    otherwise, the fraction without its first term, with every coefficient written in 1 / a.
    """
    a, _, x, y, bx, gap = side
    inverse = 1 / a

    def deepen(turn: Array, deeper: Array) -> Array:
        n = jnp.asarray(terms - turn, x.dtype)
        before, here, odd, next_odd = (1 + k * inverse for k in (n - 1, n, 2 * n - 1, 2 * n + 1))
        remaining = bx - n * x
        above = n * before * next_odd * (before * x + bx * inverse)
        below = ((n + deeper) * odd + n * (remaining * inverse)) * next_odd
        below += here * odd * (gap + 1 + n * (1 + y))
        factor = jnp.where(a < 1, -1 - (a + n) * deeper, above)
        return factor * (remaining / jnp.where(a < 1, n * (a + n), odd * below))

    return loops.fori_loop(0, terms, deepen, jnp.zeros_like(x))


def _quadrature(side: Side, length: Array, nodes: int, needed: Array) -> Array:
    """The tail over the kernel, as an integral over t = x - x y w."""
    a, b, x, y, _, gap = side
    rule = jnp.asarray(np.stack(np.polynomial.legendre.leggauss(nodes), 1) / 2 + [0.5, 0], x.dtype)

    def add(turn: Array, total: Array) -> Array:
        w = length * rule[turn, 0]
        exponent = (a - 1) * log1pmx(-y * w) + (b - 1) * log1pmx(x * w) - w * (gap - y + x)
        return total + rule[turn, 1] * jnp.exp(exponent)

    return length * loops.fori_loop(0, nodes * needed.any(), add, jnp.zeros_like(x))


def at_least_one(shape: Array) -> Array:
    """A shape as it counts towards the centre, which divides the two sides."""
    return jnp.where(shape < 1, 1, shape)


def invert(
    tails_at: Callable[..., Tails],
    shapes: tuple[Array, ...],
    log_lower: Array,
    log_upper: Array,
    guess: Array,
) -> Array:
    """The offset at which `tails_at(*shapes, offset)` has the given tails.

    An offset is the log of the odds x / y over those of the centre. The log of either tail is
    concave in it, so Newton's method converges from any start.
    """

    @elementwise
    def miss(offset: Array, target: Array, is_lower: Array, *shapes: Array) -> tuple[Array, Array]:
        found = tails_at(*shapes, offset)
        return (
            jnp.where(is_lower, found.log_lower - target, target - found.log_upper),
            jnp.exp(jnp.where(is_lower, found.log_lower_slope, found.log_upper_slope)),
        )

    target, is_lower = smaller_tail(log_lower, log_upper)
    precision = np.finfo(guess.dtype)
    tolerance = precision.eps**0.5 - 16 * precision.eps * target
    args = (target, is_lower, *shapes)
    return find_root(miss, guess, -precision.max, precision.max, args=args, tolerance=tolerance)


def guess_offset(a: Array, b: Array, log_lower: Array, log_upper: Array) -> Array:
    """A start for `invert`: where the density has fallen as far as a normal one would have."""
    a, b, log_lower, log_upper = lax.stop_gradient((a, b, log_lower, log_upper))
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    ahead, behind = in_order(is_lower, a, b)
    log_tail = jnp.minimum(log_tail - jnp.log(jnp.minimum(behind, 1)), LOG_HALF)
    behind, ahead = jnp.clip(behind, 1, 1e30), jnp.clip(ahead, 1, 1e30)
    depth = jnp.maximum(2 * LOG_HALF - log_tail - jnp.log1p(-jnp.exp(log_tail)), 0)
    fall = depth - jnp.log1p(0.43 * depth) / 2  # about z² / 2
    outer = jnp.sqrt(2 * fall * (1 / behind + 1 / ahead)) + fall / ahead
    share = behind / (behind + ahead)
    offset = jnp.minimum(outer, jnp.log1p(jnp.expm1(share * (fall / behind + outer)) / share))
    return jnp.where(is_lower, -offset, offset)
