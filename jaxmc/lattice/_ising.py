"""The Ising model on a grid."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, POSITIVE, as_shape, require
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers, ShapeLike
from jaxmc.lattice._model import SpinModel

# Metropolis always flips a spin that costs nothing to flip, and whole colour classes that do so
# in step can cycle for ever. Passing over a few sites breaks those cycles.
_SHARE_TRIED = 0.9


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
        self.shape, self.periodic = as_shape(shape), periodic
        sound = 1 <= len(self.shape) <= 3 and min(self.shape) >= 2
        require(sound, "shape", self.shape, "one to three lengths, each at least 2")
        require(math.prod(self.shape) < 2**31, "shape", self.shape, "of fewer than 2^31 sites")
        self.temperature = jnp.asarray(POSITIVE.checked("temperature", temperature))
        couplings, fields = FINITE.checked("coupling", coupling), FINITE.checked("field", field)
        if couplings.ndim:
            raise ValueError(
                f"`coupling` must be one number; got shape {couplings.shape}. For a coupling on "
                "each edge, use `mc.lattice.MarkovRandomField`."
            )
        if fields.shape not in ((), self.shape):
            raise ValueError(
                f"`field` must be one number, or have the shape {self.shape}; got {fields.shape}."
            )
        self.coupling, self.field = jnp.asarray(couplings), jnp.asarray(fields)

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
        spins, axes = states.astype(jnp.int8), self._site_axes
        ahead = sum(self._shifted(spins, axis, 1) for axis in axes)
        terms = self.coupling * (spins * ahead) + self.field * spins
        return -jnp.sum(self._or_nan(terms, states), axes)

    def _magnetization(self, states: Array) -> Array:
        return jnp.mean(self._or_nan(states.astype(float), states), self._site_axes)

    def _shifted(self, spins: Array, axis: int, by: int) -> Array:
        """The spins `by` places along `axis`, with 0 beyond an open edge."""
        if self.periodic:
            return jnp.roll(spins, -by, axis)
        padding = [(0, 0, 0)] * spins.ndim
        padding[axis] = (-by, by, 0)
        return lax.pad(spins, jnp.int8(0), padding)

    def _sweep(self, bits: Bits, states: Array, coldness: Array, move: str) -> Array:
        # XLA vectorises the last axis alone, so the longer of the chains and the rows goes there.
        chain_axis = -1 if states.shape[-1] >= self.shape[-1] else 0
        axes = [axis + chain_axis for axis in self._site_axes]

        def as_grid(x: Any) -> Array:
            x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), (1, 1, 1)))
            sites = self.shape if x.shape[1] > 1 else (1,) * len(axes)
            return jnp.moveaxis(x.reshape(len(x), *sites, -1), -1, chain_axis)

        spins, colours = as_grid(states.astype(jnp.int8)), self._colours()
        aligned = as_grid(self.field.reshape(-1, 1)) * spins
        halved = axes[0] % spins.ndim
        packed = self._packed_limits(bits, aligned, as_grid(coldness), move, halved, chain_axis)
        turns, sign = as_grid(colours.reshape(-1, 1)), jnp.int8(jnp.where(self.coupling < 0, -1, 1))

        def update(colour: Array, spins: Array) -> Array:
            around = sum(self._shifted(spins, axis, by) for axis in axes for by in (1, -1))
            # Unpacked here, by an amount that XLA cannot foresee, so that it is stored packed.
            limit = _unpacked(packed, halved, self.shape[0], jnp.minimum(colour, 0))
            flips = (sign * spins * around < limit) & (turns == jnp.int8(colour))
            return jnp.where(flips, -spins, spins)

        # Unrolled, XLA would fuse the cipher into each colour's pass and run it many times.
        spins = loops.fori_loop(0, int(colours.max()) + 1, update, spins)
        return jnp.moveaxis(spins, chain_axis, -1).reshape(states.shape).astype(states.dtype)

    def _packed_limits(
        self, bits: Bits, aligned: Array, coldness: Array, move: str, axis: int, chain_axis: int
    ) -> Array:
        """`_limits` from one call of the cipher for two sites, half of `axis` apart.

        They read its two words in opposite orders, so each has a uniform of 64 bits.
        """
        length = aligned.shape[axis]
        half = -(-length // 2)
        padding = [(0, 2 * half - length if i == axis else 0) for i in range(aligned.ndim)]
        halves = jnp.split(jnp.pad(aligned, padding), 2, axis)
        sites = halves[0].shape[:-1] if chain_axis else halves[0].shape[1:]
        high, low = bits.elements(sites, leading=bool(chain_axis)).words()
        first, second = (
            self._limits(Uniforms.from_words(*words, coldness.dtype), part, coldness, move)
            for words, part in zip([(high, low), (low, high)], halves, strict=True)
        )
        # As one array, since XLA would run the cipher again for a second.
        return (first & 0xFF | second << 8).astype(jnp.int16)

    def _limits(self, u: Uniforms, aligned: Array, coldness: Array, move: str) -> Array:
        """A spin flips if the number of its satisfied bonds, less the others, is below its limit.

        It changes only on its own turn, so all else in the test is known before the sweep.
        `aligned` is each spin times its field.
        """
        # The greatest rise in energy / temperature that the move accepts.
        if move == "heat-bath":
            budget = jnp.log(u.upper / u.lower)
        else:
            budget = math.log(_SHARE_TRIED) - jnp.log(u.lower)
            budget = jnp.where(budget > 0, budget, -jnp.inf)
        room = budget * (0.5 / coldness) - aligned
        most = 2 * len(self.shape) + 1
        return jnp.clip(jnp.ceil(room * (1 / jnp.abs(self.coupling))), -most, most).astype(np.int32)

    def _colours(self) -> np.ndarray:
        """A checkerboard, with a third colour where an odd axis wraps round."""
        along = [np.arange(length) % 2 for length in self.shape]
        odd = [axis for axis in along if self.periodic and len(axis) % 2]
        for axis in odd:
            axis[-1] = 2
        total = np.sum(np.meshgrid(*along, indexing="ij"), axis=0, dtype=np.int8)
        return np.asarray(total % (3 if odd else 2))


def _unpacked(packed: Array, axis: int, length: int, zero: Array) -> Array:
    """The low bytes and then the high bytes, along `axis`."""
    shifts = (np.array([0, 8]).reshape(2, *[1] * (packed.ndim - axis)) + zero).astype(np.int16)
    halves = (jnp.expand_dims(packed, axis) >> shifts).astype(jnp.int8)
    return lax.slice_in_dim(lax.collapse(halves, axis, axis + 2), 0, length, axis=axis)
