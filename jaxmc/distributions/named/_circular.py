"""The von Mises law of an angle."""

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
from jaxmc.distributions._parameters import Finite
from jaxmc.distributions._protocol import branching

_TURN = 2 * math.pi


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
    support, _is_circular = (-math.pi, math.pi), True

    def __init__(self, loc: Numbers, concentration: Numbers) -> None:
        self._set_parameters(loc=loc, concentration=concentration)

    def _draw(self, bits: Bits) -> Array:
        return _wrapped(self.loc + _deviation(bits.elements(self.batch_shape), self.concentration))

    @branching
    def log_density(self, x: Array) -> Array:
        return _log_height(self.concentration, x - self.loc) - log_total(self.concentration)

    @branching
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        mode, kappa = _wrapped(self.loc), self.concentration
        masses = (_log_mass_below(sign * mode, kappa, sign * x) for sign in (1, -1))
        return nan_if_invalid(complete_tails(*(mass - log_total(kappa) for mass in masses)), x == x)

    def _entropy(self) -> Array:
        kappa = self.concentration
        return log_total(kappa) + kappa * circular_variance(kappa)


def _wrapped(x: Array) -> Array:
    x -= _TURN * jnp.round(x / _TURN)
    return x + lax.stop_gradient(jnp.clip(x, -math.pi, math.pi) - x)


def _log_height(kappa: Array, angle: Array) -> Array:
    """κ (cos(angle) - 1)."""
    sine = jnp.sin(angle / 2)
    return -2 * (kappa * sine) * sine


@elementwise
def circular_variance(kappa: Array) -> Array:
    """1 - I₁(κ) / I₀(κ), by its series in 1 / κ where the difference would cancel."""
    terms = [1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024, 103 / 32, 375733 / 32768]
    direct = jnp.where(kappa > 0, 1 - special.i1e(kappa) / special.i0e(kappa), 1 - kappa / 2)
    far = kappa > (12 if kappa.dtype == np.float32 else 120)
    return jnp.where(far, polynomial(terms, 1 / kappa) / kappa, direct)


@with_partials(lambda kappa: -circular_variance(kappa))
def log_total(kappa: Array) -> Array:
    """The log of the integral of `_log_height`'s exponential over a turn."""
    return jnp.log(_TURN * special.i0e(kappa))


def _arc(kappa: Array, start: Array, length: Array) -> tuple[Array, Array]:
    """Gauss's rule on an arc that leads away from the mode, as far as the density counts.

    Returns the angles, and the weights times the density over that at `start`.
    """
    depth, count = (20, 20) if start.dtype == np.float32 else (40, 40)
    nodes, weights = (x.astype(start.dtype) / 2 for x in np.polynomial.legendre.leggauss(count))
    k, angle = lax.stop_gradient((kappa, start))
    reach = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(jnp.sin(angle / 2) ** 2 + depth / (2 * k), 1)))
    # For a huge κ that rounds to `start`, and the fall is near its quadratic bound.
    slope = abs(jnp.sin(angle))
    least = 2 * (depth / k) / (slope + jnp.sqrt(slope**2 + 2 * depth / k))
    reach = jnp.where(
        2 * k * jnp.cos(angle / 2) ** 2 > depth, jnp.maximum(reach - angle, least), np.inf
    )
    length = jnp.where(length > reach, reach, length)[..., None]
    step, start = length * (nodes + 0.5), start[..., None]
    fall = 2 * (kappa[..., None] * jnp.sin(step / 2)) * jnp.sin(start + step / 2)
    return start + step, length * weights * jnp.exp(-fall)


def _log_mass_below(mode: Array, kappa: Array, x: Array) -> Array:
    """From -π to x, in the half turns on which the density is monotone."""
    mode, kappa, x = (y[..., None] for y in (mode, kappa, x))
    turns = mode + np.pi * np.arange(-2, 3).astype(x.dtype)
    cuts = jnp.where(turns <= -math.pi, -math.pi, jnp.where(turns >= x, x, turns))
    lengths = jnp.diff(cuts)
    falls = np.array([True, False, True, False])
    starts = jnp.where(falls, cuts[..., :-1] - turns[..., :-1], turns[..., 1:] - cuts[..., 1:])
    heights = jnp.where(lengths > 0, _log_height(kappa, starts), -np.inf)
    highest = lax.stop_gradient(heights.max(-1, keepdims=True))
    areas = jnp.exp(heights - highest) * _arc(kappa, starts, lengths)[1].sum(-1)
    return highest[..., 0] + jnp.log(jnp.where(lengths > 0, areas, 0).sum(-1))


def _attempt(bits: Bits, kappa: Array) -> tuple[Array, Array]:
    """Best and Fisher's wrapped Cauchy envelope (1979), in half angles, where nothing cancels."""
    tangent = cauchy_quantile(bits.uniforms(kappa.dtype)) * (lax.rsqrt(0.25 + kappa) / 2)
    w = 0.5 + 2 * (kappa / (1 + 1 / tangent**2))
    return 2 * jnp.arctan(tangent), ~(bits.fork("test").uniform(w.dtype) > w * jnp.exp(1 - w))


@jax.custom_jvp
def _deviation(bits: Bits, kappa: Array) -> Array:
    """An angle from the mode."""
    return retry_rejected(_attempt, bits, kappa, rejected=0.35)


@_deviation.defjvp
def _(primals: tuple[Bits, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """Implicit, from the tail beyond the draw."""
    angle, kappa = _deviation(*primals), primals[1]
    angles, weights = _arc(kappa, abs(angle), math.pi - abs(angle))
    scores = circular_variance(kappa)[..., None] - 2 * jnp.sin(angles / 2) ** 2
    return angle, jnp.sign(angle) * jnp.sum(weights * scores, -1) * tangents[1]
