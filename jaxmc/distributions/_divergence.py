"""Kullback-Leibler divergences in closed form.

Most are written as sums of terms that cannot be negative, so that close laws do not cancel.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from jaxmc._core.checks import broadcast_shapes, nan_if_invalid, require
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.logs import log_ratio
from jaxmc._numerics.stirling import deviance, digamma_gap, log1pmx, stirling_error
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._mapped import as_plain_batch
from jaxmc.distributions._protocol import is_valid
from jaxmc.distributions.named._beta import Beta
from jaxmc.distributions.named._circular import VonMises, circular_variance, log_total
from jaxmc.distributions.named._counts import Geometric, Poisson
from jaxmc.distributions.named._dirichlet import Dirichlet
from jaxmc.distributions.named._elliptical import MultivariateNormal
from jaxmc.distributions.named._exponential import Exponential, Gumbel
from jaxmc.distributions.named._finite import Categorical
from jaxmc.distributions.named._gamma import ChiSquared, Gamma, InverseGamma
from jaxmc.distributions.named._multinomial import Multinomial
from jaxmc.distributions.named._normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.named._student import Cauchy
from jaxmc.distributions.named._symmetric import Laplace
from jaxmc.distributions.named._trials import Bernoulli, Binomial
from jaxmc.distributions.named._uniform import Uniform


def kl_divergence(q: Distribution, p: Distribution) -> Array:
    """KL(q ‖ p) = E[log q(X) - log p(X)] for X ~ q, in closed form.

    Args:
        q: the law that is averaged over.
        p: a law of the same family, whose batch broadcasts against that of `q`. Gamma,
            chi-squared and exponential laws count as one family. The manual lists the pairs.

    Returns:
        One number for each pair of laws in the batch: inf where `q` has mass and `p` has none.

    >>> print(f"{mc.kl_divergence(mc.Normal(1.0, 2.0), mc.Normal()):.4f}")
    1.3069
    """
    if (type(q), type(p)) not in _PAIRS:
        raise NotImplementedError(
            f"`kl_divergence` has no closed form for a {type(q).__name__} and a "
            f"{type(p).__name__}. Estimate it with "
            "`mc.expect(key, lambda x: q.log_prob(x) - p.log_prob(x), q)`."
        )
    q, p = as_plain_batch(q), as_plain_batch(p)
    broadcast_shapes(q=q.batch_shape, p=p.batch_shape)
    sizes = [x.probs.shape[-1:] if isinstance(x, Categorical) else x.event_shape for x in (q, p)]
    if sizes[0] != sizes[1]:
        raise ValueError("`q` and `p` must be of one size; got {} and {}.".format(*sizes))
    if isinstance(q, Binomial | Multinomial) and isinstance(p, Binomial | Multinomial):
        same = jnp.equal(*jnp.broadcast_arrays(q.n, p.n))
        require(same, "p.n", p.n, "equal to `q.n`, or else use `mc.expect`")
    return _divergence(q, p)


@compiled
def _divergence(q: Any, p: Any) -> Array:
    return nan_if_invalid(_PAIRS[type(q), type(p)](q, p), is_valid(q) & is_valid(p))


@elementwise
def _excess(x: Array, y: Array) -> Array:
    """r - 1 - log r for r = x / y."""
    gap = divide(x - y, y)
    return jnp.where(abs(gap) < 0.5, -log1pmx(gap), gap - log_ratio(x, y))


def _half_normals(q: Any, p: Any) -> Array:
    return divide(q.scale - p.scale, p.scale) ** 2 / 2 + _excess(q.scale, p.scale)


def _normals(q: Any, p: Any) -> Array:
    return divide(q.loc - p.loc, p.scale) ** 2 / 2 + _half_normals(q, p)


def _laplaces(q: Laplace, p: Laplace) -> Array:
    gap = q.loc - p.loc
    t = divide(jnp.where(gap < 0, -gap, gap), q.scale)
    return _excess(q.scale, p.scale) + divide(q.scale, p.scale) * (t + jnp.expm1(-t))


def _cauchys(q: Cauchy, p: Cauchy) -> Array:
    """Chyzak and Nielsen (2019)."""
    unit = 2 * jnp.sqrt(q.scale) * jnp.sqrt(p.scale)
    return jnp.log1p(divide(q.scale - p.scale, unit) ** 2 + divide(q.loc - p.loc, unit) ** 2)


def _gumbels(q: Gumbel, p: Gumbel) -> Array:
    ratio, shift = divide(q.scale, p.scale), divide(q.loc - p.loc, p.scale)
    rest = np.euler_gamma * (ratio - 1) - log_ratio(q.scale, p.scale)
    return jnp.expm1(special.gammaln(1 + ratio) - shift) + shift + rest


def _uniforms(q: Uniform, p: Uniform) -> Array:
    inside = (p.low <= q.low) & (q.high <= p.high)
    return jnp.where(inside, log_ratio(p._width, q._width), np.inf)


def _angles(q: VonMises, p: VonMises) -> Array:
    a, b = q.concentration, p.concentration
    spread, turn = circular_variance(a), 2 * jnp.sin((q.loc - p.loc) / 2) ** 2
    return log_total(b) - log_total(a) + spread * (b - a) + (1 - spread) * b * turn


def _of_shapes(a: Array, b: Array) -> Array:
    """The part of the divergence of two gamma laws that does not depend on their means."""
    return (b - a) * digamma_gap(a) + stirling_error(b) - stirling_error(a) + log_ratio(a, b) / 2


def _gammas(q: Any, p: Any) -> Array:
    (a, rate), (b, other) = q._shape_and_rate, p._shape_and_rate
    return _of_shapes(a, b) + deviance(b, a * divide(other, rate))


def _shares(a: Array, b: Array) -> Array:
    """Dirichlet shares are gammas over their sum, and are independent of that sum."""
    own, other = a.sum(-1), b.sum(-1)
    parts = _of_shapes(a, b) + deviance(b, a * divide(other, own)[..., None])
    return parts.sum(-1) - _of_shapes(own, other)


def _betas(q: Beta, p: Beta) -> Array:
    return _shares(*(jnp.stack(jnp.broadcast_arrays(x.a, x.b), -1) for x in (q, p)))


@elementwise
def _of_class(log_q: Array, log_p: Array) -> Array:
    """q log(q / p) + p - q. Over all the classes, the last two terms cancel."""
    gap, q, p = log_q - log_p, jnp.exp(log_q), jnp.exp(log_p)
    value = jnp.where(gap > -1, q * (gap + jnp.expm1(-gap)), q * gap + p - q)
    return jnp.where(log_q == -np.inf, p, jnp.where(log_p == -np.inf, np.inf, value))


def _trials(q: Any, p: Any) -> Array:
    return _of_class(q._log_p, p._log_p) + _of_class(q._log_q, p._log_q)


def _repeated(q: Any, p: Any, each: Array) -> Array:
    return nan_if_invalid(q.n * jnp.where(q.n > 0, each, 0), q.n == p.n)


def _geometrics(q: Geometric, p: Geometric) -> Array:
    return _trials(Bernoulli(q.p), Bernoulli(p.p)) / q.p


def _multivariate_normals(q: MultivariateNormal, p: MultivariateNormal) -> Array:
    """In the coordinates that make `p` standard. NaN if it is singular."""
    (own, own_root, flat), (deviation, root, singular) = q._triangular(), p._triangular()
    # Both roots are triangular, and so is their quotient.
    root, own_root = jnp.broadcast_arrays(root, (own / deviation)[..., None] * own_root)
    ratio = solve_triangular(root, own_root, lower=True)
    pivots = abs(jnp.diagonal(ratio, axis1=-2, axis2=-1))
    spread = jnp.sum((pivots - 1) ** 2 / 2 + _excess(pivots, jnp.ones_like(pivots)), -1)
    squares = jnp.sum(jnp.tril(ratio, -1) ** 2, (-2, -1)) + jnp.sum(p._whitened(q.loc)[0] ** 2, -1)
    return nan_if_invalid(jnp.where(flat, np.inf, spread + squares / 2), ~singular)


_GAMMAS = (Gamma, ChiSquared, Exponential)
_FAMILIES: dict[type, Callable[[Any, Any], Array]] = {
    Normal: _normals,
    LogNormal: _normals,
    HalfNormal: _half_normals,
    Laplace: _laplaces,
    Cauchy: _cauchys,
    Gumbel: _gumbels,
    Uniform: _uniforms,
    VonMises: _angles,
    InverseGamma: _gammas,
    Beta: _betas,
    Dirichlet: lambda q, p: _shares(q.concentration, p.concentration),
    MultivariateNormal: _multivariate_normals,
    Bernoulli: _trials,
    Binomial: lambda q, p: _repeated(q, p, _trials(q, p)),
    Geometric: _geometrics,
    Poisson: lambda q, p: deviance(q.rate, p.rate),
    Categorical: lambda q, p: _of_class(q.logits, p.logits).sum(-1),
    Multinomial: lambda q, p: _repeated(q, p, deviance(q.probs, p.probs).sum(-1)),
}
_PAIRS: dict[tuple[type, type], Callable[[Any, Any], Array]] = {
    **{(kind, kind): formula for kind, formula in _FAMILIES.items()},
    **{(q, p): _gammas for q in _GAMMAS for p in _GAMMAS},
}
