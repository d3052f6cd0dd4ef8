"""Points around and beyond a proposal's draws, and whether the target has mass that it misses."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc.distributions import Distribution
from jaxmc.sampling._target import Envelope

_PROBES = 128
_NEGLIGIBLE = 14.0  # a density below a millionth of the peak is not missed

MISSED = (
    "The proposal misses part of the target: `log_density` is finite where the proposal never "
    "draws. Widen the proposal, or return -inf outside the target's support, as in "
    "`jnp.where(x > 0, ..., -jnp.inf)`. Check also that it is a log density, and not a density."
)


class Space(NamedTuple):
    """A proposal's draws as the rows of one float matrix, whatever their structure and types."""

    rows: Array
    centre: Array
    spread: Array
    low: Array
    high: Array
    whole: np.ndarray  # which columns are integers or booleans
    unflatten: Callable[[Array], Tree]

    @classmethod
    def of(cls, proposal: Distribution, n: int) -> Self:
        draws = lax.stop_gradient(proposal._draw_at(Bits.fixed().first((n,))))
        leaves, structure = jax.tree.leaves(draws), jax.tree.structure(draws)
        floats = [x for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)]
        dtype = jnp.result_type(np.float32, *floats) if floats else jnp.result_type(float)
        widths = [x.size // n for x in leaves]
        whole = np.repeat([not jnp.issubdtype(x.dtype, jnp.floating) for x in leaves], widths)

        def unflatten(rows: Array) -> Tree:
            parts = jnp.split(rows, np.cumsum(widths)[:-1], axis=1)
            return jax.tree.unflatten(
                structure,
                [
                    part.reshape(len(rows), *x.shape[1:]).astype(x.dtype)
                    for part, x in zip(parts, leaves, strict=True)
                ],
            )

        def limits(end: Tree) -> Array:
            ends = jax.tree.leaves(jax.tree.broadcast(end, draws))
            pairs = zip(ends, leaves, strict=True)
            return jnp.concatenate([jnp.full(x.shape[1:], y, dtype).ravel() for y, x in pairs])

        rows = jnp.concatenate([x.reshape(n, -1).astype(dtype) for x in leaves], axis=1)
        # The mean of a few draws is in the support's affine hull, and near a heavy tail's bulk.
        centre = rows[:8].mean(0)
        spread = jnp.maximum(jnp.abs(rows[:8] - centre).mean(0), whole)
        low, high = map(limits, proposal._support)
        return cls(rows, centre, spread, low, high, whole, unflatten)

    def stretched(self, factors: Any) -> Array:
        """The first draws, each moved from the centre by its factor."""
        offsets = self.rows[: len(factors)] - self.centre
        return self.rounded(self.centre + jnp.asarray(factors, offsets.dtype)[:, None] * offsets)

    def rounded(self, rows: Array, dither: Any = 0.5) -> Array:
        return jnp.where(self.whole, jnp.floor(rows + dither), rows) if self.whole.any() else rows

    def confined(self, rows: Array) -> Array:
        """`rows` within the support. A row at one of its ends moves with that end."""
        return jnp.where(rows <= self.low, self.low, jnp.where(rows >= self.high, self.high, rows))


def coverage_check(envelope: Envelope, space: Space | None = None) -> Check:
    """Whether the target is negligible wherever the proposal is zero, as far as probes show."""
    space = space or Space.of(envelope.proposal, _PROBES)
    turn = np.arange(_PROBES)
    factors = np.where(turn % 4 == 0, 1, (-1) ** (turn // 4) * 2 ** (4 * turn / _PROBES))
    rows = space.stretched(factors)

    # Every other probe stops just outside the support. Two values have no outside.
    ends = jnp.stack([space.low, space.high])
    step = 1e-4 * space.spread + 4 * np.finfo(rows.dtype).eps * jnp.nan_to_num(jnp.abs(ends))
    step = jnp.where(space.whole, space.high - space.low > 1, step)
    nearby = jnp.clip(rows, space.low - step[0], space.high + step[1])
    rows = lax.stop_gradient(jnp.where((turn % 2 == 1)[:, None] | space.whole, nearby, rows))

    draws = space.unflatten(rows)
    log_density, outside = envelope.log_density(draws), envelope.log_proposal(draws) == -np.inf
    finite = jnp.isfinite(log_density)
    peak = jnp.max(log_density, where=finite & ~outside, initial=-np.inf)
    missed = outside & finite & (log_density > peak - _NEGLIGIBLE)
    if space.whole.any():
        # A target that is a table look-up gives its last entry one step past either end.
        beyond = space.whole & ((rows < space.low) | (rows > space.high))
        last = jnp.where(beyond & (space.high < np.inf), space.high, space.confined(rows))
        rounding = 16 * np.finfo(log_density.dtype).eps * (1 + jnp.abs(log_density))
        looked_up = jnp.abs(envelope.log_density(space.unflatten(last)) - log_density) <= rounding
        missed &= ~((beyond & (space.high < np.inf)).any(1) & looked_up)
    return Check(~missed.any(), MISSED)
