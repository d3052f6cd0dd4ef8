"""Learning the metric from all chains, over windows of warm-up.

Each window collects the moments of the positions in the current metric's standard coordinates. At
its end, the factor is corrected by what they show, and the next window starts afresh. So float32
never meets the target's full condition number.

Given gradients too, the metric is the geometric mean of the covariance of the positions and the
inverse covariance of the gradients. That minimises the Fisher divergence to a standard normal,
and is exact for a normal target even while the chains are far from equilibrium.

Where a dense metric would cost too much, a diagonal one is learned, to which HMC adds the
correction in `_low_rank_adapter.py`.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc.mcmc._metrics import Metric, dot
from jaxmc.mcmc.adaptation._covariances import FittedFactor, fit_dense_factor, welford_step
from jaxmc.mcmc.adaptation._low_rank_adapter import LowRankAdapter
from jaxmc.mcmc.adaptation._warmup import Warmup

# These constants are choices, for the reasons given. Times are shares of warm-up.
_MOST_DENSE = 200  # dimensions, beyond which a dense metric costs more than most densities
_MOST_LOW_RANK = 2**17  # dimensions, at which the correction's arrays take 64 MiB in float32
_LEAST_COUNT = 10  # a window with fewer draws runs on into the next
# Short windows carry the chains in, long ones measure the law, and the rest settles step sizes.
# `RandomWalk` and `Slice` use them too. None may end at one of HMC's searches for modes, in which
# nothing is learned, and the last must come after the resets of stuck chains. `_EQUILIBRIUM` below,
# and `_METRIC_SETTLED` and `_CAP_DOUBLINGS` in `_hmc_adapter.py`, are timed to suit them.
_WINDOW_ENDS = (0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3, 0.45, 0.75)
# These among them fit the low-rank correction, and the others its diagonal. Fitted together, the
# two would mend each fault twice.
_LOW_RANK_WINDOW_ENDS = (0.08, 0.15, 0.3, 0.75)
_VARIANCE_AFTER_LOW_RANK = 2  # at most, since the widest direction has just been corrected

# In equilibrium, the covariances of the positions and of the gradients multiply to at least 1,
# unless the density is flat or ends at a wall. Before it, a small product shows a wide direction
# that is not yet explored. So the floor under the product is low at first.
_EQUILIBRIUM = 0.25
_EARLY_LEAST_PRODUCT = 1e-4
_LATE_LEAST_PRODUCT = 0.25

# The running guess of the widest direction remembers about 500 draws, and at least 20 steps.
_OJA_RATE_PER_DRAW = 0.002
_MOST_OJA_RATE = 0.05


class MetricAdapter(NamedTuple):
    """The current metric, and what this window has seen in its standard coordinates.

    Attributes:
        factor, inverse: those of the `Metric`.
        num_draws: the number of draws in this window.
        mean, scatter: the mean and the summed products of deviations. Those of the positions come
            first on the leading axis, and those of the gradients second, if there are any.
        widest_variance: the variance along the widest direction, which sets HMC's trajectory.
        widest_direction: a running guess of it, which only HMC's diagonal metric needs.
        low_rank: the adapter of the correction, if there is one.
    """

    factor: Array
    inverse: Array
    num_draws: Array
    mean: Array
    scatter: Array
    widest_variance: Array
    widest_direction: Array | None
    low_rank: LowRankAdapter | None = None

    @classmethod
    def init(
        cls,
        positions: Array,
        *,
        dense: bool | None = None,
        uses_gradients: bool = False,
        allows_low_rank: bool = False,
    ) -> Self:
        """The identity metric, for positions like these columns. By default, their size decides."""
        size = len(positions)
        dtype = positions.dtype
        low_rank = None
        if dense is None:
            dense = 1 < size <= _MOST_DENSE
            if allows_low_rank and _MOST_DENSE < size <= _MOST_LOW_RANK:
                low_rank = LowRankAdapter.init(size, dtype)

        widest_direction = None
        if dense:
            identity = jnp.eye(size, dtype=dtype)
        else:
            identity = jnp.ones(size, dtype)
            if uses_gradients:
                widest_direction = identity

        series = 2 if uses_gradients else 1
        return cls(
            factor=identity,
            inverse=identity,
            num_draws=jnp.zeros((), dtype),
            mean=jnp.zeros((series, size), dtype),
            scatter=jnp.zeros((series, *identity.shape), dtype),
            widest_variance=jnp.ones((), dtype),
            widest_direction=widest_direction,
            low_rank=low_rank,
        )

    @property
    def metric(self) -> Metric:
        correction = None if self.low_rank is None else self.low_rank.factor
        return Metric(factor=self.factor, inverse=self.inverse, low_rank=correction)

    def update(
        self, warmup: Warmup, positions: Array, gradients: Array | None = None, *, has_moved: Array
    ) -> tuple[Self, Array]:
        """The adapter after one more step, and whether its metric has changed.

        Only a chain that `has_moved` counts, since a stuck one may sit at an enormous gradient.
        """
        adapter = self._observe(warmup, positions, gradients, has_moved & warmup.is_real)

        def end_window() -> tuple[Self, Array]:
            has_enough = adapter.num_draws >= _LEAST_COUNT
            refitted = adapter._refit(warmup.progress, warmup.reaches(_LOW_RANK_WINDOW_ENDS))
            return select(has_enough, refitted, adapter), has_enough

        def go_on() -> tuple[Self, Array]:
            return adapter, jnp.array(False)

        return loops.cond(warmup.reaches(_WINDOW_ENDS), end_window, go_on)

    def fit(self, positions: Array, gradients: Array) -> Self:
        """A whole window at once, from one large population that is in equilibrium."""
        is_finite = jnp.isfinite(positions + gradients).all(0)
        adapter = self._observe(Warmup(), positions, gradients, is_finite)
        return adapter._refit(progress=jnp.ones(()), fits_low_rank=False)

    @property
    def _has_gradients(self) -> bool:
        return len(self.scatter) == 2

    def _observe(
        self, warmup: Warmup, positions: Array, gradients: Array | None, is_counted: Array
    ) -> Self:
        """Add one step's draws to the window's moments."""
        metric = self.metric
        series = [metric.whiten(positions)]
        if gradients is not None:
            series.append(metric.multiply_transposed(gradients))
        step = welford_step(
            warmup,
            jnp.stack(series),
            is_counted=is_counted,
            num_draws=self.num_draws,
            mean=self.mean,
        )
        if metric.is_dense:
            products = dot(step.from_old_mean, step.from_new_mean.mT)
        else:
            products = jnp.sum(step.from_old_mean * step.from_new_mean, -1)
        scatter = self.scatter + warmup.devices.sum(products)
        adapter = self._replace(num_draws=step.num_draws, mean=step.mean, scatter=scatter)

        if self.low_rank is not None and gradients is not None:
            # The correction is fitted anew each time, so it sees the draws without itself.
            scaled = [self.inverse[:, None] * positions, self.factor[:, None] * gradients]
            low_rank = self.low_rank.observe(warmup, jnp.stack(scaled), is_counted)
            adapter = adapter._replace(low_rank=low_rank)
        return adapter._track_widest(warmup, step.from_new_mean[0], is_counted)

    def _track_widest(self, warmup: Warmup, deviations: Array, is_counted: Array) -> Self:
        """One step of power iteration on this step's chains, by the rule of Oja (1982)."""
        direction = self.widest_direction
        if direction is None:
            return self
        projections = dot(direction / jnp.linalg.norm(direction), deviations)
        draws = warmup.sum(is_counted)
        rate = jnp.minimum(_OJA_RATE_PER_DRAW * draws, _MOST_OJA_RATE)
        weight = rate / jnp.maximum(draws, 1)
        return self._replace(
            widest_direction=(1 - rate) * direction + weight * warmup.sum(deviations * projections),
            widest_variance=(1 - rate) * self.widest_variance + weight * warmup.sum(projections**2),
        )

    def _refit(self, progress: Array, fits_low_rank: Any) -> Self:
        """Correct the metric by this window's moments, and start the next window."""
        covariances = self.scatter / self.num_draws
        is_early = progress < _EQUILIBRIUM
        least_product = jnp.where(is_early, _EARLY_LEAST_PRODUCT, _LATE_LEAST_PRODUCT)

        low_rank = self.low_rank
        if self.metric.is_dense:
            fitted = self._fit_dense(covariances, least_product)
        else:
            scale, variance = self._fit_diagonal(covariances, least_product, is_early)
            if low_rank is not None:
                scale = jnp.where(fits_low_rank, 1, scale)
                corrected = jnp.minimum(self.widest_variance, _VARIANCE_AFTER_LOW_RANK)
                variance = jnp.where(fits_low_rank, corrected, variance)
                low_rank = low_rank.refit(fits_low_rank, scale, least_product)
            fitted = FittedFactor(
                factor=self.factor * scale, inverse=self.inverse / scale, widest_variance=variance
            )

        # A window that met an overflow changes nothing.
        total = jnp.sum(fitted.factor) + jnp.sum(fitted.inverse) + fitted.widest_variance
        is_finite = jnp.isfinite(total)
        direction = self.widest_direction
        if direction is not None:
            direction = jnp.where(jnp.isfinite(jnp.linalg.norm(direction)), direction, 1)
        return self._replace(
            factor=jnp.where(is_finite, fitted.factor, self.factor),
            inverse=jnp.where(is_finite, fitted.inverse, self.inverse),
            num_draws=jnp.zeros_like(self.num_draws),
            mean=jnp.zeros_like(self.mean),
            scatter=jnp.zeros_like(self.scatter),
            widest_variance=jnp.where(is_finite, fitted.widest_variance, 1),
            widest_direction=direction,
            low_rank=low_rank,
        )

    def _fit_dense(self, covariances: Array, least_product: Array) -> FittedFactor:
        # Correlations are shrunk towards 0 until there are about `size` independent draws. A walk
        # without gradients takes about `size` moves to make each.
        size = len(self.factor)
        prior_count = size if self._has_gradients else size**2
        shrinkage = jnp.maximum(
            jnp.eye(size, dtype=bool), self.num_draws / (self.num_draws + prior_count)
        )
        correction = fit_dense_factor(covariances * shrinkage, least_product)
        return FittedFactor(
            factor=dot(self.factor, correction.factor),
            inverse=dot(correction.inverse, self.inverse),
            widest_variance=correction.widest_variance,
        )

    def _fit_diagonal(
        self, variances: Array, least_product: Array, is_early: Array
    ) -> tuple[Array, Array]:
        """What multiplies the factor, and the widest variance that is then left."""
        scale = jnp.sqrt(variances[0])
        if self._has_gradients:
            scale *= jnp.maximum(variances[0] * variances[1], least_product) ** -0.25
        scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
        # Early on the scales change too much for the running guess to hold, so an axis stands in.
        widest_axis = jnp.max(variances[0] / scale**2)
        return scale, jnp.where(is_early, widest_axis, self.widest_variance)
