"""Walker's alias table, from which a draw takes the same time for any number of classes.

There is one equally likely cell for each class. A light class, whose weight is below the mean,
fills only part of its cell, and a heavy class, its alias, fills the rest. Walker, "An efficient
method for generating discrete random variables with general distributions" (1977).

The usual construction sweeps through the classes in order. The current heavy class tops up light
ones until it is overdrawn, and is then itself topped up by the next heavy one. Here that sweep is
read off two running sums, with no sequential loop, as in Hübschle-Schneider and Sanders, "Parallel
weighted random sampling" (2019).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.compaction import repair
from jaxmc._backend.hardware import hardware
from jaxmc._backend.lookups import take
from jaxmc._core.bits import Bits, unit_interval
from jaxmc._core.types import known_size
from jaxmc._numerics.wide import Wide
from jaxmc._variates.weights import rescale_weights

_IN_STAGES_FROM = 2**16  # a choice: for fewer draws, the stages would not repay their compilation


class AliasTable(NamedTuple):
    """The cells of the classes, along the last axis.

    `cut` is the smaller of a cell's two shares, so that a float resolves it. That share comes
    first in the cell, and `cut` is negative if it is the alias's.
    """

    cut: Array
    alias: Array

    @classmethod
    def from_weights(cls, weights: Array) -> Self:
        """The table for unnormalised weights along the last axis."""
        build = jnp.vectorize(_build, signature="(k)->(k),(k)")
        cut, alias = build(rescale_weights(lax.stop_gradient(weights)))
        return cls(cut=cut, alias=alias)

    def draw(self, bits: Bits) -> Array:
        """A class at each address. The table's batch broadcasts against `bits`."""
        if self._worth_stages(bits):
            return self._draw_in_stages(bits)
        return self._draw_directly(bits)

    def _draw_directly(self, bits: Bits) -> Array:
        cell, position = self._locate(*bits.words())
        drawn, _ = self._choose(cell, self._as_integer(position))
        return drawn

    def _locate(self, high: Array, low: Array) -> tuple[Array, Wide]:
        """The cell for two random words, and the position within it as a fraction of 64 bits."""
        cell, position = Wide(high=high, low=low).times(jnp.uint32(self.cut.shape[-1]))
        return cell.astype(np.int32), position

    def _as_integer(self, position: Wide) -> Array:
        """The bits of a position's float. Positive floats are in the same order as their bits."""
        return unit_interval(*position, self.cut.dtype).view(f"i{self.cut.dtype.itemsize}")

    def _choose(self, cell: Array, position: Array) -> tuple[Array, Array]:
        """The class at a position in its cell, and the margin that decided it.

        Less its sign bit, the margin counts the floats that lie between the position and the cut.
        """
        # This is negative past a positive cut, and short of a negative one, whose sign bit the
        # subtraction then leaves set. With `cut` read only once, XLA makes a single pass.
        margin = take(self.cut, cell).view(position.dtype) - position - 1
        return jnp.where(margin < 0, take(self.alias, cell), cell), margin

    def _worth_stages(self, bits: Bits) -> bool:
        """On an accelerator, the stages would add a pass and a wait for no gain."""
        is_long = self.cut.ndim == 1 and known_size(bits.shape) >= _IN_STAGES_FROM
        return is_long and not hardware().waits_for_host

    def _draw_in_stages(self, bits: Bits) -> Array:
        """The same draws, with the cipher in a kernel of its own.

        Beside a table lookup, a CPU does not vectorise the cipher. A kernel writes only one word,
        so the few draws that also depend on the other are made again. Without this, draws from
        1,000 classes take 1.7 times as long on JAX 0.10, and the same time on JAX 0.12.
        """
        high = fusion.materialize(lambda: bits.words()[0])
        drawn = fusion.materialize(lambda: self._from_high_word(high))
        return repair(drawn, drawn < 0, self._draw_directly, bits)

    def _from_high_word(self, high: Array) -> Array:
        """The class for the high word alone, or -1 if the low word could change it."""
        zero = jnp.uint32(0)
        cell, least_position = self._locate(high, zero)
        least = self._as_integer(least_position)
        drawn, margin = self._choose(cell, least)

        # The low word moves the position on, by less than `classes` units of its high word.
        classes = jnp.uint32(self.cut.shape[-1])
        most_position = Wide(high=least_position.high + classes, low=~zero)
        reach = self._as_integer(most_position) - least
        may_leave_cell = most_position.high < classes  # it wrapped around
        may_cross_cut = margin & np.iinfo(margin.dtype).max < reach
        return jnp.where(may_leave_cell | may_cross_cut, -1, drawn)


