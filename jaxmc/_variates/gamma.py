"""Gamma draws, and the laws built from them.

For a shape a ≥ 1, let d = a - 1/3 and c = 1 / √(9d). From a normal z, the proposal is d v with
v = (1 + c z)³, and it is accepted if log U < z²/2 + d (1 - v + log v). A smaller shape is drawn as
Gamma(a + 1) U^(1/a). Marsaglia and Tsang, "A simple method for generating gamma variables" (2000).
Their squeeze is left out, since a vector of draws would compute the full test anyway.

U^(1/a) underflows for a small shape, so it is kept as a log until the law's own formula has been
applied. The derivative in the shape is implicit: see `_numerics/gamma_slope.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.hardware import hardware
from jaxmc._backend.retries import retry_rejected
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint
from jaxmc._core.types import known_size
from jaxmc._numerics.gamma_slope import log_quantile_slope
from jaxmc._numerics.logs import scaled_exp
from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.series import estrin, finite_log, log
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.inversion import draw_exponential
from jaxmc._variates.normal import draw_normal, draw_normals_and_uniform

_LEAST_SHAPE = 1e-36  # below this, even the log of a draw overflows float32
GAMMA_SHAPE = Constraint("finite and at least 1e-36", lambda a: (a >= _LEAST_SHAPE) & (a < np.inf))

_MOST_REJECTED = 0.05  # the chance at a shape of 1, where it is greatest
# Within this |c z|, the accept test uses a series. At its edge, the first term left out is about
# 2e-6 of the sum in float32, and 7e-16 in float64.
_SERIES_REACH = 1 / 8
_SERIES_DEGREE = ByPrecision(single=9, double=19)
_BRANCH_FROM = 2**16  # a choice: for fewer draws, compiling it is likely to cost more than it saves


class _GammaDraw(NamedTuple):
    """The draw `base * exp(exponent)`."""

    base: Array  # Gamma(a), or Gamma(a + 1) for a shape below 1. It is far from underflow
    exponent: Any  # 0, or log(U) / a for a shape below 1


Formula = Callable[..., Array]
"""A law's draw, as a function of one `_GammaDraw` or of two."""


def draw_gamma(bits: Bits, a: Array) -> Array:
    """A Gamma(a, 1) draw at each address. Parameters broadcast against `bits`."""

    def value(gamma: _GammaDraw) -> Array:
        return gamma.base * jnp.exp(gamma.exponent)

    return _draw_by_formula(value, bits, a)


def draw_scaled_gamma(bits: Bits, a: Array, rate: Array) -> Array:
    """`draw_gamma` over a rate, also where the draw would underflow before the division."""

    def over_rate(gamma: _GammaDraw) -> Array:
        return scaled_exp(gamma.base / rate, gamma.exponent)

    return _draw_by_formula(over_rate, bits, a)


def draw_log_gamma(bits: Bits, a: Array) -> Array:
    """The log of `draw_gamma`, finite where that underflows."""
    return _draw_by_formula(_log_value, bits, a)


def _log_value(gamma: _GammaDraw) -> Array:
    return log(gamma.base) + gamma.exponent


def draw_beta(bits: Bits, a: Array, b: Array) -> Array:
    """x / (x + y), for x from Gamma(a) and y from Gamma(b)."""

    def share(first: _GammaDraw, second: _GammaDraw) -> Array:
        # Both are divided by the larger of their small factors, so they cannot both underflow.
        gap = first.exponent - second.exponent
        shrink = jnp.exp(-abs(gap))
        x = jnp.where(gap < 0, first.base * shrink, first.base)
        y = jnp.where(gap < 0, second.base, second.base * shrink)
        # The smaller share is exact, so the draw is measured from the nearer of 0 and 1.
        # XLA would not fuse a quotient with two readers, so the sign is chosen before it.
        nearer_end = (x >= y).astype(x.dtype)
        return nearer_end + jnp.where(x < y, x, -y) / 2 / (x / 2 + y / 2)

    return _draw_by_formula(share, bits, a, b)


