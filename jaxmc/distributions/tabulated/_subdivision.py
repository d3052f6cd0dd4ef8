"""Find where a density's mass lies, and cut its support into pieces that are accurate enough."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc.distributions.tabulated._pieces import Pieces, Precision, midpoint, nodes, spacing

LEAST_TAIL = 1e-30
_PEAKS = 32
_STEPS = 32  # of the scan, in each octave from 1e-8 to 1e8
_MOST_MASS = 1 / 128  # in one piece, so that a feature in the bulk meets some node
_MOST_ROUNDS = 400


class Subdivision(NamedTuple):
    """Pieces in order, then empty ones. Errors are shares of a piece's own mass."""

    edges: Array
    log_mass: Array
    inversion_error: Array
    mass_error: Array
    noise: Array  # the error that rounding alone would explain


def subdivide(
    log_density: Callable[[Array], Array], low: Array, high: Array, points: Array, size: int
) -> tuple[Subdivision, Array]:
    """At most `size` pieces, and the constant that was taken from their log masses.

    Each round halves the worst few pieces, so that all shapes are static.
    """
    precision, largest = Precision.of(low.dtype), np.finfo(low.dtype).max / 4
    low, high = jnp.maximum(low, -largest), jnp.minimum(high, largest)
    peaks, centre, shift = _survey(log_density, low, high, points)
    ladder = 16.0 ** np.arange(-7, 8)
    fixed = np.array([-largest, -precision.far, 0, precision.far, largest], low.dtype)
    around = centre + np.concatenate([-ladder, ladder]).astype(low.dtype)
    seeds = jnp.sort(jnp.clip(jnp.concatenate([fixed, around, peaks, points]), low, high))
    is_new = jnp.diff(seeds) > 0
    places = jnp.where(is_new, jnp.cumsum(is_new, dtype=np.int32), size + 1)
    edges = jnp.full(size + 1, high).at[0].set(low).at[places].set(seeds[1:], mode="drop")
    slots, batch = jnp.arange(size, dtype=np.int32), size // 64

    def halve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        turn, _, edges, facts = state
        count = jnp.sum(edges < high)
        urgency, chosen = lax.top_k(_urgency(Subdivision(edges, *facts)), batch)
        wanted = (urgency > 0) & (count + slots[:batch] < size)
        a, b = edges[chosen], edges[chosen + 1]
        middle = midpoint(a, b)[0]
        a, b = jnp.concatenate([a, middle]), jnp.concatenate([middle, b])

        # Each piece moves up by the number of halvings before it.
        def moved(index: Array) -> Array:
            return index + jnp.sum(wanted & (chosen < index[:, None]), 1, dtype=np.int32)

        first = jnp.where(wanted, moved(chosen), size + 1)
        every = jnp.arange(size + 1, dtype=np.int32)
        source = every - jnp.sum(first < every[:, None], 1, dtype=np.int32)
        halves = jnp.concatenate([first, first + 1])
        found = _assess(log_density, a, b, shift)
        return (
            turn + 1,
            wanted.any(),
            edges[source].at[first + 1].set(middle, mode="drop"),
            facts[:, source[:-1]].at[:, halves].set(found, mode="drop"),
        )

    # An infinite error marks a piece that has not been looked at yet.
    unseen = jnp.where(edges[:-1] < high, np.inf, 0).astype(low.dtype)
    nothing = jnp.zeros_like(unseen)
    facts = jnp.stack([nothing - np.inf, unseen, nothing, nothing])
    *_, edges, facts = loops.while_loop(
        lambda state: (state[0] < _MOST_ROUNDS) & state[1],
        halve,
        (jnp.int32(0), jnp.array(True), edges, facts),
    )
    return Subdivision(edges, *facts), shift


def _assess(log_density: Callable[[Array], Array], a: Array, b: Array, shift: Array) -> Array:
    """The fields of `Subdivision` but its edges, as rows."""
    pieces = Pieces.measure(a, b, log_density(nodes(a, b)), shift)
    inversion, mass = pieces.errors(a, b, log_density)
    gap = spacing(jnp.maximum(jnp.abs(a), jnp.abs(b))) / (b - a)
    noise = gap / 4 * pieces.smooth + np.finfo(a.dtype).eps * (2 + jnp.abs(pieces.peak) / 2)
    noise = jnp.where(midpoint(a, b)[1], jnp.minimum(noise, 0.25), 1)
    return jnp.stack([pieces.log_mass, jnp.minimum(inversion, 1e3), mass, noise])


