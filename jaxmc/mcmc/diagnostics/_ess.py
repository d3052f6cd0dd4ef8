"""The effective sample size of one scalar's draws, shaped [chain, draw].

It is the number of draws over the autocorrelation time, which is twice the sum of the
autocorrelations less 1. Those at long lags are noise. But for a reversible chain, the sums of
adjacent pairs are positive and fall, so the sum stops at the first pair that is not positive, and
the earlier ones are made monotone (Geyer, "Practical Markov chain Monte Carlo", 1992). The details
follow Vehtari et al. (2021), as ArviZ does.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._backend.row_batching import batch_as_rows
from jaxmc.mcmc.diagnostics._rhat import normal_scores, split_chains

_TAIL_QUANTILES = (0.05, 0.95)  # those of Vehtari et al. (2021)


def standardize(x: Array) -> tuple[Array, Array]:
    """`x` centred and within [-1, 1], so that its squares are safe; and the scale."""
    x = x - x[0, 0]  # first, so that a large offset does not round the mean
    x -= x.mean()
    scale = jnp.max(jnp.abs(x))
    return x / scale, scale


def chain_autocorrelations(x: Array) -> Array:
    """Each chain's own, at every lag. Those of a constant chain are NaN."""
    standardized, _ = standardize(x)
    covariances = _autocovariances(standardized)
    varies = (x != x[:, :1]).any(1, keepdims=True)
    return jnp.where(varies, covariances / covariances[:, :1], jnp.nan)


def bulk_ess(x: Array) -> Array:
    return _effective_size(normal_scores(split_chains(x)))


def tail_ess(x: Array) -> Array:
    size, _ = tail_ess_beside(x)
    return size


def mean_ess(x: Array) -> Array:
    standardized, _ = standardize(x)
    return _effective_size(split_chains(standardized))


def standard_error(x: Array) -> Array:
    standardized, scale = standardize(x)
    return scale * jnp.sqrt(standardized.var(ddof=1) / mean_ess(x))


def tail_ess_beside(x: Array, *others: Array) -> tuple[Array, Array]:
    """The tail ESS, and the ESS of `others` that are split. One loop compiles once for all."""
    quantiles = jnp.quantile(x, jnp.array(_TAIL_QUANTILES, x.dtype))
    indicators = [split_chains(x <= quantile).astype(x.dtype) for quantile in quantiles]
    sizes = lax.map(_effective_size, jnp.stack([*indicators, *others]))
    # A discrete quantile may be the greatest value, and is then known exactly.
    tail_sizes = jnp.where(quantiles < x.max(), sizes[:2], indicators[0].size)
    return jnp.min(tail_sizes), sizes[2:]


@batch_as_rows
def _autocovariances(x: Array) -> Array:
    """Of each row at every lag, as the inverse transform of its power spectrum."""
    draws = x.shape[1]
    # Padding to twice the length keeps the lags from wrapping round.
    length = 2 ** math.ceil(math.log2(2 * draws))
    spectrum = jnp.fft.rfft(x - x.mean(1, keepdims=True), length)
    power = spectrum.real**2 + spectrum.imag**2
    return jnp.fft.irfft(power, length)[:, :draws] / draws


def _effective_size(x: Array) -> Array:
    """The ESS of the mean of chains that are already split."""
    draws = x.shape[1]
    covariance = _autocovariances(x).mean(0)
    within = covariance[0] * draws / (draws - 1)
    # The variance between chains counts as a correlation that never decays.
    total_variance = covariance[0] + x.mean(1).var(ddof=1)
    correlation = (1 - (within - covariance) / total_variance).at[0].set(1)

    last_pair = max(draws - 3, 0) // 2
    even, odd = correlation[: 2 * last_pair + 2].reshape(-1, 2).T
    pairs = even + odd
    places = jnp.arange(last_pair + 1)
    end = jnp.min(jnp.where(pairs > 0, last_pair, places))
    time = 2 * jnp.sum(jnp.where(places < end, lax.cummin(pairs), 0)) - 1
    # The even lag of the next pair steadies the estimate for chains that alternate.
    time += jnp.where(pairs[end] >= 0, even[end], jnp.maximum(even[end], 0))
    # Such chains may beat independent draws, but are trusted to do so by log₁₀(n) at most.
    return x.size / jnp.maximum(time, 1 / math.log10(x.size))
