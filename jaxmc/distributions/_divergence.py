"""Kullback-Leibler divergences in closed form.

Most are written as sums of terms that cannot be negative, so that close laws do not cancel.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from jaxmc._backend.sharding import batched_like
from jaxmc._core.checks import broadcast_shapes, nan_if_invalid, require
from jaxmc._core.types import Shape
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.logs import log_ratio
from jaxmc._numerics.stirling import deviance, digamma_gap, log1pmx, stirling_error
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._mapped import as_plain_batch
from jaxmc.distributions._protocol import is_valid
from jaxmc.distributions.named._beta import Beta
from jaxmc.distributions.named._circular import VonMises, circular_variance, log_normalizer
from jaxmc.distributions.named._counts import Geometric, Poisson
from jaxmc.distributions.named._dirichlet import Dirichlet
from jaxmc.distributions.named._elliptical import MultivariateNormal
from jaxmc.distributions.named._exponential import Exponential, Gumbel
from jaxmc.distributions.named._finite import Categorical
from jaxmc.distributions.named._gamma import ChiSquared, Gamma, InverseGamma
from jaxmc.distributions.named._multinomial import Multinomial
from jaxmc.distributions.named._normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.named._student import Cauchy
from jaxmc.distributions.named._symmetric import Laplace, one_sided_abs
from jaxmc.distributions.named._trials import Bernoulli, Binomial, Trials
from jaxmc.distributions.named._uniform import Uniform
from jaxmc.distributions.named._whitening import pivots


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
    if (type(q), type(p)) not in _FORMULAS:
        raise NotImplementedError(
            f"`kl_divergence` has no closed form for a {type(q).__name__} and a "
            f"{type(p).__name__}. Estimate it with "
            "`mc.expect(key, lambda x: q.log_prob(x) - p.log_prob(x), q)`."
        )
    q = as_plain_batch(q)
    p = as_plain_batch(p)
    broadcast_shapes(q=q.batch_shape, p=p.batch_shape)
    if _size(q) != _size(p):
        raise ValueError(f"`q` and `p` must be of one size; got {_size(q)} and {_size(p)}.")
    if isinstance(q, Binomial | Multinomial) and isinstance(p, Binomial | Multinomial):
        same_trials = jnp.equal(*jnp.broadcast_arrays(q.n, p.n))
        require(same_trials, "p.n", p.n, "equal to `q.n`, or else use `mc.expect`")
    return _divergence(q, p)


def _size(law: Distribution) -> Shape:
    if isinstance(law, Categorical):
        return law.probs.shape[-1:]
    return law.event_shape


@compiled
def _divergence(q: Distribution, p: Distribution) -> Array:
    formula = _FORMULAS[type(q), type(p)]
    return nan_if_invalid(formula(q, p), is_valid(q) & is_valid(p))


@elementwise
def _ratio_divergence(x: Array, y: Array) -> Array:
    """r - 1 - log r for r = x / y."""
    gap = divide(x - y, y)
    return jnp.where(abs(gap) < 0.5, -log1pmx(gap), gap - log_ratio(x, y))


def _half_normals(q: Any, p: Any) -> Array:
    return divide(q.scale - p.scale, p.scale) ** 2 / 2 + _ratio_divergence(q.scale, p.scale)


def _normals(q: Any, p: Any) -> Array:
    return divide(q.loc - p.loc, p.scale) ** 2 / 2 + _half_normals(q, p)


def _laplaces(q: Laplace, p: Laplace) -> Array:
    distance = divide(one_sided_abs(q.loc - p.loc), q.scale)
    of_locs = divide(q.scale, p.scale) * (distance + jnp.expm1(-distance))
    return _ratio_divergence(q.scale, p.scale) + of_locs


def _cauchys(q: Cauchy, p: Cauchy) -> Array:
    """Chyzak and Nielsen (2019)."""
    unit = 2 * jnp.sqrt(q.scale) * jnp.sqrt(p.scale)
    return jnp.log1p(divide(q.scale - p.scale, unit) ** 2 + divide(q.loc - p.loc, unit) ** 2)


def _gumbels(q: Gumbel, p: Gumbel) -> Array:
    ratio = divide(q.scale, p.scale)
    shift = divide(q.loc - p.loc, p.scale)
    of_scales = np.euler_gamma * (ratio - 1) - log_ratio(q.scale, p.scale)
    return jnp.expm1(special.gammaln(1 + ratio) - shift) + shift + of_scales


def _uniforms(q: Uniform, p: Uniform) -> Array:
    inside = (p.low <= q.low) & (q.high <= p.high)
    return jnp.where(inside, log_ratio(p._width, q._width), np.inf)


def _von_mises(q: VonMises, p: VonMises) -> Array:
    a = q.concentration
    b = p.concentration
    variance = circular_variance(a)
    versine = 2 * jnp.sin((q.loc - p.loc) / 2) ** 2  # 1 - cos, with nothing to cancel
    return log_normalizer(b) - log_normalizer(a) + variance * (b - a) + (1 - variance) * b * versine


def _of_shapes(a: Array, b: Array) -> Array:
    """The part of the divergence of two gamma laws that does not depend on their means."""
    return (b - a) * digamma_gap(a) + stirling_error(b) - stirling_error(a) + log_ratio(a, b) / 2


def _gammas(q: Any, p: Any) -> Array:
    """It serves their reciprocals too, since a one-to-one map changes no divergence."""
    a, q_rate = q._shape_and_rate
    b, p_rate = p._shape_and_rate
    return _of_shapes(a, b) + deviance(b, a * divide(p_rate, q_rate))


def _of_concentrations(a: Array, b: Array) -> Array:
    """Dirichlet shares are gammas over their sum, and are independent of that sum."""
    a_total = a.sum(-1)
    b_total = b.sum(-1)
    of_gammas = _of_shapes(a, b) + deviance(b, a * divide(b_total, a_total)[..., None])
    return of_gammas.sum(-1) - _of_shapes(a_total, b_total)


def _dirichlets(q: Dirichlet, p: Dirichlet) -> Array:
    return _of_concentrations(q.concentration, p.concentration)


def _betas(q: Beta, p: Beta) -> Array:
    a = jnp.stack(jnp.broadcast_arrays(q.a, q.b), -1)
    b = jnp.stack(jnp.broadcast_arrays(p.a, p.b), -1)
    return _of_concentrations(a, b)


@elementwise
def _of_class(log_q: Array, log_p: Array) -> Array:
    """q log(q / p) + p - q. Over all the classes, the last two terms cancel."""
    gap = log_q - log_p
    q = jnp.exp(log_q)
    p = jnp.exp(log_p)
    term = jnp.where(gap > -1, q * (gap + jnp.expm1(-gap)), q * gap + p - q)
    return jnp.where(log_q == -np.inf, p, jnp.where(log_p == -np.inf, np.inf, term))


def _categoricals(q: Categorical, p: Categorical) -> Array:
    return _of_class(q.logits, p.logits).sum(-1)


def _of_one_trial(q: Trials, p: Trials) -> Array:
    return _of_class(q._log_p, p._log_p) + _of_class(q._log_q, p._log_q)


def _of_all_trials(q: Any, p: Any, of_one: Array) -> Array:
    return nan_if_invalid(q.n * jnp.where(q.n > 0, of_one, 0), q.n == p.n)


def _binomials(q: Binomial, p: Binomial) -> Array:
    return _of_all_trials(q, p, _of_one_trial(q, p))


def _multinomials(q: Multinomial, p: Multinomial) -> Array:
    return _of_all_trials(q, p, deviance(q.probs, p.probs).sum(-1))


def _geometrics(q: Geometric, p: Geometric) -> Array:
    """That of one trial, times the mean number of trials."""
    return _of_one_trial(Bernoulli(q.p), Bernoulli(p.p)) / q.p


def _poissons(q: Poisson, p: Poisson) -> Array:
    return deviance(q.rate, p.rate)


def _multivariate_normals(q: MultivariateNormal, p: MultivariateNormal) -> Array:
    """In the coordinates that make `p` standard. NaN if it is singular."""
    q_form = q._triangular_form
    p_form = p._triangular_form
    q_root = (q_form.deviation / p_form.deviation)[..., None] * q_form.root
    p_root, q_root = jnp.broadcast_arrays(p_form.root, q_root)
    # Both roots are triangular, and so is their quotient. With only its right side batched, the
    # solve would take the batch for more columns, and XLA would gather them from all devices.
    quotient = solve_triangular(batched_like(p_root, q_root), q_root, lower=True)

    scales = pivots(quotient)
    of_scales = (scales - 1) ** 2 / 2 + _ratio_divergence(scales, jnp.ones_like(scales))
    shear = jnp.sum(jnp.tril(quotient, -1) ** 2, (-2, -1))
    shift = jnp.sum(p._whiten(q.loc).z ** 2, -1)
    divergence = of_scales.sum(-1) + (shear + shift) / 2
    return nan_if_invalid(jnp.where(q_form.singular, np.inf, divergence), ~p_form.singular)


_FORMULAS: dict[tuple[type, ...], Callable[[Any, Any], Array]] = {
    (Normal, Normal): _normals,
    (LogNormal, LogNormal): _normals,
    (HalfNormal, HalfNormal): _half_normals,
    (Laplace, Laplace): _laplaces,
    (Cauchy, Cauchy): _cauchys,
    (Gumbel, Gumbel): _gumbels,
    (Uniform, Uniform): _uniforms,
    (VonMises, VonMises): _von_mises,
    (InverseGamma, InverseGamma): _gammas,
    (Beta, Beta): _betas,
    (Dirichlet, Dirichlet): _dirichlets,
    (MultivariateNormal, MultivariateNormal): _multivariate_normals,
    (Bernoulli, Bernoulli): _of_one_trial,
    (Binomial, Binomial): _binomials,
    (Geometric, Geometric): _geometrics,
    (Poisson, Poisson): _poissons,
    (Categorical, Categorical): _categoricals,
    (Multinomial, Multinomial): _multinomials,
    **dict.fromkeys(itertools.product((Gamma, ChiSquared, Exponential), repeat=2), _gammas),
}
