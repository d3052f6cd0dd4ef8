"""The von Mises law of an angle.

Draws are by rejection from a wrapped Cauchy law (Best and Fisher, 1979). The tails have no closed
form, and are integrated by Gauss's rule on each arc where the density is monotone. All is written
in half angles, with cos θ - 1 = -2 sin²(θ / 2), so that nothing cancels at a large concentration.
"""

import math
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._backend.retries import retry_rejected
from jaxmc._core.bits import Bits
from jaxmc._core.checks import NON_NEGATIVE, nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import elementwise, with_partials
from jaxmc._numerics.logs import complete_tails
from jaxmc._numerics.series import polynomial
from jaxmc._variates.inversion import cauchy_quantile
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Finite
from jaxmc.distributions._protocol import branching

_TURN = 2 * math.pi
_MOST_REJECTED = 0.35  # Best and Fisher's method accepts about 66% at worst, as κ grows
# Of 1 - I₁(κ) / I₀(κ) in powers of 1 / κ, from the asymptotic series of the two functions.
_VARIANCE_SERIES = [1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024, 103 / 32, 375733 / 32768]
# Choices by the bytes of a float, which leave the error of each method near rounding.
_VARIANCE_SERIES_FROM = {4: 12, 8: 120}
_ARC_LOG_DEPTH = {4: 20, 8: 40}  # an arc ends where the density has fallen by e to this power
_ARC_NODES = {4: 20, 8: 40}


class VonMises(Distribution):
    """The law of an angle in [-π, π], with density exp(κ cos(x - loc)) / (2π I₀(κ)).

    Draws wrap round at ±π, as NumPy's do. `mean` and `variance` are those of the numbers drawn;
    the circular mean is `loc`. A derivative through `sample` is right for a periodic function of
    the draws, and one through `mc.expect` for any function.

    Args:
        loc: the mode, which is taken modulo 2π.
        concentration: κ, at least 0.

    >>> print(f"{mc.VonMises(3.0, 2.0).log_prob(-3.0):.4f}")
    -0.7415
    """

    loc: Finite
    concentration: Annotated[Array, NON_NEGATIVE]
    support = (-math.pi, math.pi)
    _is_circular = True

    def __init__(self, loc: Numbers, concentration: Numbers) -> None:
        self._set_parameters(loc=loc, concentration=concentration)

    def _draw(self, bits: Bits) -> Array:
        deviation = _draw_deviation(bits.elements(self.batch_shape), self.concentration)
        return _wrap(self.loc + deviation)

    @branching
    def log_density(self, x: Array) -> Array:
        kappa = self.concentration
        return _log_kernel(kappa, x - self.loc) - log_normalizer(kappa)

    @branching
    def log_tails(self, x: Array) -> Tails:
        mode = _wrap(self.loc)
        kappa = self.concentration
        log_lower = _log_mass_below(mode, kappa, x) - log_normalizer(kappa)
        log_upper = _log_mass_below(-mode, kappa, -x) - log_normalizer(kappa)
        return nan_if_invalid(complete_tails(log_lower, log_upper), x == x)

    def _entropy(self) -> Array:
        kappa = self.concentration
        return log_normalizer(kappa) + kappa * circular_variance(kappa)


def _wrap(x: Array) -> Array:
    """The same angle in [-π, π]."""
    x -= _TURN * jnp.round(x / _TURN)
    return x + lax.stop_gradient(jnp.clip(x, -math.pi, math.pi) - x)  # the clip mends rounding


def _log_kernel(kappa: Array, angle: Array) -> Array:
    """κ (cos(angle) - 1)."""
    sine = jnp.sin(angle / 2)
    return -2 * (kappa * sine) * sine


@elementwise
def circular_variance(kappa: Array) -> Array:
    """1 - I₁(κ) / I₀(κ), by its series in 1 / κ where the difference would cancel."""
    direct = jnp.where(kappa > 0, 1 - special.i1e(kappa) / special.i0e(kappa), 1 - kappa / 2)
    series = polynomial(_VARIANCE_SERIES, 1 / kappa) / kappa
    return jnp.where(kappa > _VARIANCE_SERIES_FROM[kappa.dtype.itemsize], series, direct)


@with_partials(lambda kappa: -circular_variance(kappa))
def log_normalizer(kappa: Array) -> Array:
    """The log of the integral of the kernel over a turn."""
    return jnp.log(_TURN * special.i0e(kappa))


