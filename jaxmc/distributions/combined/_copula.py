"""Any marginals, joined by the dependence of a multivariate normal.

The latent correlation is solved for, so that the draws have the Pearson correlation asked for.
Write each marginal as Σ aₖ hₖ(Z), in the orthonormal Hermite polynomials of its normal score Z.
By Mehler's formula (1866) two of them have the covariance Σ aₖ bₖ rᵏ at the latent correlation r,
which increases with r. Its values at ±1 are the bounds of Hoeffding (1940) and Fréchet (1951).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import (
    Constraint,
    check_option,
    concrete,
    is_distribution,
    nan_if_invalid,
)
from jaxmc._core.types import Numbers, Shape, Tree
from jaxmc._numerics import normal
from jaxmc._numerics.logs import LOG_ROOT_TAU, smaller_tail
from jaxmc._numerics.roots import find_root
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc._variates.covariance import check_covariance
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import unchecked_draw_at
from jaxmc.distributions._guards import guarded_log_density, guarded_log_tails, guarded_quantile
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._quadrature import TailRule, entropy_by_quadrature, tail_rule
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.combined._parts import Composite, as_scalar_law
from jaxmc.distributions.named._elliptical import MultivariateNormal

_CORRELATION = Constraint("between -1 and 1", lambda x: abs(x) <= 1 + 1e-6)
_SLACK = 1e-5
"""How far rounding may put a correlation past its bound, or a diagonal off 1."""

_TERMS = 512
_NODES = 4096


class GaussianCopula(Composite, Tailless):
    """Vectors with the given scalar `marginals`: Xᵢ = Fᵢ⁻¹(Φ(Zᵢ)) for correlated normals Z.

    `marginals` is a list of laws, or one law with a batch of length d. `correlation` is a d × d
    matrix, or one number for every pair. `kind` says whose it is: the "pearson", "spearman" or
    "kendall" correlation of X, or the "latent" one of Z, which is kept as `latent_correlation`.
    A value that the marginals cannot attain is refused, with the range that they can.

    With a discrete marginal there is no `log_prob` and no "kendall", and "spearman" is the
    correlation of the mid-ranks.

    Args:
        marginals: the law of each element.
        correlation: the correlation between the elements.
        kind: "pearson", "spearman", "kendall" or "latent".

    >>> law = mc.GaussianCopula([mc.Normal(), mc.Exponential()], 0.5, kind="kendall")
    >>> print(f"{law.latent_correlation[0, 1]:.4f}")
    0.7071
    """

    marginals: tuple[Distribution, ...] | Distribution
    latent_correlation: Array

    def __init__(self, marginals: Any, correlation: Numbers, *, kind: str = "pearson") -> None:
        check_option("kind", kind, ("pearson", "spearman", "kendall", "latent"))
        self.marginals, size = _as_marginals(marginals)
        if kind == "kendall" and self._has_atoms:
            raise ValueError(
                "`kind` cannot be 'kendall' with a discrete marginal, whose ties change its "
                "meaning. Use 'spearman', 'pearson' or 'latent'."
            )
        wanted = _as_correlation(correlation, size, self._dtype)
        latent, least, greatest = _latent(self.marginals, wanted, kind=kind)
        _check_attained(kind, wanted, latent, least, greatest)
        self.latent_correlation = latent

    @property
    def _kinds(self) -> tuple[Distribution, ...]:
        return self.marginals if isinstance(self.marginals, tuple) else (self.marginals,)

    def _each(self, function: Callable[..., Tree], *columns: Array) -> Tree:
        """`function` of each marginal and its own entry of each vector, along the last axis."""
        if isinstance(self.marginals, Distribution):
            values = function(self.marginals, *columns)
            return jax.tree.map(
                lambda y: y * jnp.ones(self.event_shape, jnp.result_type(y)), values
            )
        parts = (function(m, *(x[..., i] for x in columns)) for i, m in enumerate(self.marginals))
        return jax.tree.map(lambda *y: jnp.stack(jnp.broadcast_arrays(*y), -1), *parts)

    @property
    def _scores(self) -> MultivariateNormal:
        return MultivariateNormal(0, self.latent_correlation)

    @property
    def valid(self) -> Array:
        return is_valid(self._scores) & self._each(lambda law: is_valid(law)).all()

    @property
    def batch_shape(self) -> Shape:
        return ()

    @property
    def event_shape(self) -> Shape:
        return self.latent_correlation.shape[-1:]

    @property
    def support(self) -> tuple[Array, Array]:
        return self._each(lambda law: law.support)

    def _score(self, x: Array) -> Array | None:
        if not self._has_atoms:
            return None
        stepped = [law for law in self._kinds if law._has_atoms]
        return jnp.broadcast_to(_no_score(stepped, self.latent_correlation), x.shape[:-1])

    def _draw(self, bits: Bits) -> Array:
        return self._from_scores(unchecked_draw_at(self._scores, bits))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        scores = self._scores._for_points(principal=False)
        return self._from_scores(scores.from_uniforms(lower, upper))

    def _from_scores(self, z: Array) -> Array:
        return self._each(
            lambda law, *u: guarded_quantile(law, Uniforms(*u)), normal.cdf(z), normal.cdf(-z)
        )

    @unguarded
    def log_density(self, x: Array) -> Array:
        if self._has_atoms:
            raise NotImplementedError(
                "With a discrete marginal, the probabilities of a `GaussianCopula` are integrals "
                "with no closed form. It can be sampled, but cannot be weighted or be a proposal."
            )
        log_probs = self._each(lambda law, x: guarded_log_density(law, x), x)
        log_tail, below = smaller_tail(*self._each(lambda law, x: guarded_log_tails(law, x), x))
        inside = log_tail != -np.inf
        z = normal.quantile_of_log(jnp.where(inside, log_tail, -1))
        z = jnp.where(below, z, -z)
        value = guarded_log_density(self._scores, z) + jnp.sum(log_probs - normal.log_pdf(z), -1)
        return jnp.where(inside.all(-1), value, -np.inf)

    def moments(self) -> tuple[Array, Array]:
        return self._each(lambda law: law.moments())

    def _entropy(self) -> Array:
        if self._has_atoms:
            return entropy_by_quadrature(self)
        marginals = self._each(lambda law: law.entropy - (0.5 + LOG_ROOT_TAU))
        return self._scores.entropy + marginals.sum(-1)


@jax.custom_jvp
def _no_score(marginals: Tree, latent: Array) -> Array:
    return jnp.zeros((), latent.dtype)


@functools.partial(_no_score.defjvp, symbolic_zeros=True)
def _no_score_jvp(primals: Any, tangents: Any) -> Any:
    if all(isinstance(t, jax.custom_derivatives.SymbolicZero) for t in jax.tree.leaves(tangents)):
        return _no_score(*primals), jnp.zeros((), primals[1].dtype)
    raise NotImplementedError(
        "A `GaussianCopula` with a discrete marginal has no unbiased derivative in that marginal "
        "or in the correlation. Hold them fixed, with `kind='latent'`, or use a `Joint`."
    )


def _as_marginals(marginals: Any) -> tuple[Any, int]:
    if isinstance(marginals, Sequence) and not is_distribution(marginals):
        laws = tuple(as_scalar_law(f"marginals[{i}]", law) for i, law in enumerate(marginals))
        batches = [law.batch_shape for law in laws]
        if len(laws) > 1 and not any(batches):
            return laws, len(laws)
    else:
        law = as_scalar_law("marginals", marginals)
        batches = [law.batch_shape]
        if len(law.batch_shape) == 1 and law.batch_shape[0] > 1:
            return law, law.batch_shape[0]
    raise ValueError(
        "`marginals` must be a list of two or more laws with no batch, or one law with a batch "
        f"of that length; got the batch shapes {batches}."
    )


def _as_correlation(value: Numbers, size: int, dtype: Any) -> Any:
    given = _CORRELATION.checked("correlation", value, dtype)
    xp = jnp if isinstance(given, jax.Array) else np
    matrix = given if given.ndim else xp.where(np.eye(size, dtype=bool), 1, given).astype(dtype)
    if matrix.shape != (size, size):
        raise ValueError(
            f"`correlation` must be a number or a {size} × {size} matrix, to match `marginals`; "
            f"got shape {matrix.shape}."
        )
    known = concrete(matrix)
    if known is not None and not _is_correlation(known):
        raise ValueError(f"`correlation` must be symmetric with 1 on its diagonal; got {known}.")
    return matrix


def _is_correlation(matrix: Any) -> Any:
    shaped = (abs(matrix - matrix.T) <= _SLACK).all() & (abs(matrix.diagonal() - 1) <= _SLACK).all()
    return shaped & _CORRELATION.holds(matrix).all()


@compiled_unoptimized
def _latent(marginals: Any, wanted: Array, *, kind: str) -> tuple[Array, Array, Array]:
    """The latent matrix, NaN if a pair is out of range; and the range of each pair i < j."""
    laws = marginals if isinstance(marginals, tuple) else (marginals,)
    rows, columns = np.triu_indices(len(wanted), 1)
    valid, wanted = _is_correlation(wanted), (wanted + wanted.T) / 2
    target = wanted[rows, columns]
    least, greatest = -jnp.ones_like(target), jnp.ones_like(target)
    if kind == "latent":
        pairs = target
    elif kind == "kendall":
        pairs = jnp.sin(math.pi / 2 * target)
    elif kind == "spearman" and not any(law._has_atoms for law in laws):
        pairs = 2 * jnp.sin(math.pi / 6 * target)
    else:
        steps = [Steps.from_rule(tail_rule(law), ranks=kind == "spearman") for law in laws]
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *steps)
        pairs, least, greatest = solve_latent(joined, wanted)
    valid &= ((least - _SLACK <= target) & (target <= greatest + _SLACK)).all()
    upper = jnp.zeros_like(wanted).at[rows, columns].set(pairs)
    latent = upper + upper.T + jnp.eye(len(wanted), dtype=wanted.dtype)
    return nan_if_invalid(latent, valid), *lax.stop_gradient((least, greatest))


def _check_attained(kind: str, *arrays: Any) -> None:
    known = [x for x in map(concrete, arrays) if x is not None]
    if len(known) < len(arrays):
        return
    wanted, latent, least, greatest = known
    rows, columns = np.triu_indices(len(wanted), 1)
    target = wanted[rows, columns]
    for pair in np.flatnonzero(~((least - _SLACK <= target) & (target <= greatest + _SLACK))):
        which = f"marginals {rows[pair]} and {columns[pair]}"
        if np.isnan(greatest[pair]):
            raise ValueError(
                f"A {kind.title()} correlation needs a finite, positive variance, which one of "
                f"{which} lacks. Use `kind='spearman'` for heavy tails, or `kind='latent'`."
            )
        raise ValueError(
            f"`correlation` must be between {least[pair]:.6g} and {greatest[pair]:.6g} for "
            f"{which}, which attain no other {kind.title()} correlation; got {target[pair]:.6g}."
        )
    try:
        check_covariance("correlation", latent)
    except ValueError:
        raise ValueError(
            "`correlation` is attainable pair by pair but not all at once: the latent matrix "
            f"{latent} has the eigenvalue {np.linalg.eigvalsh(latent)[0]:.3g}, and must be "
            "positive semidefinite. Move the correlations towards 0."
        ) from None


class Steps(NamedTuple):
    """Standardised marginals as Σ height × 1[Z > z]. The fields are [marginal, node]."""

    z: Array
    height: Array

    @classmethod
    def from_rule(cls, rule: TailRule, *, ranks: bool) -> Self:
        """The steps of the marginals in `rule`, or with `ranks`, those of their mid-ranks."""
        log_tail, below = smaller_tail(rule.log_lower, rule.log_upper)
        counts = log_tail > -np.inf
        z = normal.quantile_of_log(jnp.where(counts, log_tail, -200))
        z, height = jnp.where(below, z, -z), jnp.where(counts, rule.width, 0)
        if ranks:
            ends = jnp.zeros_like(z[:1])
            atoms = jnp.diff(jnp.exp(rule.log_lower), axis=0, prepend=ends, append=ends + 1)
            height, variance = (atoms[1:] + atoms[:-1]) / 2, (1 - jnp.sum(atoms**3, 0)) / 12
        else:
            variance = rule.moments()[1]
        height *= jnp.where((variance > 0) & (variance < np.inf), variance**-0.5, np.nan)
        padding = [(0, _NODES - len(z)), (0, 0)]
        z, height = z.reshape(len(z), -1), height.reshape(len(z), -1)
        return cls(jnp.pad(z, padding, mode="edge").T, jnp.pad(height, padding).T)

    def coefficients(self) -> Array:
        """aₖ = Σ height φ(z) hₖ₋₁(z) / √k, for k from 1."""
        root = jnp.exp(normal.log_pdf(self.z) / 2)  # φ itself may underflow
        weight = self.height * root

        def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            earlier, latest = pair
            following = (self.z * latest - jnp.sqrt(k - 1) * earlier) / jnp.sqrt(k)
            return (latest, following), jnp.sum(weight * latest, -1) / jnp.sqrt(k)

        orders = jnp.arange(1, _TERMS + 1, dtype=self.z.dtype)
        return loops.scan(advance, (jnp.zeros_like(root), root), orders)[1].T


def _greatest_covariance(a: Steps, b: Steps) -> Array:
    """ΣΣ of the heights times min(F, G) - F G, for two marginals that share one Z."""
    zero = jnp.zeros(1, a.z.dtype)
    below = jnp.concatenate([zero, jnp.cumsum(b.height * normal.cdf(b.z))])
    above = jnp.concatenate([lax.cumsum(b.height * normal.cdf(-b.z), reverse=True), zero])
    split = jnp.searchsorted(b.z, a.z)
    return jnp.sum(a.height * (normal.cdf(-a.z) * below[split] + normal.cdf(a.z) * above[split]))


def _correlation(r: Array, products: Array, remainders: Array) -> Array:
    """Mehler's series. Past its last term, two laws with jumps have terms that fall as k^(-3/2)."""
    series = jnp.sum(products * r[..., None] ** np.arange(1, _TERMS + 1), -1)
    near = (abs(r) > 0.9) & (abs(r) < 1)
    t = -_TERMS * jnp.log(jnp.where(near, abs(r), 0.5))
    share = jnp.exp(-t) - jnp.sqrt(math.pi * t) * special.erfc(jnp.sqrt(t))
    share = jnp.where(abs(r) < 1, share, 1)
    return series + share * jnp.where(r < 0, remainders[..., 0], remainders[..., 1])


