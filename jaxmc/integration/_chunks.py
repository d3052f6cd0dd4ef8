"""How the draws of an estimate are cut into chunks, and which points each chunk holds.

A chunk's points depend on its number alone, so any device can compute any chunk.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms, mulhi
from jaxmc.qmc import MOST_POINTS, latin_at, scramble_seeds, sobol_block, stratified_at

METHODS = ("iid", "antithetic", "stratified", "lhs", "sobol")
_REPLICATES = 32  # fewer give an error bar that covers too seldom
_LARGEST_DESIGN = 2**24
_MOST_CHUNKS = 2**31 - 2**20
_MOST_IN_STEP = 32
FEW_DRAWS, _FEW_DRAWS_ELEMENTS = 128, 2**24


def fitting_chunk(
    n: int, largest_array: int, cost: int, *, stepped: bool, stops_early: bool
) -> int:
    """How many draws a chunk should hold, given the largest array and the cost of one."""
    device = hardware()
    if n <= FEW_DRAWS and n * largest_array <= _FEW_DRAWS_ELEMENTS and not stops_early:
        return 2 * power_below(n)  # as one chunk they are differentiated as ordinary code is
    draws = device.chunk_draws_between_reviews if stops_early else device.chunk_draws
    by_size, by_cost = device.chunk_elements / largest_array, device.chunk_operations / cost
    if stepped and device.uses_simd_loops:
        # A narrow chunk does not repay the kernels that each step starts.
        by_size = max(by_size, min(16 * by_size, 2**12))
        by_cost = max(by_cost, min(128 * by_cost, 2**15))
    return power_below(min(draws, by_size, by_cost))


class Chunks(NamedTuple):
    """Each replicate has `designs` independent point sets of `size`, cut into rows of `width`.

    A chunk is one row of every replicate. An antithetic pair counts as one point.
    """

    method: str
    replicates: int
    designs: int
    size: int
    width: int
    in_step: int = 1  # how many a device takes between two looks at the others
    stops_early: bool = False

    @classmethod
    def of(
        cls, method: str, n: int, chunk: int, *, stops_early: bool = False, cost: int = 1
    ) -> Self:
        """At most `n` evaluations, in chunks of about `chunk`, which is a power of two.

        Each evaluation takes `cost` operations.
        """
        if method in ("iid", "antithetic"):
            paired = method == "antithetic"
            size, width = max(n >> paired, 1), max(chunk >> paired, 1)
            # A power of two keeps a chunk from straddling a multiple of 2^32.
            chunks = cls(method, 1, 1, size, width if size > 2**32 else _balanced(size, width))
        elif method == "sobol":
            size = min(power_below(n // _REPLICATES), MOST_POINTS)
            replicates = n // size
            chunks = cls(method, replicates, 1, size, min(size, power_below(chunk // replicates)))
        else:
            choices = (r for r in range(_REPLICATES, 2 * _REPLICATES) if n % r == 0)
            replicates = min(next(choices, _REPLICATES), n)
            points, width = n // replicates, max(chunk // replicates, 1)
            # A design is of no use until it is whole, so a run that may stop takes small ones.
            designs = -(-points // (width if stops_early else _LARGEST_DESIGN))
            size = points // designs
            chunks = cls(method, replicates, designs, size, _balanced(size, width))
        if chunks.length > _MOST_CHUNKS:
            raise ValueError(
                f"`n` must be at most {_MOST_CHUNKS * chunks.draws:.1e} for this function; "
                f"got {n}. Average several runs with different keys."
            )
        in_step = 2 * hardware().chunk_operations // (cost * chunks.draws)
        return chunks._replace(in_step=min(max(in_step, 1), _MOST_IN_STEP), stops_early=stops_early)

    def aligned(self) -> Self:
        """The same draws, in rows that a CPU's threads share equally. The last is less full."""
        if self.method not in ("iid", "antithetic") or self.total <= FEW_DRAWS:
            return self
        return self._replace(width=fusion.padded_shape((self.width,))[0])

    @property
    def paired(self) -> bool:
        return self.method == "antithetic"

    @property
    def rows(self) -> int:
        return -(-self.size // self.width)

    @property
    def length(self) -> int:
        return self.designs * self.rows

    @property
    def draws(self) -> int:
        """The points in one chunk."""
        return self.replicates * self.width

    @property
    def total(self) -> int:
        return self.replicates * self.designs * self.size

    def fixed_turns(self, devices: int) -> int | None:
        """The chunks that each device takes in every step, or None if the run decides as it goes.

        An accelerator waits for the host at each turn of a loop whose length is not known. So it
        takes equal steps, and the last may reach past the end.
        """
        if self.stops_early or not hardware().waits_for_host:
            return None
        return _balanced(-(-self.length // devices), self.in_step)

    def live(self, index: Array) -> Array | None:
        """Which points of the chunk count. None if all points of all chunks do."""
        if self.size % self.width == 0:
            return None
        inside = lax.iota(np.int32, self.width) < self.size % self.width
        return jnp.tile(inside | (index % self.rows < self.rows - 1), self.replicates)

    def next_review(self, index: Array) -> Array:
        """The number of chunks, above `index`, at which a run may next stop."""
        power = jnp.int32(1) << jnp.maximum(31 - lax.clz(index), 0)
        spacing = power if self.method == "sobol" else jnp.maximum(power >> 3, 1)
        return index + jnp.minimum(spacing - index % spacing, self.length - index)

    def addresses(self, bits: Bits, index: Array) -> Bits:
        """The chunk's share of one stream of independent draws."""
        index, width = index.astype(np.uint32), jnp.uint32(self.width)
        return bits.at(index * width + lax.iota(np.uint32, self.width), mulhi(index, width))

    def uniforms(self, bits: Bits, index: Array, dimension: int, dtype: Any) -> Uniforms:
        """`[replicates, width, dimension]`, or `[2, width, dimension]` for mirrored halves."""
        if self.method == "iid":
            addresses = self.addresses(bits, index).elements((dimension,))
            return Uniforms(*(u[None] for u in addresses.uniforms(dtype)))
        if self.paired:
            words = self.addresses(bits, index).elements((dimension,)).words()
            flips = -lax.iota(np.uint32, 2)[:, None, None]  # a `stack` would not be vectorised
            return Uniforms.from_words(words[0] ^ flips, words[1] ^ flips, dtype)
        if self.method == "sobol":
            seeds = scramble_seeds(bits, self.replicates, dimension)
            return sobol_block(seeds, index, self.width, dtype)
        streams = bits.fork(index // self.rows).fork(jnp.arange(self.replicates)[:, None])
        position = index % self.rows * self.width + lax.iota(np.int32, self.width)
        position = jnp.minimum(position, self.size - 1).astype(np.uint32)[None]
        points = latin_at if self.method == "lhs" else stratified_at
        return points(streams, position, self.size, dimension, dtype)


def power_below(x: float) -> int:
    """The greatest power of two that is at most `x`, or 1."""
    return 1 << max(int(x).bit_length() - 1, 0)


def _balanced(size: int, width: int) -> int:
    """The narrowest rows that hold `size` in as few rows as `width` does."""
    return -(-size // -(-size // width))
