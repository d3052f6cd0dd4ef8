"""A discrete law from its probabilities, on a support of any length.

A short support is listed in full. On a long one the mode is found first, and `_summation.py` lays
blocks around it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_array, as_count, concrete, require
from jaxmc._core.types import Function, Numbers, default_int
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions.tabulated._atoms import Atoms, farthest_integer
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import LOG_NEGLIGIBLE, without_overflow
from jaxmc.distributions.tabulated._numerical import check_end, report_law
from jaxmc.distributions.tabulated._summation import (
    single_edges,
    sum_blocks,
    summation_nodes,
    widening_edges,
)

# These are choices. The greatest table takes gigabytes, and a listed one some tens of megabytes.
_MOST_LISTED = 2**20
_LEAST_PIECES = 2**10
_MOST_PIECES = 2**26
_SEARCH_FINENESS = 32  # so that each look for the mode gains at least four bits


class IntegerEnds(NamedTuple):
    """The ends of a support. An infinite one is held as the farthest integer."""

    low: Any  # a NumPy array if the user's end was not JAX's
    high: Any
    valid: Any

    def count_to_list(self) -> int | None:
        """The number of values, if it is known and small enough to list them all."""
        low = concrete(self.low)
        high = concrete(self.high)
        if low is None or high is None:
            return None
        count = int(high) - int(low) + 1
        if count > _MOST_LISTED:
            return None
        return count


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
    except (TypeError, IndexError):  # it may need an integer. If not, this raises again.
        curve = Curve("log_pmf", log_pmf, args, default_int())
    ends = as_integer_ends(low, high)
    law = _from_pmf(curve, ends, listed=ends.count_to_list(), fineness=as_fineness(pieces))
    return report_law(law, curve)


def as_fineness(pieces: int | None) -> int:
    """How many times its own length a block lies from the mode, in a table of about `pieces`."""
    # The blocks on each side number about the fineness times the log of the farthest integer.
    if default_int() == np.int32:
        default_pieces = 2**14
        pieces_per_fineness = 32
    else:
        default_pieces = 2**18
        pieces_per_fineness = 64
    if pieces is None:
        pieces = default_pieces
    return as_count("pieces", pieces, least=_LEAST_PIECES, most=_MOST_PIECES) // pieces_per_fineness


def as_integer_ends(low: Numbers, high: Numbers) -> IntegerEnds:
    first, first_is_valid = _as_integer_end("low", low, infinity=-np.inf)
    last, last_is_valid = _as_integer_end("high", high, infinity=np.inf)
    known_first = concrete(first)
    known_last = concrete(last)
    if known_first is not None and known_last is not None:
        require(known_first <= known_last, "high", high, f"at least `low`, which is {low}")
    return IntegerEnds(low=first, high=last, valid=first_is_valid & last_is_valid)


def _as_integer_end(name: str, value: Numbers, *, infinity: float) -> tuple[Any, Any]:
    """One end as an integer, and whether it is a whole number or its own side's `infinity`."""
    end = as_array(name, value)
    check_end(name, end)
    farthest = farthest_integer()
    valid = ((end == end.round()) & (abs(end) <= farthest)) | (end == infinity)
    require(valid, name, end, f"{infinity}, or a whole number within ±{farthest}")
    # The first clip may be in float32, which rounds the limit up.
    with np.errstate(invalid="ignore"):
        whole = end.clip(-farthest, farthest).astype(default_int()).clip(-farthest, farthest)
    return whole, valid


@compiled_unoptimized
def _from_pmf(curve: Curve, ends: IntegerEnds, *, listed: int | None, fineness: int) -> Atoms:
    fixed_curve = lax.stop_gradient(curve)
    centre = jnp.clip(0, ends.low, ends.high)
    if listed is None:
        centre = _find_mode(fixed_curve, ends, start=centre)
        edges = widening_edges(centre, ends.low, ends.high, fineness)
    else:
        edges = single_edges(ends.low, listed)

    k = summation_nodes(edges)
    values = fixed_curve(k)
    # Derivatives are taken only where they matter, since a formula overflows far from there.
    highest = jnp.max(values, where=values < np.inf, initial=-np.inf)
    matters = values > highest + LOG_NEGLIGIBLE
    typical = k.ravel()[matters.argmax()]
    values = curve.differentiable_where(matters, k, typical=typical, value=values)
    valid_ends = ends.valid & (ends.low <= ends.high)
    return sum_blocks(edges, centre, values, curve=curve, valid_ends=valid_ends)


def _find_mode(log_pmf: Curve, ends: IntegerEnds, *, start: Array) -> Array:
    """Look at all distances from the best value so far, and move to the highest."""

    def approach(_: Array, centre: Array) -> Array:
        k = jnp.minimum(widening_edges(centre, ends.low, ends.high, _SEARCH_FINENESS), ends.high)
        values = without_overflow(log_pmf(k))
        at_centre = values[len(k) // 2]
        return jnp.where(values.max() > at_centre, k[values.argmax()], centre)

    return loops.fori_loop(0, farthest_integer().bit_length() // 4, approach, start)
