"""A discrete law as a table of blocks, built from its probabilities on a support of any length."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_array, as_count, concrete, nan_if_invalid, require
from jaxmc._core.status import Check, resolution_check
from jaxmc._core.types import Function, Numbers, default_int
from jaxmc._numerics.wide import take
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.distributions._parameters import as_floats_of_at_least
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    NO_MASS,
    Cells,
    Numerical,
    Quadrature,
    check_ends,
    each_law,
    vetted,
)
from jaxmc.distributions.tabulated._pieces import Precision

_MOST_LISTED = 2**20
_MOST_RUNS = 2**26

_ENDS = "`low` and `high` must be whole numbers, in order."
_NAN = (
    "The log probability is NaN or +inf at k = {}. Give the support as `low` and `high`, or "
    "return -inf outside it."
)
_TAIL = (
    "The probabilities have no finite sum, or their tail is too heavy for the integer type. Check "
    "that they are logarithms, and give any ends as `low` and `high`."
)


def reach() -> int:
    """How far from zero a support is followed: differences fit, and float64 holds each value."""
    return 2**30 - 1 if default_int() == np.int32 else 2**52


class Blocks(NamedTuple):
    """Runs of values in increasing order. A run's values share its probability equally."""

    first: Array
    length: Array
    log_ends: Array  # [2, block]: the unnormalised log probability of its first and last value