def draw_t(bits: Bits, df: Array) -> Array:
    """z / √(χ² / df), where χ² is twice a Gamma(df / 2) draw."""

    def ratio(gamma: _GammaDraw) -> Array:
        z = draw_normal(bits.fork("numerator"), df.dtype)
        return scaled_exp(z * jnp.sqrt(df / 2 / gamma.base), -gamma.exponent / 2)

    return _draw_by_formula(ratio, bits, df / 2)


def draw_f(bits: Bits, upper_df: Array, lower_df: Array) -> Array:
    """The ratio of two χ² draws, each over its degrees of freedom."""

    def ratio(upper: _GammaDraw, lower: _GammaDraw) -> Array:
        # Its square root comes first, so that nothing overflows unless the draw itself does.
        scale = jnp.sqrt(upper.base / upper_df) / jnp.sqrt(lower.base / lower_df)
        return scaled_exp(scale, (upper.exponent - lower.exponent) / 2) ** 2

    return _draw_by_formula(ratio, bits, upper_df / 2, lower_df / 2)


def draw_dirichlet(bits: Bits, alpha: Array) -> Array:
    """A point of the simplex at each address, on a new last axis: gamma draws over their sum."""
    bits = bits.elements(alpha.shape[-1:])
    is_absent = alpha < _LEAST_SHAPE
    alpha = jnp.where(is_absent, 1, alpha)
    exponent = jnp.where(is_absent, -np.inf, _draw_exponent(bits, alpha))
    (base,) = _draw_bases(bits, alpha)
    weights = base * jnp.exp(exponent - exponent.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


class _GammaProposal(NamedTuple):
    value: Array
    log_acceptance: Array
    in_support: Array


def _propose(z: Array, a: Array) -> _GammaProposal:
    """The proposal d v for the normal z, where v = (1 + t)³ and t = c z."""
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    c = lax.rsqrt(d) * (1 / 3)
    t = z * c
    cube_root = 1 + t
    t_squared = t * t

    # z²/2 + d (1 - v + log v) is 3d times what log(1 + t) has beyond its cubic term. A large shape
    # has a small t, and there only a series keeps the digits of that remainder.
    is_small = abs(t) < _SERIES_REACH
    orders = np.arange(4, _SERIES_DEGREE.of(d.dtype) + 1)
    by_series = t_squared * t_squared * estrin(-((-1.0) ** orders) / orders, t)
    by_log = finite_log(cube_root) + (t_squared * (1 / 2 - t * (1 / 3)) - t)
    remainder = jnp.where(is_small, by_series, by_log)

    # 1 + t would round away the digits of a small t, so there the cube is multiplied out.
    value = jnp.where(is_small, d + d * (t * (3 + 3 * t + t_squared)), d * cube_root**3)
    return _GammaProposal(
        value=value, log_acceptance=d * (3 * remainder), in_support=~(cube_root <= 0)
    )


def _attempt(bits: Bits, *shapes: Array) -> tuple[list[Array], Array]:
    """A proposal for each of one or two shapes, and whether their shared test accepts them.

    The comparisons are negated so that a NaN shape is accepted at once, and gives NaN.
    """
    normals, u = draw_normals_and_uniform(bits, len(shapes), shapes[0].dtype)
    proposals = [_propose(z, a) for z, a in zip(normals, shapes, strict=True)]
    accepted = ~(finite_log(u) >= sum(proposal.log_acceptance for proposal in proposals))
    for proposal in proposals:
        accepted &= proposal.in_support
    return [proposal.value for proposal in proposals], accepted


def _retry(formula: Callable[..., Array], bits: Bits, shapes: Sequence[Array]) -> Array:
    """`formula(*bases)`, for the first bases that are accepted at each address."""

    def attempt(bits: Bits, *shapes: Array) -> tuple[Array, Array]:
        bases, accepted = _attempt(bits, *shapes)
        return formula(*bases), accepted

    return retry_rejected(attempt, bits, *shapes, rejected=_MOST_REJECTED * len(shapes))


@jax.custom_jvp
def _draw_bases(bits: Bits, *shapes: Array) -> list[Array]:
    """The `base` of a draw for each of one or two shapes."""
    if len(shapes) == 1:
        return [_retry(lambda base: base, bits, shapes)]
    both = _retry(lax.complex, bits, shapes)  # the retries keep one number for each address
    return [both.real, both.imag]


@_draw_bases.defjvp
def _draw_bases_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[list[Array], list[Array]]:
    """The base carries the whole draw's relative change, and the exponent has none."""
    bits, *shapes = primals
    _, *shape_tangents = tangents
    bases = _draw_bases(bits, *shapes)
    draws = _with_exponents(bits, shapes, bases)
    base_tangents = []
    for gamma, a, a_tangent in zip(draws, shapes, shape_tangents, strict=True):
        base_tangents.append(gamma.base * log_quantile_slope(a, _log_value(gamma)) * a_tangent)
    return bases, base_tangents


def _draw_exponent(bits: Bits, a: Array) -> Array:
    a = lax.stop_gradient(a)
    return jnp.where(a < 1, -draw_exponential(bits, a.dtype) * (1 / a), 0)


def _with_exponents(
    bits: Bits, shapes: Sequence[Array], bases: Sequence[Array]
) -> list[_GammaDraw]:
    streams = [bits, bits.fork("second")]
    return [
        _GammaDraw(base=base, exponent=_draw_exponent(stream, a))
        for base, a, stream in zip(bases, shapes, streams, strict=False)
    ]


def _draw_by_formula(formula: Formula, bits: Bits, *shapes: Array) -> Array:
    """`formula`, of a gamma draw for each of one or two shapes."""
    dtype = jnp.result_type(*shapes)
    shapes = tuple(a.astype(dtype) for a in shapes)
    if _worth_a_branch(bits, shapes):
        return _draw_skipping_exponents(formula, bits, shapes)
    return formula(*_with_exponents(bits, shapes, _draw_bases(bits, *shapes)))


def _worth_a_branch(bits: Bits, shapes: Sequence[Array]) -> bool:
    """On an accelerator a branch waits for the host, and its result cannot be fused."""
    are_shared = all(a.size == 1 for a in shapes)
    return known_size(bits.shape) >= _BRANCH_FROM and are_shared and not hardware().waits_for_host


def _draw_skipping_exponents(formula: Formula, bits: Bits, shapes: Sequence[Array]) -> Array:
    """The same draws, with a branch that draws no exponents if no shape is below 1.

    Without this, an expectation under a gamma law takes 1.3 to 1.4 times as long, and one under a
    beta law 1.2 to 1.3 times.
    """
    zero = np.zeros((), shapes[0].dtype)

    def in_full(*bases: Array) -> Array:
        return formula(*_with_exponents(bits, shapes, bases))

    def from_bases(*bases: Array) -> Array:
        return formula(*(_GammaDraw(base=base, exponent=zero) for base in bases))

    needs_exponents = functools.reduce(jnp.logical_or, [a.reshape(()) < 1 for a in shapes])
    if len(shapes) == 1:
        return lax.cond(needs_exponents, in_full, from_bases, *_draw_bases(bits, *shapes))

    def pair_in_full() -> Array:
        return in_full(*_draw_bases(bits, *shapes))

    def pair_from_bases() -> Array:
        # With the formula inside the retries, the two bases are never written out. But retries
        # have no derivative, so that comes from the plain form.
        value = _retry(from_bases, bits, shapes)
        return with_derivatives(value, from_bases(*_draw_bases(bits, *shapes)))

    return lax.cond(needs_exponents, pair_in_full, pair_from_bases)
