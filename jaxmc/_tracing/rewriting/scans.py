"""The steps of a path taken two at a time, for a GPU. No value or derivative changes.

Each turn of a loop launches kernels that read the state of every path from memory and write it
back. Between two steps of one turn, the state stays in registers.

For 2^20 Heston paths of 128 steps on an A100, XLA's compiler makes 287 kernels that move 3,258 MB
without this, and 159 that move 1,647 MB with it. These are counts, and not timings.
"""

from collections.abc import Callable

from jaxmc._core.types import Tree
from jaxmc._tracing import walker
from jaxmc._tracing.rewriting.rewrite import from_rules, rewrite_function
from jaxmc._tracing.walker import Equation

_STEPS_PER_TURN = 2  # a choice: each further step saves less, and is compiled again


def unroll_scans(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """The same function of one draw, for `vmap` on a GPU."""
    return rewrite_function(function, _UNROLL)


def _unroll_scan(equation: Equation) -> Equation:
    scan = walker.ScanView(equation)
    carry, _ = scan.split_outputs(walker.types_of(equation.outvars))
    fits_in_registers = all(walker.shape_of(x) == () for x in carry)
    is_unrolled = scan.unroll != 1  # by the user, whose choice stands
    if equation.effects or is_unrolled or not fits_in_registers:
        return equation
    # The parts of the carry must stay apart. Packed into one array, a part that no parameter
    # moves would gain a tangent of zero, which an infinite slope, as of sqrt at 0, turns into NaN.
    # Packing moves the same bytes. On an H100 it saves only a kernel of 20 bytes in each turn.
    return scan.with_unroll(_STEPS_PER_TURN)


_UNROLL = from_rules({"scan": _unroll_scan})