class Atoms(Numerical):
    """A discrete law with tabulated probabilities. See `from_pmf` and `from_grid`."""

    _blocks: Blocks
    _cells: Cells
    _curve: Curve | None

    def __init__(
        self, support: Any, blocks: Blocks, cells: Cells, curve: Curve | None, *verdict: Any
    ) -> None:
        self.low, self.high = support
        self._blocks, self._cells, self._curve = blocks, cells, curve
        self._conclude(*verdict)

    discrete = True

    @property
    def _is_integer(self) -> bool:
        return jnp.issubdtype(self._blocks.first.dtype, jnp.integer)

    def _as_value(self, x: Numbers) -> Array:
        array = as_array("x", x)
        # float32 cannot hold every count.
        exact = isinstance(array, jnp.ndarray) and array.dtype.kind == "i" and self._is_integer
        if isinstance(array, np.ndarray) and array.dtype.kind == "i" and self._is_integer:
            exact = (array == array.astype(self._blocks.first.dtype)).all()
        return array if exact else as_floats_of_at_least("x", x, self._dtype)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        # One float cannot resolve both the block and the place within a long one.
        return self._choose(bits.uniforms(self._dtype), bits.fork("within").uniform(self._dtype))

    @each_law
    def _choose(self, u: Uniforms, share: Array) -> Array:
        block = self._cells.locate(u)[0]
        return self._value(block, jnp.floor(share * take(self._blocks.length, block)))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        # A tail that equals the target but for rounding counts as reaching it.
        slack = 4 * np.finfo(self._dtype).eps
        lower, upper = lower.astype(self._dtype), upper.astype(self._dtype)
        block, share, is_upper = self._cells.locate(
            Uniforms(lower * (1 - slack), upper * (1 + slack))
        )
        count = take(self._blocks.length, block)
        rank = jnp.where(is_upper, count - jnp.floor(share * count), jnp.ceil(share * count)) - 1
        return self._value(block, rank)

    def _value(self, block: Array, rank: Array) -> Array:
        first, count = take(self._blocks.first, block), take(self._blocks.length, block)
        return first + jnp.clip(rank.astype(count.dtype), 0, count - 1).astype(first.dtype)

    def _find(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The block at or below `x`, its count, the rank of `x` in it, and if `x` is that value."""
        blocks = lax.stop_gradient(self._blocks)
        k = lax.stop_gradient(x)
        if self._is_integer and k.dtype.kind == "f":
            limit = 2.0 ** (np.iinfo(blocks.first.dtype).bits - 2)
            k = jnp.clip(jnp.floor(k), -limit, limit)
        k = k.astype(blocks.first.dtype)
        block = jnp.searchsorted(blocks.first[1:], k, side="right").astype(np.int32)
        first, count = take(blocks.first, block), take(blocks.length, block)
        rank = jnp.where(
            k < first, -1, jnp.minimum(k, first + count) - first if self._is_integer else 0
        )
        is_value = (rank >= 0) & (rank < count) & (x == (k if self._is_integer else first))
        return block, count, rank, is_value

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        block, count, rank, is_value = self._find(x)
        if self._curve is None:
            start, end = (take(row, block) for row in self._blocks.log_ends)
            sloped = (rank > 0) & (start > -np.inf) & (end > -np.inf)
            rise = jnp.where(sloped, end, 0) - jnp.where(sloped, start, 0)
            value = start + rise * rank.astype(rise.dtype) / jnp.maximum(count - 1, 1)
        else:
            typical = self._blocks.first[self._cells.mass.argmax()]
            value = self._curve.where(is_value, x, typical)
        return nan_if_invalid(
            jnp.where(is_value & (value == value), value - self.log_normalizer, -np.inf), x == x
        )

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        block, count, rank, _ = self._find(x)
        passed, whole = jnp.minimum(rank + 1, count), jnp.maximum(count, 1).astype(self._dtype)
        return self._cells.tails(block, passed / whole, (count - passed) / whole)

    def _quadrature(self) -> Quadrature:
        """Two points for each block, which have its mean and its variance."""
        count = jnp.maximum(self._blocks.length, 1).astype(self._dtype)
        spread = np.array([[-1], [1]], self._dtype) * jnp.sqrt((count - 1) * (count + 1) / 12)
        weights = jnp.broadcast_to(self._cells.mass / 2, spread.shape)
        first, tail = self._blocks.first, self._cells.tail
        # A heavy tail runs out of integers before it becomes remote.
        tail = jnp.where((jnp.abs(first) > reach() // 8) & (tail < 1e-3), 0, tail)
        return Quadrature(first, (count - 1) / 2 + spread, weights, tail)


@auto_sharded
def from_pmf(
    log_pmf: Function,
    low: Numbers = 0,
    high: Numbers = np.inf,
    *,
    args: tuple[Any, ...] = (),
    pieces: int | None = None,
) -> Atoms:
    """The law on the integers from `low` to `high`, both included, with weights `exp(log_pmf(k))`.

    Either end may be infinite. A support of up to 2^20 values whose ends are not traced is listed
    in full. Any other is listed near the mode, and beyond that in runs of equally likely values,
    each a small share of its distance from the mode. `u_error` measures what that costs.

    Args:
        log_pmf: a function of one whole number, which needs no constant. It gets a float, so that
            `k**2` cannot overflow, unless it needs an integer, as an index does.
        low: the lower end of the support, which may be infinite.
        high: the upper end of the support, which may be infinite.
        args: further arguments to the function.
        pieces: about how many runs to use: by default 2^14 in float32 and 2^18 in float64.

    Returns:
        A scalar distribution that also has `u_error`, `ok` and `warnings`, like that of
        `from_density`.

    >>> zipf = mc.from_pmf(lambda k: -2 * jnp.log(k), low=1)
    >>> print(f"{jnp.exp(zipf.log_normalizer):.4f}", zipf.mean, zipf.icdf(0.99))  # π²/6
    1.6449 inf 61
    """
    try:
        curve = Curve("log_pmf", log_pmf, args)
    except (TypeError, IndexError):
        curve = Curve("log_pmf", log_pmf, args, default_int())
    ends, listed = as_integer_ends(low, high)
    return vetted(_from_pmf(curve, *ends, listed=listed, fineness=as_fineness(pieces)), curve)


def as_fineness(pieces: int | None) -> int:
    """How many times its own length a run lies from the mode."""
    narrow = default_int() == np.int32
    pieces = (2**14 if narrow else 2**18) if pieces is None else pieces
    size = as_count("pieces", pieces, least=1024)
    require(size <= _MOST_RUNS, "pieces", size, f"at most {_MOST_RUNS}")
    return size // (32 if narrow else 64)


def as_integer_ends(low: Numbers, high: Numbers) -> tuple[tuple[Any, Any, Any], int | None]:
    """Both ends as integers within reach, and whether they are valid. Also their count, if few."""
    given = {"low": as_array("low", low), "high": as_array("high", high)}
    check_ends(**given)
    ends, valid = [], True
    for (name, end), outward in zip(given.items(), (-np.inf, np.inf), strict=True):
        holds = (end == end.round()) & ((abs(end) <= reach()) | (abs(end) == np.inf))
        holds &= end != -outward
        require(holds, name, end, f"{outward}, or a whole number within ±{reach()}")
        with np.errstate(invalid="ignore"):
            whole = end.clip(-reach(), reach()).astype(default_int()).clip(-reach(), reach())
        ends.append(whole)
        valid &= holds
    least, greatest = map(concrete, ends)
    count = None
    if least is not None and greatest is not None:
        require(least <= greatest, "high", high, f"at least `low`, which is {low}")
        count = int(greatest) - int(least) + 1
    return (ends[0], ends[1], valid), count if count and count <= _MOST_LISTED else None


@functools.cache
def _distances(fineness: int, limit: int) -> np.ndarray:
    """0, 1, 2 and so on, and then steps that grow in proportion."""
    steps = np.ceil(np.log(limit / fineness) / np.log1p(1 / fineness))
    far = 2 * fineness * (1 + 1 / fineness) ** np.arange(max(steps, 0) + 1)
    return np.concatenate([np.arange(2 * fineness), np.minimum(far, 2 * limit + 1).astype(int)])


def block_edges(centre: Any, low: Any, high: Any, listed: int | None, fineness: int) -> Any:
    """Where each block starts, and one past the last. It serves NumPy and JAX arrays alike."""
    xp = low.__array_namespace__()
    if listed:
        return low + xp.arange(listed + 1, dtype=low.dtype)
    distances = _distances(fineness, reach()).astype(low.dtype)
    below = centre - xp.minimum(distances[:0:-1], centre - low)
    return xp.concatenate([below, centre + xp.minimum(distances, high + 1 - centre)])


def probes(edges: Any) -> Any:
    """The values of each block at which its probability is needed: the ends and the middle."""
    xp = edges.__array_namespace__()
    first = xp.minimum(edges[:-1], edges[-1] - 1)
    span = xp.maximum(edges[1:] - 1 - first, 0)
    return first + xp.stack([0 * span, span, span // 2, (span + 1) // 2])


@compiled_unoptimized
def _from_pmf(
    curve: Curve, low: Array, high: Array, valid: Array, *, listed: int | None, fineness: int
) -> Atoms:
    fixed = lax.stop_gradient(curve)

    def approach(_: Array, centre: Array) -> Array:
        k = jnp.minimum(block_edges(centre, low, high, None, 32), high)
        values = fixed(k)
        values = jnp.where(values < np.inf, values, -np.inf)
        return jnp.where(values.max() > values[len(k) // 2], k[values.argmax()], centre)

    centre = jnp.clip(0, low, high)
    if not listed:
        centre = loops.fori_loop(0, reach().bit_length() // 4, approach, centre)
    edges = block_edges(centre, low, high, listed, fineness)
    k = probes(edges)
    values = fixed(k)
    useful = values > jnp.max(values, where=values < np.inf, initial=-np.inf) - 80
    values = curve.where(useful, k, k.ravel()[useful.argmax()], value=values)
    return summed(edges, centre, values, curve, valid & (low <= high))


def summed(edges: Array, centre: Array, values: Array, curve: Curve | None, valid: Any) -> Atoms:
    """The law of blocks whose `probes` have the log probabilities `values`."""
    dtype, count = values.dtype, jnp.diff(edges)
    broken = ~(values < np.inf) & (count > 0)
    values = jnp.where((values < np.inf) & (count > 0), values, -np.inf)
    top = lax.stop_gradient(jnp.nan_to_num(values.max()))
    weights, n = jnp.exp(values - top), count.astype(dtype)

    # Simpson's rule for sums: it is exact if the probabilities are quadratic.
    ends, middle, even = weights[:2].mean(0), weights[2:].mean(0), 1 - count % 2
    lean = jnp.where(count > 2, ((n**2 - 1) / 3 - even) / ((n - 1) ** 2 - even), 1)
    cells, log_total = Cells.from_masses(n * (middle + lean * (ends - middle)))

    mass, weights, scale = lax.stop_gradient((cells.mass, weights, n * jnp.exp(-log_total)))
    error = jnp.max(scale * jnp.ptp(weights, axis=0)) / 8
    error += jnp.sum(jnp.abs(mass - scale * weights[2:].mean(0))) / 2
    # The last two octaves within reach tell how much lies beyond it.
    distance = jnp.abs(edges[:-1]) / reach()
    outer, inner = (jnp.sum(mass * (distance >= x) * (distance < 2 * x)) for x in (0.5, 0.25))
    is_open = jnp.abs(edges[np.array([0, -1])]) >= reach()
    beyond = jnp.where(
        is_open.any() & (outer > 0), outer * outer / jnp.maximum(inner - outer, 0), 0
    )
    u_error = error + beyond + 4 * np.finfo(dtype).eps

    # Far beyond the mass, NaN is a formula's overflow.
    offset = jnp.abs(edges[:-1] - centre)
    extent = jnp.max(offset, where=mass > 1e-14, initial=0)
    broken = broken.any(0) & ((offset // 2 <= extent + 32) | ~(mass.sum() > 0))
    refusals = (
        Check(valid, _ENDS),
        Check(~(beyond > 1e-3), _TAIL),
        Check(~broken.any(), _NAN, edges[jnp.where(broken, offset, 2 * reach()).argmin()]),
        Check(mass.sum() > 0, NO_MASS),
    )
    checks = (
        Check(u_error <= Precision.of(dtype).goal, INACCURATE, u_error),
        resolution_check(top),
    )
    support = jnp.where(
        is_open,
        np.array([-np.inf, np.inf], dtype),
        edges[np.array([0, -1])] - np.array([0, 1], edges.dtype),
    )
    blocks = Blocks(edges[:-1], count, values[:2])
    return Atoms(tuple(support), blocks, cells, curve, top + log_total, u_error, refusals, *checks)
