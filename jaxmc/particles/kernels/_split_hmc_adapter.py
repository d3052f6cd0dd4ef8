"""Tuning split HMC: a normal law that is fitted to the pilot, and the angle of one step."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc.mcmc import MetricAdapter, RobbinsMonro, State, Warmup, columns
from jaxmc.particles.kernels._rotation import QUARTER_TURN
from jaxmc.particles.kernels._split_integrator import FittedNormal

# These constants are choices.
_ACCEPTANCE = 0.8  # Stan's default target for HMC
_MOST_STEPS = 64  # in a quarter turn, which caps the cost of a move
# An outlier's log ratio is this many mean deviations above the mean, and a margin more. The margin
# matters when the fit is so good that the ratio is constant.
_OUTLIER_DEVIATIONS = 6
_OUTLIER_MARGIN = 3


class SplitHMCAdapter(NamedTuple):
    """What split HMC learns.

    Attributes:
        centre, metric_adapter: make the fitted normal law.
        outlier_log_ratio: a log ratio of the target to that law which the pilot hardly passes.
        angle: of one rotation.
    """

    centre: Array
    metric_adapter: MetricAdapter
    outlier_log_ratio: Array
    angle: RobbinsMonro

    @classmethod
    def init(cls, positions: Array) -> Self:
        """What suits a standard normal, for positions like these columns."""
        return cls(
            centre=jnp.zeros_like(positions[:, :1]),
            metric_adapter=MetricAdapter.init(positions, uses_gradients=True),
            outlier_log_ratio=jnp.full((), jnp.inf, positions.dtype),
            angle=RobbinsMonro.init(QUARTER_TURN, positions.dtype),
        )

    @property
    def normal(self) -> FittedNormal:
        return FittedNormal(centre=self.centre, metric=self.metric_adapter.metric)

    def is_outlier(self, state: State) -> Array:
        """Which particles are where the target has far more mass than the fitted law."""
        return self.normal.log_ratio(state) > self.outlier_log_ratio

    def draw_trajectory(self, stream: Bits) -> tuple[Array, Array]:
        """Each particle's angle, and a number of steps that makes about a quarter turn."""
        share = self.angle.value / QUARTER_TURN
        num_steps = jnp.round(1 / share).astype(np.int32)
        # The worse the fit, the more the angles vary, so that narrow regions move too. The power of
        # the uniform keeps most of them near the tuned one.
        uniform = stream.fork("angle").uniform(share.dtype)
        return QUARTER_TURN * share ** (1 + uniform**4), num_steps

    def fit(self, state: State) -> Self:
        """Fit the normal law afresh, to a population that has just been resampled."""
        positions = columns(state.position)
        gradients = state.memory
        metric_adapter = self.metric_adapter.fit(positions, gradients)
        metric = metric_adapter.metric

        # A Newton step from the mean, which leaves no sampling error if the target is normal.
        is_finite = jnp.isfinite(positions + gradients).all(0)
        mean = jnp.mean(positions, -1, where=is_finite, keepdims=True)
        mean_gradient = jnp.mean(gradients, -1, where=is_finite, keepdims=True)
        centre = mean + metric.multiply(metric.multiply_transposed(mean_gradient))

        log_ratios = FittedNormal(centre=centre, metric=metric).log_ratio(state)
        is_finite &= jnp.isfinite(log_ratios)
        typical = jnp.mean(log_ratios, where=is_finite)
        deviation = jnp.mean(jnp.abs(log_ratios - typical), where=is_finite)
        return self._replace(
            centre=centre,
            metric_adapter=metric_adapter,
            outlier_log_ratio=typical + _OUTLIER_DEVIATIONS * deviation + _OUTLIER_MARGIN,
            # The angle keeps its value and regains its full gain, since the law is new.
            angle=RobbinsMonro.init(self.angle.value, positions.dtype),
        )

    def update(self, warmup: Warmup, accepted: Array) -> Self:
        """Learn the angle from one transition."""
        error = warmup.mean(accepted) - _ACCEPTANCE
        angle = self.angle.update(error, least=QUARTER_TURN / _MOST_STEPS, most=QUARTER_TURN)
        return self._replace(angle=angle)