@jax.jit
def _build(weights: Array) -> tuple[Array, Array]:
    """`cut` and `alias` for one row of weights. All amounts are in units of a cell."""
    dtype = weights.dtype
    mean = weights.mean()
    surplus = weights - mean
    surplus = (surplus - surplus.mean()) / mean  # a second pass takes out the mean's rounding
    deficit = jnp.maximum(-surplus, 0)
    excess = jnp.maximum(surplus, 0)

    # What the light classes up to each one have taken, and what the heavy ones have to give.
    taken, offered = _balanced_running_sums(deficit, excess)
    taken_before = _shift_right(taken)
    is_heavy = _shift_right(offered).below(offered)

    # A light class is topped up when the sweep has given out what the earlier light ones took. A
    # heavy one is topped up when its own offer is spent. The alias is the heavy class then in use.
    given_out = Wide(
        high=jnp.where(is_heavy, offered.high, taken_before.high),
        low=jnp.where(is_heavy, offered.low, taken_before.low),
    )
    # After the last offer only rounding errors are left to fill, and the heaviest class gets them.
    has_giver = given_out.below(offered.last())
    alias = jnp.where(has_giver, offered.first_above(given_out), weights.argmax())

    overdraft = _overdraft(taken, offered, dtype)
    own_share = jnp.where(is_heavy, jnp.maximum(1 - overdraft, 0), weights / mean)
    # The alias's share is kept above 0, so that a cut for it is negative.
    alias_share = jnp.maximum(jnp.where(is_heavy, overdraft, deficit), np.finfo(dtype).tiny)
    return jnp.where(own_share < 0.5, own_share, -alias_share), alias.astype(np.int32)


def _shift_right(sums: Wide) -> Wide:
    """Running sums without each class's own term."""
    zero = jnp.zeros(1, sums.low.dtype)
    return jax.tree.map(lambda word: jnp.concatenate([zero, word[:-1]]), sums)


def _overdraft(taken: Wide, offered: Wide, dtype: np.dtype) -> Array:
    """What each heavy class gives beyond its excess, to top up its last light one in full."""
    zero = jnp.zeros(1, taken.low.dtype)
    just_below_offered = offered.minus(Wide(high=zero, low=zero + 1))
    given = taken.take(taken.first_above(just_below_offered))
    return jnp.where(offered.below(given), given.minus(offered).floats(dtype), 0)


def _balanced_running_sums(deficit: Array, excess: Array) -> tuple[Wide, Wide]:
    """The running sums of both in fixed point, with the smaller total stretched to the larger.

    Rounding leaves the totals a little apart, and the last class would otherwise bear all of that.
    """
    word = np.dtype(f"u{deficit.dtype.itemsize}")
    sides = jnp.stack([deficit, excess])
    sums = Wide.from_floats(sides, word).running_sum()

    total = sums.last()
    other_total = Wide(high=total.high[::-1], low=total.low[::-1])
    shortfall = other_total.minus(total).floats(sides.dtype) / total.floats(sides.dtype)
    stretch = jnp.where(total.below(other_total) & (shortfall < np.inf), shortfall, 0)
    sums = sums.plus(Wide.from_floats(sides * stretch[:, None], word).running_sum())
    return Wide(high=sums.high[0], low=sums.low[0]), Wide(high=sums.high[1], low=sums.low[1])
