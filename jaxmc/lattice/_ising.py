"""The Ising model on a grid.

A sweep updates the colours of a checkerboard in turn. Flipping a spin raises the energy by twice
|coupling| × its satisfied bonds less its broken ones, plus twice the spin times its field. The flip
is made if that rise is below a random budget, whose law is that of the heat bath (Glauber, 1963) or
of Metropolis et al. (1953).

A spin changes only on its own turn, so all but the count of its bonds is known before the sweep.
That part is turned into one small integer for each site, its *limit*. The passes over the colours
then only add and compare bytes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.byte_pairs import pack_byte_pairs, unpack_byte_pairs
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, POSITIVE, as_shape, check_size, require
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers, Shape, ShapeLike
from jaxmc.lattice._model import SpinModel

_MOST_SITES = 2**31 - 1  # they are numbered in an int32
# Metropolis always flips a spin that costs nothing to flip, and whole colour classes that do so
# in step can cycle for ever. Passing over a few sites breaks those cycles. The share is a choice.
_SHARE_TRIED = 0.9


class _SweepLayout(NamedTuple):
    """The axes of a sweep's arrays: [copy, *sites], with the chains either before or after."""

    shape: Shape
    chains_last: bool

    @property
    def chain_axis(self) -> int:
        return -1 if self.chains_last else 0

    @property
    def site_axes(self) -> range:
        first = 1 if self.chains_last else 2
        return range(first, first + len(self.shape))

    def to_grid(self, x: Any) -> Array:
        """From anything that broadcasts against [copy, site, chain]."""
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), (1, 1, 1)))
        sites = self.shape if x.shape[1] > 1 else (1,) * len(self.shape)
        return jnp.moveaxis(x.reshape(len(x), *sites, -1), -1, self.chain_axis)

    def site_addresses(self, stream: Bits, grid_shape: Shape) -> Bits:
        """An address in each chain's stream for every element of a grid."""
        if self.chains_last:
            return stream.elements(grid_shape[:-1], leading=True)
        return stream.elements(grid_shape[1:])


