"""Learning a `Warp` from rounds of points, each of which is spread by the last round's map.

The variance is least when the squared terms have the same mean in every bin of an axis, so a round
moves probability to the bins where that mean is high (Lepage, "Adaptive multidimensional
integration: VEGAS enhanced", 2021). Three things keep it from following noise or losing a peak.
A sharp integrand is approached through its powers. Only as much detail is believed as the points
can show. And the largest terms of earlier rounds speak for the regions that a later round misses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion, loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._warp import Warp
from jaxmc.qmc import MOST_DIMENSIONS

_MOST_BINS, _POINTS_A_BIN = 512, 8
_POOL = 32  # points, of which the largest term is remembered
_POWERS = np.append(0, 2 ** np.arange(-7, 0.1, 0.5))
_LAST_ROUNDS = 4  # which take the integrand itself
_ENOUGH = 200
_BLURS = (1 / 4, 1 / 16, 1 / 64, 1 / 256)  # of an axis
_DARING = 4.0
_STEPS = 2.0 ** -np.arange(5)


class Rounds(NamedTuple):
    """How many rounds there are, and the points in each, which is a power of two."""

    length: int
    points: int

    @property
    def evaluations(self) -> int:
        return self.length * self.points


class Landmarks(NamedTuple):
    """The largest terms of each round, with the points on the leading axis."""

    images: Array  # [points, dimension]
    logs: Array  # [points, outputs]: of the integrand's absolute value
    log_weights: Array  # under the map of their own round

    def log_weights_under(self, warp: Warp) -> tuple[Array, Array]:
        """Their log weights had `warp` drawn them, and their bins."""
        bins = warp.bin_at(self.images)
        return jnp.log(warp.stretches(bins)).sum(-1), bins


class _Lesson(NamedTuple):
    warp: Warp
    power: Array
    landmarks: Landmarks
    finite: Array


def learn(
    function: Callable[[Array], Array], bits: Bits, rounds: Rounds, dimension: int, dtype: Any
) -> tuple[Warp, Landmarks, Array]:
    """The map, the landmarks, and whether all values were finite.

    `function` takes `[points, dimension]` signed tails, and gives `[points, outputs]`.
    """
    points, kept = rounds.points, rounds.points // _POOL
    bins = min(_MOST_BINS, points // _POINTS_A_BIN)
    design = Chunks("sobol" if dimension <= MOST_DIMENSIONS else "lhs", 1, 1, points, points)
    function, blurs = jax.jit(function), _blurs(bins, dtype)

    def study(lesson: _Lesson, turn: Array) -> tuple[_Lesson, None]:
        warp, power, landmarks, finite = lesson
        tails = fusion.materialize(
            lambda: design.uniforms(bits.fork(turn), jnp.int32(0), dimension, dtype).signed()[0]
        )
        images, own_bins = warp.image(tails), warp.bin_of(tails)
        values = lax.stop_gradient(function(images)).astype(dtype)
        logs = jnp.where(jnp.isfinite(values), jnp.log(jnp.abs(values)), -np.inf)
        fresh = Landmarks(images, logs, jnp.log(warp.stretches(own_bins)).sum(-1))

        both = jax.tree.map(lambda *x: jnp.concatenate(x), fresh[1:], landmarks[1:])
        sizes = _sizes(*both)
        now, old_bins = landmarks.log_weights_under(warp)
        terms = sizes[:points] + fresh.log_weights
        # A landmark counts if it is beyond this round's reach, as one point of the earlier rounds.
        old = now + jnp.minimum(now, landmarks.log_weights) - jnp.log(turn.astype(dtype) + 1)
        old = jnp.where(sizes[points:] + now > terms.max(), old, -np.inf)
        log_squares = jnp.concatenate([2 * fresh.log_weights, old])

        power = jnp.where(turn < rounds.length - _LAST_ROUNDS, power, 1)
        power, shares = _tempered(sizes, log_squares, power)
        masses = _masses(shares, jnp.concatenate([own_bins, old_bins]), points, blurs)
        warp = select(jnp.isfinite(masses).all(), warp.refined(masses), warp)

        best = terms.reshape(kept, _POOL).argmax(1) + np.arange(kept) * _POOL
        landmarks = jax.tree.map(
            lambda all, new: lax.dynamic_update_slice_in_dim(all, new[best], turn * kept, 0),
            landmarks,
            fresh,
        )
        return _Lesson(warp, power, landmarks, finite & jnp.isfinite(values).all()), None

    size = rounds.length * kept
    outputs = function.eval_shape(jax.ShapeDtypeStruct((points, dimension), dtype)).shape[1]
    none = Landmarks(
        jnp.full((size, dimension), 0.5, dtype),
        jnp.full((size, outputs), -np.inf, dtype),
        jnp.zeros(size, dtype),
    )
    start = _Lesson(
        Warp.identity(dimension, bins, dtype), jnp.zeros((), dtype), none, jnp.array(True)
    )
    end, _ = loops.scan(study, start, np.arange(rounds.length, dtype=np.int32))
    return end.warp, end.landmarks, end.finite


def _sizes(logs: Array, log_weights: Array) -> Array:
    """The log of each point's length, with each output in units of its own mean size."""
    if logs.shape[1] == 1:
        return logs[:, 0]
    units = jax.nn.logsumexp(logs + log_weights[:, None], 0)
    return jax.nn.logsumexp(2 * (logs - jnp.where(units > -np.inf, units, 0)), 1) / 2


