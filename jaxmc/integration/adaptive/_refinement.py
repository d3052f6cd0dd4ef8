"""Where a round's points say that the map's probability should go.

Each point has a share of the sum of the squared terms. On one axis, the variance is least if a
bin's probability is proportional to the root of the share that fell in it. The rest of this file
guards against the noise in those shares.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# All these are choices.
_POWERS = np.append(0, 2 ** np.arange(-7, 0.1, 0.5))  # of the integrand: 0, then 1/128 up to 1
_ENOUGH_POINTS = 200  # the effective number at which a power can be fitted to
_KERNEL_WIDTHS = (1 / 4, 1 / 16, 1 / 64, 1 / 256)  # as shares of an axis
_FREE_NUMBERS = 0.17  # over a kernel's width, about how many numbers its scale of detail holds
_TRUSTED_NUMBERS = 4.0  # so many, over all the axes, are followed even if they are all noise
_LEAST_MEAN = 1e-6  # of a bin's squared terms, beside the axis's mean of 1
_STEP_SIZES = 2.0 ** -np.arange(5)  # as shares of the full step, in the log of the masses


def temper(log_sizes: Array, log_square_weights: Array, least_power: Array) -> tuple[Array, Array]:
    """The next power of the integrand, and each point's share of the squared terms at it.

    It is the greatest at which enough points count (Neal, "Annealed importance sampling", 2001).
    """
    powers = jnp.maximum(_POWERS.astype(log_sizes.dtype), least_power)
    log_squares = 2 * powers[:, None] * log_sizes + log_square_weights
    # A value of zero stays zero, even at the power 0.
    shares = jax.nn.softmax(jnp.where(log_sizes > -np.inf, log_squares, -np.inf))
    effective_points = 1 / jnp.sum(shares**2, 1)
    # If few points count even at the least power, a quarter of those must do.
    has_enough = effective_points >= jnp.minimum(_ENOUGH_POINTS, effective_points[0] / 4)
    best = jnp.max(jnp.where(has_enough, np.arange(len(powers)), 0))
    return powers[best], shares[best]


def target_masses(shares: Array, bins: Array, points: int, kernels: Array) -> Array:
    """`[axis, bin]`: the probabilities that the bins should have, up to a factor on each axis.

    `shares` are from `temper`, and `bins` is `[point, axis]`. The round itself had so many
    `points`.
    """
    dimension = bins.shape[1]
    bins_per_axis = kernels.shape[1]
    places = bins + np.arange(dimension, dtype=np.int32) * bins_per_axis
    # The mean squared term in each bin, relative to that of its axis.
    means = jnp.zeros(dimension * bins_per_axis, shares.dtype)
    means = means.at[places].add(
        bins_per_axis * shares[:, None], mode="promise_in_bounds", wrap_negative_indices=False
    )
    # Equal shares would add no noise, since every bin gets the same number of points.
    noise = jnp.maximum(jnp.sum(shares**2) - 1 / points, 0)
    log_masses = jnp.log(_denoise(means.reshape(dimension, bins_per_axis), noise, kernels)) / 2

    # All axes move at once, which overshoots among several peaks. So shorter steps are tried too,
    # and the points predict the mean squared term after each.
    steps = jnp.asarray(_STEP_SIZES, shares.dtype)[:, None]
    log_normalizers = jnp.log(jnp.exp(steps[..., None] * log_masses).sum(-1)).sum(-1)
    log_density_at_points = log_masses.ravel().at[places].get(mode="promise_in_bounds").sum(-1)
    log_squares = jax.nn.logsumexp(jnp.log(shares) - steps * log_density_at_points, 1)
    best = (log_squares + log_normalizers).argmin()
    return jnp.exp(steps[best] * log_masses)


def smoothing_kernels(bins: int, dtype: DTypeLike) -> Array:
    """`[kernel, bin, bin]`: Gaussian means, from widest to narrowest, reflected at the ends."""
    centres = jnp.arange(bins, dtype=dtype) + 0.5
    direct = centres - centres[:, None]
    by_lower_end = centres + centres[:, None]
    by_upper_end = 2 * bins - by_lower_end
    distances = jnp.stack([direct, by_lower_end, by_upper_end])[:, None]
    widths = np.array(_KERNEL_WIDTHS, dtype)[:, None, None] * bins
    kernels = jnp.exp(-((distances / widths) ** 2) / 2).sum(0)
    return kernels / kernels.sum(-1, keepdims=True)


def _denoise(means: Array, noise: Array, kernels: Array) -> Array:
    """Each scale of detail, shrunk by the part of it that noise explains (James and Stein, 1961).

    A scale of detail is the difference between the smoothings by two kernels in turn. `noise` is
    the variance that each free number in it adds.
    """
    smoothed = jnp.einsum("kij,dj->kdi", kernels, means, precision="highest")
    details = jnp.diff(smoothed, axis=0, prepend=1)  # [kernel, axis, bin]
    free_numbers = (_FREE_NUMBERS / np.array(_KERNEL_WIDTHS, means.dtype))[:, None]
    detail_variance = jnp.maximum(jnp.mean(details**2, -1), 1e-30)  # never divide by zero
    kept = 1 - free_numbers * noise / detail_variance

    # One point is all noise, and yet it is worth following where there are few axes to get wrong.
    least_kept = np.minimum(np.sqrt(_TRUSTED_NUMBERS / (len(means) * free_numbers)), 1)
    kept = jnp.maximum(kept, least_kept).astype(means.dtype)
    # A finer scale never keeps more than a coarser one, so the result is a mixture of smoothings,
    # and is positive.
    kept = lax.cummax(kept, 0, reverse=True)
    return jnp.maximum(1 + jnp.sum(kept[..., None] * details, 0), _LEAST_MEAN)