class Ising(SpinModel):
    """Spins of ±1 on a grid of one to three axes, with density ∝ exp(-energy / temperature).

        energy = -coupling × Σ sᵢ sⱼ over neighbouring pairs - Σ fieldᵢ sᵢ

    A negative `coupling` is an antiferromagnet. `field` is a number or has a value for each site.
    `periodic` joins opposite edges. An array of temperatures makes an independent grid for each.

    Args:
        shape: the number of sites along each axis.
        temperature: a positive number, or an array of them.
        coupling: the strength with which neighbours align.
        field: the external field.
        periodic: whether opposite edges are neighbours.

    >>> model = mc.lattice.Ising((16, 16), temperature=[1.5, 5.0])
    >>> order = lambda spins: abs(model.magnetization(spins))
    >>> start, kernel = jnp.ones((2, 16, 16), int), mc.lattice.Sweep()
    >>> chains = mc.mcmc.sample(key, model.log_density, start, kernel=kernel, keep=order)
    >>> print(chains.draws.mean((0, 1)).round(1))
    [1.  0.1]
    """

    coupling: Array
    field: Array
    periodic: bool
    _static = ("periodic",)

    @allow_transfers_and_infs()
    def __init__(
        self,
        shape: ShapeLike,
        temperature: Numbers = 1.0,
        *,
        coupling: Numbers = 1.0,
        field: Numbers = 0.0,
        periodic: bool = True,
    ) -> None:
        if not isinstance(periodic, bool):
            raise TypeError(f"`periodic` must be True or False; got {periodic!r}.")
        self.periodic = periodic
        self.shape = as_shape(shape)
        is_grid = 1 <= len(self.shape) <= 3 and min(self.shape) >= 2
        require(is_grid, "shape", self.shape, "one to three lengths, each at least 2")
        check_size("The size of `shape`", math.prod(self.shape), _MOST_SITES, "Use a smaller grid.")
        self.temperature = jnp.asarray(POSITIVE.checked("temperature", temperature))

        self.coupling = jnp.asarray(FINITE.checked("coupling", coupling))
        if self.coupling.ndim:
            raise ValueError(
                f"`coupling` must be one number; got shape {self.coupling.shape}. For a coupling "
                "on each edge, use `mc.lattice.MarkovRandomField`."
            )
        self.field = jnp.asarray(FINITE.checked("field", field))
        if self.field.shape not in ((), self.shape):
            raise ValueError(
                f"`field` must be one number, or have the shape {self.shape}; got "
                f"{self.field.shape}."
            )

    @property
    def _states(self) -> range:
        return range(-1, 2, 2)

    @property
    def _is_mapped(self) -> bool:
        return self.coupling.ndim > 0

    @property
    def _valid(self) -> Array:
        return super()._valid & FINITE.holds(self.coupling) & FINITE.holds(self.field).all()

    def _energy(self, states: Array) -> Array:
        spins = states.astype(jnp.int8)
        # Each site counts only the bonds ahead of it, so that each bond is counted once.
        ahead = sum(self._neighbours(spins, axis, 1) for axis in self._site_axes)
        terms = self.coupling * (spins * ahead) + self.field * spins
        return -jnp.sum(self._nan_unless_states(terms, states), self._site_axes)

    def _magnetization(self, states: Array) -> Array:
        return jnp.mean(self._nan_unless_states(states.astype(float), states), self._site_axes)

    def _neighbours(self, spins: Array, axis: int, offset: int) -> Array:
        """The spins `offset` places along `axis`, with 0 beyond an open edge."""
        if self.periodic:
            return jnp.roll(spins, -offset, axis)
        padding = [(0, 0, 0)] * spins.ndim
        padding[axis] = (-offset, offset, 0)  # a negative width cuts
        return lax.pad(spins, jnp.int8(0), padding)

    def _sweep(self, stream: Bits, states: Array, beta: Array, move: str) -> Array:
        # XLA vectorises the last axis alone, so the longer of the chains and the rows goes there.
        layout = _SweepLayout(shape=self.shape, chains_last=states.shape[-1] >= self.shape[-1])
        spins = layout.to_grid(states.astype(jnp.int8))
        packed_limits = self._draw_packed_limits(stream, layout, spins, layout.to_grid(beta), move)
        colours = self._colours()
        site_colours = layout.to_grid(colours.reshape(-1, 1))
        coupling_sign = jnp.int8(jnp.where(self.coupling < 0, -1, 1))

        def update_colour(colour: Array, spins: Array) -> Array:
            limits = unpack_byte_pairs(
                packed_limits, axis=layout.site_axes[0], length=self.shape[0], turn=colour
            )
            around = sum(
                self._neighbours(spins, axis, offset)
                for axis in layout.site_axes
                for offset in (1, -1)
            )
            net_satisfied = coupling_sign * spins * around
            flips = (net_satisfied < limits) & (site_colours == jnp.int8(colour))
            return jnp.where(flips, -spins, spins)

        # Unrolled, XLA would fuse the cipher into each colour's pass and run it many times.
        spins = loops.fori_loop(0, int(colours.max()) + 1, update_colour, spins)
        spins = jnp.moveaxis(spins, layout.chain_axis, -1)
        return spins.reshape(states.shape).astype(states.dtype)

    def _draw_packed_limits(
        self, stream: Bits, layout: _SweepLayout, spins: Array, beta: Array, move: str
    ) -> Array:
        """The limits, from one call of the cipher for each two sites that are half a grid apart."""
        field_terms = layout.to_grid(self.field.reshape(-1, 1)) * spins
        axis = layout.site_axes[0]
        padding = [(0, 0)] * spins.ndim
        padding[axis] = (0, self.shape[0] % 2)
        first_half, second_half = jnp.split(jnp.pad(field_terms, padding), 2, axis)

        # The two sites read the cipher's words in opposite orders, so each has 64 bits.
        high, low = layout.site_addresses(stream, first_half.shape).words()
        first = self._limits(Uniforms.from_words(high, low, beta.dtype), first_half, beta, move)
        second = self._limits(Uniforms.from_words(low, high, beta.dtype), second_half, beta, move)
        return pack_byte_pairs(first, second)

    def _limits(self, u: Uniforms, field_terms: Array, beta: Array, move: str) -> Array:
        """A spin flips if the number of its satisfied bonds, less the others, is below its limit.

        `field_terms` holds each spin times its field.
        """
        # The greatest rise in energy / temperature that the move accepts.
        if move == "heat-bath":
            budget = jnp.log(u.upper / u.lower)
        else:
            budget = math.log(_SHARE_TRIED) - jnp.log(u.lower)
            budget = jnp.where(budget > 0, budget, -jnp.inf)  # the sites that are passed over
        left_for_bonds = budget * (0.5 / beta) - field_terms
        limits = jnp.ceil(left_for_bonds * (1 / jnp.abs(self.coupling)))
        beyond_any_count = 2 * len(self.shape) + 1
        return jnp.clip(limits, -beyond_any_count, beyond_any_count).astype(np.int32)

    def _colours(self) -> np.ndarray:
        """A checkerboard, with a third colour where an odd axis wraps round."""
        count = 2
        along_axes = []
        for length in self.shape:
            line = np.arange(length) % 2
            if self.periodic and length % 2 == 1:
                line[-1] = 2  # or it would match its neighbour across the edge
                count = 3
            along_axes.append(line)
        # Neighbours differ in one term of this sum, and by less than `count`.
        total = np.sum(np.meshgrid(*along_axes, indexing="ij"), axis=0, dtype=np.int8)
        return np.asarray(total % count)