def _tempered(sizes: Array, log_squares: Array, least: Array) -> tuple[Array, Array]:
    """The next power of the integrand, and each point's share of the squared terms at it.

    It is the greatest at which enough points count (Neal, "Annealed importance sampling", 2001).
    """
    powers = jnp.maximum(_POWERS.astype(sizes.dtype), least)
    logs = jnp.where(sizes > -np.inf, 2 * powers[:, None] * sizes + log_squares, -np.inf)
    shares = jax.nn.softmax(logs)
    counts = 1 / jnp.sum(shares**2, 1)
    enough = counts >= jnp.minimum(_ENOUGH, counts[0] / 4)
    best = jnp.max(jnp.where(enough, np.arange(len(powers)), 0))
    return powers[best], shares[best]


def _blurs(bins: int, dtype: Any) -> Array:
    """`[blur, bin, bin]`: Gaussian means, from widest to narrowest, reflected at the ends."""
    place = jnp.arange(bins, dtype=dtype) + 0.5
    gap, past = place - place[:, None], place + place[:, None]
    widths = np.array(_BLURS, dtype)[:, None, None] * bins
    kernels = jnp.exp(-((jnp.stack([gap, past, 2 * bins - past])[:, None] / widths) ** 2) / 2).sum(
        0
    )
    return kernels / kernels.sum(-1, keepdims=True)


def _masses(shares: Array, bins: Array, points: int, blurs: Array) -> Array:
    """The probabilities that the bins should have, from each point's share of the squared terms."""
    dimension, count = bins.shape[1], blurs.shape[1]
    places = bins + np.arange(dimension, dtype=np.int32) * count
    means = (
        jnp.zeros(dimension * count, shares.dtype)
        .at[places]
        .add(count * shares[:, None], mode="promise_in_bounds", wrap_negative_indices=False)
    )
    noise = jnp.maximum(jnp.sum(shares**2) - 1 / points, 0)
    logs = jnp.log(_denoised(means.reshape(dimension, count), noise, blurs)) / 2

    # All axes move at once, which overshoots among several peaks, so shorter steps are tried too.
    steps = jnp.asarray(_STEPS, shares.dtype)[:, None]
    totals = jnp.log(jnp.exp(steps[..., None] * logs).sum(-1)).sum(-1)
    moved = logs.ravel().at[places].get(mode="promise_in_bounds").sum(-1)
    squares = jax.nn.logsumexp(jnp.log(shares) - steps * moved, 1) + totals
    return jnp.exp(steps[squares.argmin()] * logs)


def _denoised(means: Array, noise: Array, blurs: Array) -> Array:
    """Each scale of detail, shrunk by the part of it that noise explains (James and Stein, 1961).

    `noise` is the variance that each free number adds. A finer scale never keeps more than a
    coarser one, so the result is a mixture of blurs, and is positive.
    """
    smooth = jnp.einsum("kij,dj->kdi", blurs, means, precision="highest")
    details = jnp.diff(smooth, axis=0, prepend=1)
    numbers = (0.17 / np.array(_BLURS, means.dtype))[:, None]  # that are free at each scale
    kept = 1 - numbers * noise / jnp.maximum(jnp.mean(details**2, -1), 1e-30)
    # One point is all noise, and yet it is worth following where there are few axes to get wrong.
    kept = jnp.maximum(kept, np.minimum(np.sqrt(_DARING / (len(means) * numbers)), 1))
    kept = lax.cummax(kept.astype(means.dtype), 0, reverse=True)
    return jnp.maximum(1 + jnp.sum(kept[..., None] * details, 0), 1e-6)
