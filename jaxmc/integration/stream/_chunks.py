"""How the draws of an estimate are cut into chunks, and which points each chunk holds.

A chunk's points depend on its number alone, so any device can compute any chunk.

Independent draws, and antithetic pairs, are one long sequence that is cut into pieces. Evenly
spread points are not independent, so their error comes from some dozens of independent replicates.
A chunk then holds one piece of every replicate, so that all the replicates advance together.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms, mulhi
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.qmc import MOST_POINTS, latin_at, scramble_seeds, sobol_block, stratified_at

# The methods whose points form designs of any size, and the function that gives those points.
_DESIGNS = {"stratified": stratified_at, "lhs": latin_at}

METHODS = ("iid", "antithetic", *_DESIGNS, "sobol")
"""A new design needs only a row above. Any other method needs a case in `Chunks.plan` and in
`Chunks.uniforms`. Elsewhere, whatever is not named is taken to make evenly spread uniforms.
"""

FEW_DRAWS = 128
"""A choice: a run of at most so many draws, as in a training step, is compiled as plain code."""

_FEW_DRAWS_ELEMENTS = 2**24  # a choice: the most that such a run may hold in one array
_REPLICATES = 32  # a choice: fewer give an error bar that covers too seldom
_LARGEST_DESIGN = 2**24  # a choice: points, whose strata a float32 can still tell apart
_MOST_CHUNKS = 2**31 - 2**20  # they are counted in an int32, and the last step may overshoot
_MOST_PER_STEP = 32  # a choice: chunks that a device takes between two exchanges with the others
_REVIEWS_PER_DOUBLING_LOG2 = 3  # a choice: a run then goes at most an eighth too far

# A function with a loop starts kernels at each of its steps, which a narrow chunk does not repay.
# So on a CPU its chunk may pass the usual limits by these factors, up to so many draws. All four
# numbers are choices.
_LOOP_SIZE_FACTOR = 16
_LOOP_SIZE_DRAWS = 2**12
_LOOP_COST_FACTOR = 128
_LOOP_COST_DRAWS = 2**15


def chunk_size(info: IntegrandInfo, n: int, *, stops_early: bool) -> int:
    """How many of a run's `n` evaluations a chunk should hold, as a power of two."""
    is_small = n <= FEW_DRAWS and n * info.largest_array <= _FEW_DRAWS_ELEMENTS
    if is_small and not stops_early:
        return 2 * power_below(n)  # which holds them all
    return largest_chunk(info, stops_early=stops_early)


def largest_chunk(info: IntegrandInfo, *, stops_early: bool) -> int:
    """The most evaluations that suit the hardware, given the memory and the time that one takes."""
    device = hardware()
    by_count = device.chunk_draws_between_reviews if stops_early else device.chunk_draws
    by_size = device.chunk_elements / info.largest_array
    by_cost = device.chunk_operations / info.operations
    if info.has_loop and device.uses_simd_loops:
        by_size = max(by_size, min(_LOOP_SIZE_FACTOR * by_size, _LOOP_SIZE_DRAWS))
        by_cost = max(by_cost, min(_LOOP_COST_FACTOR * by_cost, _LOOP_COST_DRAWS))
    return power_below(min(by_count, by_size, by_cost))