def _urgency(found: Subdivision) -> Array:
    """Positive for the pieces to halve. Errors that the draws would show come first."""
    precision = Precision.of(found.edges.dtype)
    mass = jnp.exp(found.log_mass - jnp.nan_to_num(found.log_mass.max()))
    sums = jnp.cumsum(jnp.stack([mass, mass[::-1]]), 1)
    total = jnp.maximum(sums[0, -1], 1)
    mass, tail = mass / total, jnp.minimum(sums[0], sums[1, ::-1]) / total
    error = mass * (jnp.maximum(found.inversion_error, jnp.abs(found.mass_error)) - found.noise)
    coarse = jnp.maximum(
        error / jnp.clip(tail / 100, 1e-14, precision.tolerance),
        mass / _MOST_MASS * (found.noise < 1),
    )
    fine = jnp.where(tail > LEAST_TAIL / 100, error / precision.allowance(tail), 0)
    urgency = jnp.where(coarse > 1, 100 + jnp.log(coarse), jnp.log(jnp.maximum(fine, 1)))
    return jnp.where(found.inversion_error == np.inf, np.inf, urgency).astype(np.float32)


def _survey(
    log_density: Callable[[Array], Array], low: Array, high: Array, points: Array
) -> tuple[Array, Array, Array]:
    """The likeliest peaks, the highest of them, and the log density where most mass is.

    It scans outward from zero, and then from the highest peak, or from the highest of `points` if
    it saw none. Logarithms show a peak from far away, where the density itself has underflowed.
    """
    octaves = np.concatenate(
        [np.arange(-120, -27), np.arange(-27, 27, 1 / _STEPS), np.arange(27, 126)]
    )
    offsets = np.concatenate([-(2 ** octaves[::-1]), 2**octaves]).astype(low.dtype)
    fractions, each = np.linspace(0, 1, 17, dtype=low.dtype)[:, None], np.arange(_PEAKS)

    def height(x: Array) -> Array:
        value = log_density(x)
        return jnp.where(value < np.inf, value, -np.inf)

    def zoom(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, best, top = state
        x = left + (right - left) * fractions
        values = height(x)
        index = values.argmax(0)
        higher = values.max(0) > top
        best, step = jnp.where(higher, x[index, each], best), (right - left) / 16
        left, right = jnp.maximum(best - step, left), jnp.minimum(best + step, right)
        return left, right, best, jnp.maximum(values.max(0), top)

    def scan(centre: Array, unused: None) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.clip(centre + offsets, low + spacing(low), high - spacing(high))
        values = height(x)
        before, here, after = values[:-2], values[1:-1], values[2:]
        log_mass = here + jnp.log(x[2:] - x[:-2])
        # A peak between two nodes rises above them by less than their drop to the next.
        promise = jnp.minimum(here - jnp.minimum(before, after), 1e30) + log_mass
        promise = jnp.where((here > before) & (here >= after), promise, -np.inf)
        promise, index = lax.top_k(promise.astype(np.float32), _PEAKS)
        state: tuple[Array, ...] = (x[index], x[index + 2], x[index + 1], here[index])
        *_, peaks, tops = loops.fori_loop(0, np.finfo(x.dtype).nmant // 3, zoom, state)
        peaks = jnp.where(promise > -np.inf, peaks, fallback)
        highest = peaks[jnp.where(promise > -np.inf, tops, -np.inf).argmax()]
        return highest, (peaks, here[log_mass.argmax()])

    starts = jnp.clip(jnp.append(jnp.zeros(1, low.dtype), points), low, high)
    fallback = starts[height(starts).argmax()] if len(points) else starts[0]
    centre, (peaks, typical) = loops.scan(scan, starts[0], length=2)
    return peaks.ravel(), centre, jnp.where(typical[1] > -np.inf, typical[1], 0)