def _arc_rule(kappa: Array, start: Array, length: Array) -> tuple[Array, Array]:
    """Gauss's rule on an arc that leads away from the mode, as far as the density counts.

    Returns the angles, and the weights times the density over that at `start`.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_ARC_NODES[start.dtype.itemsize])
    shares = nodes.astype(start.dtype) / 2 + 0.5
    weights = weights.astype(start.dtype) / 2

    reach = _arc_reach(*lax.stop_gradient((kappa, start)))
    length = jnp.where(length > reach, reach, length)[..., None]
    start = start[..., None]
    step = length * shares
    # This is κ (cos(start) - cos(start + step)).
    fall = 2 * (kappa[..., None] * jnp.sin(step / 2)) * jnp.sin(start + step / 2)
    return start + step, length * weights * jnp.exp(-fall)


def _arc_reach(kappa: Array, start: Array) -> Array:
    """How far beyond `start` the density becomes negligible: inf if it never does."""
    depth = _ARC_LOG_DEPTH[start.dtype.itemsize]
    squared_sine = jnp.minimum(jnp.sin(start / 2) ** 2 + depth / (2 * kappa), 1)
    stop = 2 * jnp.arcsin(jnp.sqrt(squared_sine))
    # For a huge κ that rounds to `start`, and the fall is near its quadratic bound.
    slope = abs(jnp.sin(start))
    least_reach = 2 * (depth / kappa) / (slope + jnp.sqrt(slope**2 + 2 * depth / kappa))
    falls_enough = 2 * kappa * jnp.cos(start / 2) ** 2 > depth
    return jnp.where(falls_enough, jnp.maximum(stop - start, least_reach), np.inf)


def _log_mass_below(mode: Array, kappa: Array, x: Array) -> Array:
    """The log of the kernel's integral from -π to x."""
    mode, kappa, x = (value[..., None] for value in (mode, kappa, x))
    # The four half turns about the mode cover [-π, π], and the density is monotone on each.
    extrema = mode + np.pi * np.arange(-2, 3).astype(x.dtype)
    cuts = jnp.where(extrema <= -math.pi, -math.pi, jnp.where(extrema >= x, x, extrema))
    lengths = jnp.diff(cuts)

    # Each arc is followed from its higher end, whose angle is measured from the nearest mode.
    falls = np.array([True, False, True, False])
    starts = jnp.where(falls, cuts[..., :-1] - extrema[..., :-1], extrema[..., 1:] - cuts[..., 1:])
    log_heights = jnp.where(lengths > 0, _log_kernel(kappa, starts), -np.inf)
    log_highest = lax.stop_gradient(log_heights.max(-1, keepdims=True))
    _, weights = _arc_rule(kappa, starts, lengths)
    areas = jnp.exp(log_heights - log_highest) * weights.sum(-1)
    return log_highest[..., 0] + jnp.log(jnp.where(lengths > 0, areas, 0).sum(-1))


def _propose(bits: Bits, kappa: Array) -> tuple[Array, Array]:
    """An angle from the wrapped Cauchy envelope, and whether it is accepted."""
    half_tangent = cauchy_quantile(bits.uniforms(kappa.dtype)) * (lax.rsqrt(0.25 + kappa) / 2)
    c = 0.5 + 2 * (kappa / (1 + 1 / half_tangent**2))  # the density over the envelope is c e^(1-c)
    is_rejected = bits.fork("test").uniform(c.dtype) > c * jnp.exp(1 - c)
    return 2 * jnp.arctan(half_tangent), ~is_rejected  # so that a NaN ends the retries


@jax.custom_jvp
def _draw_deviation(bits: Bits, kappa: Array) -> Array:
    """An angle from the mode."""
    return retry_rejected(_propose, bits, kappa, rejected=_MOST_REJECTED)


@_draw_deviation.defjvp
def _draw_deviation_jvp(
    primals: tuple[Bits, Array], tangents: tuple[Any, Array]
) -> tuple[Array, Array]:
    """The implicit derivative: the draw moves so that the tail beyond it keeps its mass."""
    bits, kappa = primals
    _, kappa_tangent = tangents
    angle = _draw_deviation(bits, kappa)
    angles, weights = _arc_rule(kappa, abs(angle), math.pi - abs(angle))
    scores = circular_variance(kappa)[..., None] - 2 * jnp.sin(angles / 2) ** 2
    return angle, jnp.sign(angle) * jnp.sum(weights * scores, -1) * kappa_tangent