class Chunks(NamedTuple):
    """The plan of a run. An antithetic pair counts as one draw.

    Attributes:
        method: the user's option.
        replicates: how many independent sequences of draws there are.
        designs: how many independent point sets make up a replicate, one after another.
        design_size: the draws in each of those.
        width: the draws that a chunk takes from each replicate.
        per_step: the most chunks that a device takes in one step of a job.
        stops_early: whether the run has a tolerance.
    """

    method: str
    replicates: int
    designs: int
    design_size: int
    width: int
    per_step: int = 1
    stops_early: bool = False

    @classmethod
    def plan(
        cls, method: str, n: int, chunk: int, *, stops_early: bool = False, operations: int = 1
    ) -> Self:
        """At most `n` evaluations of so many `operations`, in chunks of about `chunk`."""
        if method in ("iid", "antithetic"):
            chunks = cls._plan_sequence(method, n, chunk)
        elif method == "sobol":
            chunks = cls._plan_sobol(n, chunk)
        else:
            assert method in _DESIGNS, method
            chunks = cls._plan_strata(method, n, chunk, stops_early=stops_early)
        if chunks.length > _MOST_CHUNKS:
            raise ValueError(
                f"`n` must be at most {_MOST_CHUNKS * chunks.draws_per_chunk:.1e} for this "
                f"function; got {n}. Average several runs with different keys."
            )
        # A step takes as long as two of the costliest chunks would.
        per_step = 2 * hardware().chunk_operations // (operations * chunks.draws_per_chunk)
        per_step = min(max(per_step, 1), _MOST_PER_STEP)
        return chunks._replace(per_step=per_step, stops_early=stops_early)

    @classmethod
    def _plan_sequence(cls, method: str, n: int, chunk: int) -> Self:
        per_draw = 2 if method == "antithetic" else 1
        draws = max(n // per_draw, 1)
        width = max(chunk // per_draw, 1)
        # In a longer run the width stays a power of two, so no chunk straddles a multiple of 2^32.
        if draws <= 2**32:
            width = _balanced_width(draws, width)
        return cls(method, replicates=1, designs=1, design_size=draws, width=width)

    @classmethod
    def _plan_sobol(cls, n: int, chunk: int) -> Self:
        # Sobol's points are even only in powers of two, so the replicates take up the rest of n.
        points = min(power_below(n // _REPLICATES), MOST_POINTS)
        replicates = n // points
        width = min(points, power_below(chunk // replicates))
        return cls("sobol", replicates=replicates, designs=1, design_size=points, width=width)

    @classmethod
    def _plan_strata(cls, method: str, n: int, chunk: int, *, stops_early: bool) -> Self:
        # A number of replicates that divides n lets the run make exactly n evaluations.
        divisors = [count for count in range(_REPLICATES, 2 * _REPLICATES) if n % count == 0]
        replicates = min(min(divisors, default=_REPLICATES), n)
        points = n // replicates
        width = max(chunk // replicates, 1)
        # A design is of no use until it is whole, so a run that may stop takes small ones.
        largest_design = width if stops_early else _LARGEST_DESIGN
        designs = ceil_divide(points, largest_design)
        design_size = points // designs
        return cls(
            method,
            replicates=replicates,
            designs=designs,
            design_size=design_size,
            width=_balanced_width(design_size, width),
        )

    def padded_width(self) -> int:
        """A width that a CPU's threads share equally. The last chunk is then less full.

        Without such padding, drawing an odd number of normals takes 8 to 10 times as long.
        """
        if self.method not in ("iid", "antithetic") or self.total_draws <= FEW_DRAWS:
            return self.width
        return fusion.padded_shape((self.width,))[0]

    @property
    def paired(self) -> bool:
        return self.method == "antithetic"

    @property
    def evaluations_per_draw(self) -> int:
        return 2 if self.paired else 1

    @property
    def chunks_per_design(self) -> int:
        return ceil_divide(self.design_size, self.width)

    @property
    def length(self) -> int:
        """The number of chunks."""
        return self.designs * self.chunks_per_design

    @property
    def draws_per_chunk(self) -> int:
        return self.replicates * self.width

    @property
    def total_draws(self) -> int:
        return self.replicates * self.designs * self.design_size

    def fixed_per_step(self, devices: int) -> int | None:
        """The chunks that each device takes in every step, or None if the run decides as it goes.

        An accelerator waits for the host at each turn of a loop whose length is not known. So it
        takes equal steps, and the last may reach past the end.
        """
        if self.stops_early or not hardware().waits_for_host:
            return None
        return _balanced_width(ceil_divide(self.length, devices), self.per_step)

    def live(self, index: Array) -> Array | None:
        """Which draws of chunk `index` count. None if all the draws of all chunks do."""
        remainder = self.design_size % self.width
        if remainder == 0:
            return None
        in_remainder = lax.iota(np.int32, self.width) < remainder
        is_full = index % self.chunks_per_design < self.chunks_per_design - 1
        return jnp.tile(in_remainder | is_full, self.replicates)

    def live_evaluations(self, index: Array) -> Array | None:
        """`live`, with an entry for each half of a pair."""
        live = self.live(index)
        return None if live is None else jnp.tile(live, self.evaluations_per_draw)

    def next_review(self, index: Array) -> Array:
        """The number of chunks, above `index`, at which a run may next stop.

        These numbers do not depend on the devices, so a run stops at the same place on any mesh.
        """
        power_of_two = jnp.int32(1) << jnp.maximum(31 - lax.clz(index), 0)  # at most `index`, or 1
        spacing = power_of_two  # at which Sobol's points are even
        if self.method != "sobol":
            spacing = jnp.maximum(power_of_two >> _REVIEWS_PER_DOUBLING_LOG2, 1)
        return index + jnp.minimum(spacing - index % spacing, self.length - index)

    def addresses(self, bits: Bits, index: Array) -> Bits:
        """The chunk's share of one stream of independent draws, whose indices have two words."""
        index = index.astype(np.uint32)
        width = jnp.uint32(self.width)
        low_words = index * width + lax.iota(np.uint32, self.width)
        return bits.at(low_words, mulhi(index, width))

    def uniforms(self, bits: Bits, index: Array, dimension: int, dtype: DTypeLike) -> Uniforms:
        """The chunk's points in the unit cube, as `[replicates, width, dimension]`.

        The two halves of antithetic pairs take the place of the replicates.
        """
        if self.method == "iid":
            points = self.addresses(bits, index).elements((dimension,)).uniforms(dtype)
            return Uniforms(points.lower[None], points.upper[None])
        if self.method == "antithetic":
            high, low = self.addresses(bits, index).elements((dimension,)).words()
            # Flipping every bit turns u into 1 - u. A `stack` would not be vectorised.
            flips = -lax.iota(np.uint32, 2)[:, None, None]
            return Uniforms.from_words(high ^ flips, low ^ flips, dtype)
        if self.method == "sobol":
            seeds = scramble_seeds(bits, self.replicates, dimension)
            return sobol_block(seeds, index, self.width, dtype)

        design = index // self.chunks_per_design
        streams = bits.fork(design).fork(jnp.arange(self.replicates)[:, None])
        positions = index % self.chunks_per_design * self.width + lax.iota(np.int32, self.width)
        # The places that are not live repeat the design's last point.
        positions = jnp.minimum(positions, self.design_size - 1).astype(np.uint32)[None]
        points_at = _DESIGNS[self.method]
        return points_at(streams, positions, self.design_size, dimension, dtype)


def power_below(x: float) -> int:
    """The greatest power of two that is at most `x`, or 1."""
    return 1 << max(int(x).bit_length() - 1, 0)


def ceil_divide(a: int, b: int) -> int:
    return -(-a // b)


def _balanced_width(size: int, width: int) -> int:
    """The narrowest pieces that hold `size` in as few pieces as `width` does."""
    return ceil_divide(size, ceil_divide(size, width))