def solve_latent(steps: Steps, wanted: Array) -> tuple[Array, Array, Array]:
    """For each pair i < j: the latent correlation, and the least and greatest attainable."""
    rows, columns = np.triu_indices(len(steps.z), 1)
    coefficients = steps.coefficients()
    products = coefficients[rows] * coefficients[columns]
    series = jnp.stack([products[:, 1::2].sum(-1) - products[:, ::2].sum(-1), products.sum(-1)], -1)

    def bounds(pair: tuple[Array, Array]) -> Array:
        a, b = (Steps(steps.z[i], steps.height[i]) for i in pair)
        mirrored = Steps(-b.z[::-1], b.height[::-1])
        return jnp.stack([-_greatest_covariance(a, mirrored), _greatest_covariance(a, b)])

    # The series is the more exact unless both marginals have variance that it has not reached.
    missing = lax.stop_gradient(1 - jnp.sum(coefficients**2, -1))
    rough = jnp.minimum(missing[rows], missing[columns]) > 1e-4
    direct = lax.cond(
        rough.any(), lambda: lax.map(bounds, (rows, columns), batch_size=16), lambda: series
    )
    remainders = jnp.where(rough[:, None], direct - series, 0)
    least, greatest = (series + remainders).T

    def excess(r: Array, target: Array, *terms: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda r: _correlation(r, *terms) - target, (r,), (jnp.ones_like(r),))

    target = wanted[rows, columns]
    latent = find_root(excess, target, -1, 1, args=(target, products, remainders))
    return latent, least, greatest
