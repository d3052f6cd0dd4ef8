"""A target density beside its proposal, and whether the proposal misses part of it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import cached
from jaxmc._tracing.functions import as_program, evaluate_number
from jaxmc.distributions import Distribution, as_distribution, total_log_prob

_PROBES = 128
_NEGLIGIBLE = 14.0  # a density below a millionth of the peak is not missed

_MISSED = (
    "The proposal misses part of the target: `log_density` is finite where the proposal never "
    "draws. Widen the proposal, or return -inf outside the target's support, as in "
    "`jnp.where(x > 0, ..., -jnp.inf)`. Check also that it is a log density, and not a density."
)


class Ratio(NamedTuple):
    """The log of target over proposal, and the size of the two terms that it was taken from."""

    value: Array
    size: Array

    def rounding(self, units: float) -> Array:
        return units * np.finfo(self.value.dtype).eps * jnp.where(self.size < np.inf, self.size, 0)


class Envelope(NamedTuple):
    """A target with its proposal. The methods take draws along a leading axis."""

    target: Function  # the log density of one draw
    proposal: Distribution

    @classmethod
    def checked(cls, log_density: Function, proposal: Any, args: Any) -> Self:
        check_callable("log_density", log_density)
        law = as_distribution("proposal", proposal)
        return cls(of_one_draw("log_density", log_density, draw_type(law), args), law)

    @property
    def size(self) -> int:
        """The elements in one draw."""
        return Elements.of(draw_type(self.proposal)).size

    def log_density(self, draws: Tree) -> Array:
        return jax.vmap(self.target)(draws)

    def log_proposal(self, draws: Tree) -> Array:
        return total_log_prob(self.proposal, draws)

    def ratio(self, draws: Tree) -> Ratio:
        """It has no derivative, and is -inf where the target is zero."""
        return ratio_of(self.log_density(draws), self.log_proposal(draws))


@cached
def draw_type(law: Distribution) -> Tree:
    return jax.tree.map(jax.typeof, law._draw_at(Bits.fixed()))


def of_one_draw(
    name: str, function: Function, x: Tree, args: Any = (), check: Any = evaluate_number
) -> Function:
    """The user's function as a program, so that a repeated call traces nothing else."""
    check_callable(name, function)
    args = as_args(args)
    if jax.sharding.get_abstract_mesh().manual_axes:  # what a draw varies over is not yet known
        return lambda x: check(name, function, x, args)
    return as_program(check, name, function, x, args)


def ratio_of(log_density: Array, log_proposal: Array) -> Ratio:
    log_density, log_proposal = lax.stop_gradient((log_density, log_proposal))
    value = jnp.where(log_density == -np.inf, -np.inf, log_density - log_proposal)
    return Ratio(value, 1 + jnp.abs(log_density) + jnp.abs(log_proposal))


def draws_at(draws: Tree, index: Any) -> Tree:
    """The draws at `index` on the leading axis. An index past the end gives the last."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip"), draws)


class Space(NamedTuple):
    """A proposal's draws as the rows of one float matrix, whatever their structure and types."""

    rows: Array
    centre: Array
    spread: Array
    low: Array
    high: Array
    elements: Elements

    @classmethod
    def of(cls, proposal: Distribution, n: int) -> Self:
        draws = lax.stop_gradient(proposal._draw_at(Bits.fixed().first((n,))))
        elements = Elements.of(draws, before=1)
        rows = ravel(draws, elements.dtype, before=1)

        def limits(end: Tree) -> Array:
            ends = jax.tree.leaves(jax.tree.broadcast(end, draws))
            return ravel(list(map(jnp.full, elements.shapes, ends)), rows.dtype)

        # The mean of a few draws is in the support's affine hull, and near a heavy tail's bulk.
        centre = rows[:8].mean(0)
        spread = jnp.maximum(jnp.abs(rows[:8] - centre).mean(0), ~elements.are(jnp.floating))
        low, high = map(limits, proposal.support)
        return cls(rows, centre, spread, low, high, elements)

    @property
    def whole(self) -> np.ndarray:
        """Which columns are integers or booleans."""
        return ~self.elements.are(jnp.floating)

    def stretched(self, factors: Any) -> Array:
        """The first draws, each moved from the centre by its factor."""
        offsets = self.rows[: len(factors)] - self.centre
        return self.rounded(self.centre + jnp.asarray(factors, offsets.dtype)[:, None] * offsets)

    def rounded(self, rows: Array, dither: Any = 0.5) -> Array:
        return jnp.where(self.whole, jnp.floor(rows + dither), rows) if self.whole.any() else rows

    def confined(self, rows: Array) -> Array:
        """`rows` within the support. A row at one of its ends moves with that end."""
        return jnp.where(rows <= self.low, self.low, jnp.where(rows >= self.high, self.high, rows))


def missed(log_target: Array, log_proposal: Any, peak: Any = None) -> Array:
    """Which probes lie where the proposal never draws, though the target is not negligible.

    That is beside the log density `peak`: by default the highest at a probe that it does reach.
    """
    outside, finite = log_proposal == -np.inf, jnp.isfinite(log_target)
    if peak is None:
        peak = jnp.max(log_target, where=finite & ~outside, initial=-np.inf)
    return outside & finite & (log_target > peak - _NEGLIGIBLE)


def coverage_check(target: Function, proposal: Distribution, space: Space | None = None) -> Check:
    """Whether no probe around and beyond the proposal's draws is `missed`."""
    space = space or Space.of(proposal, _PROBES)
    turn = np.arange(_PROBES)
    factors = np.where(turn % 4 == 0, 1, (-1) ** (turn // 4) * 2 ** (4 * turn / _PROBES))
    rows = space.stretched(factors)

    # Every other probe stops just outside the support. Two values have no outside.
    ends = jnp.stack([space.low, space.high])
    step = 1e-4 * space.spread + 4 * np.finfo(rows.dtype).eps * jnp.nan_to_num(jnp.abs(ends))
    step = jnp.where(space.whole, space.high - space.low > 1, step)
    nearby = jnp.clip(rows, space.low - step[0], space.high + step[1])
    rows = lax.stop_gradient(jnp.where((turn % 2 == 1)[:, None] | space.whole, nearby, rows))

    draws = space.elements.restore(rows)
    log_density = jax.vmap(target)(draws)
    lost = missed(log_density, total_log_prob(proposal, draws))
    if space.whole.any():
        # A target that is a table look-up gives its last entry one step past either end.
        beyond = space.whole & ((rows < space.low) | (rows > space.high))
        last = jnp.where(beyond & (space.high < np.inf), space.high, space.confined(rows))
        rounding = 16 * np.finfo(log_density.dtype).eps * (1 + jnp.abs(log_density))
        at_last = jax.vmap(target)(space.elements.restore(last))
        looked_up = jnp.abs(at_last - log_density) <= rounding
        lost &= ~((beyond & (space.high < np.inf)).any(1) & looked_up)
    return Check(~lost.any(), _MISSED)
