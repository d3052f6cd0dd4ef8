"""The space in which a proposal draws, as vectors, so that a search can move about in it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc.distributions import Distribution, draw_at

# A choice. The mean of a few draws lies in the support's affine hull, as a median by coordinates
# need not, and near the bulk of a heavy-tailed law, as the mean of many need not.
_CENTRE_DRAWS = 8


class SampleSpace(NamedTuple):
    """Some draws of a proposal, with its centre, its spread and the ends of its support.

    A point is a row of floats, whatever the structure and the types of a draw.
    """

    rows: Array  # [draw, element]
    centre: Array
    spread: Array
    low: Array
    high: Array
    elements: Elements

    @classmethod
    def of(cls, proposal: Distribution, n: int) -> Self:
        """From `n` draws. They take no key, so what a search finds depends on the problem alone."""
        draws = lax.stop_gradient(draw_at(proposal, Bits.fixed().first((n,))))
        elements = Elements.of(draws, before=1)
        rows = ravel(draws, elements.dtype, before=1)

        def as_row(end: Tree) -> Array:
            leaves = jax.tree.leaves(jax.tree.broadcast(end, draws))
            return ravel(list(map(jnp.full, elements.shapes, leaves)), rows.dtype)

        centre = rows[:_CENTRE_DRAWS].mean(0)
        deviation = jnp.abs(rows[:_CENTRE_DRAWS] - centre).mean(0)
        # A few draws of an integer may all be equal, but its least step is 1.
        least_spread = np.where(elements.are(jnp.floating), 0, 1).astype(rows.dtype)
        low, high = proposal.support
        return cls(
            rows=rows,
            centre=centre,
            spread=jnp.maximum(deviation, least_spread),
            low=as_row(low),
            high=as_row(high),
            elements=elements,
        )

    @property
    def is_discrete(self) -> np.ndarray:
        """Which elements are integers or booleans."""
        return ~self.elements.are(jnp.floating)

    def as_draws(self, rows: Array) -> Tree:
        return self.elements.restore(rows)

    def stretch(self, factors: np.ndarray) -> Array:
        """The first draws, each with its distance from the centre multiplied by its factor."""
        offsets = self.rows[: len(factors)] - self.centre
        return self.round(self.centre + jnp.asarray(factors, offsets.dtype)[:, None] * offsets)

    def round(self, rows: Array, dither: Array | float = 0.5) -> Array:
        """`rows` with the discrete elements made whole: the floor, after `dither` is added."""
        if not self.is_discrete.any():
            return rows
        return jnp.where(self.is_discrete, jnp.floor(rows + dither), rows)

    def clip(self, rows: Array) -> Array:
        """`rows` within the support.

        A row at an end has that end's whole derivative, where `jnp.clip` would give it half.
        """
        capped = jnp.where(rows >= self.high, self.high, rows)
        return jnp.where(rows <= self.low, self.low, capped)
