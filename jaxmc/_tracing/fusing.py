"""The steps of a path, rewritten so that a GPU takes them in few kernels. No value changes.

XLA makes a kernel for each part of a loop's state, and stores whatever two of them share, such as
the rounds of a cipher. So here two numbers travel as one complex number. Each turn of the loop also
takes two steps, between which the state stays in registers.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._tracing.reading import scan_counts
from jaxmc._tracing.rewriting import applied, replaced


def fused(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """The same function of one draw, for `vmap` on a GPU."""
    return applied(_with_fused_scans, function)


def _with_fused_scans(jaxpr: Any) -> list[Any]:
    return [_fused(x) if x.primitive.name == "scan" and not x.effects else x for x in jaxpr.eqns]


def _fused(scan: Any) -> Any:
    (fixed, carried), options = scan_counts(scan), scan.params
    kinds = [x.aval for x in scan.outvars[:carried]]
    if any(kind.shape for kind in kinds):  # not a path of a few numbers
        return scan
    floats = [i for i, kind in enumerate(kinds) if kind.dtype == np.float32]
    pairs = list(zip(floats[::2], floats[1::2], strict=False))

    def packed(carry: Any) -> list[Any]:
        carry = list(carry)
        for i, j in pairs:
            carry[i], carry[j] = lax.complex(carry[i], carry[j]), None
        return carry

    def unpacked(carry: list[Any]) -> list[Array]:
        carry = list(carry)
        for i, j in pairs:
            carry[i], carry[j] = carry[i].real, carry[i].imag
        return carry

    def run(*inputs: Array) -> list[Array]:
        def step(carry: list[Any], slices: list[Array]) -> tuple[list[Any], list[Array]]:
            body, given = options["jaxpr"], [*inputs[:fixed], *unpacked(carry), *slices]
            outputs = jax.core.eval_jaxpr(body.jaxpr, body.consts, *given)
            return packed(outputs[:carried]), outputs[carried:]

        start, rows = packed(inputs[fixed : fixed + carried]), list(inputs[fixed + carried :])
        unroll = 2 if options["unroll"] == 1 else options["unroll"]
        carry, outputs = lax.scan(step, start, rows, options["length"], options["reverse"], unroll)
        return [*unpacked(carry), *outputs]

    return replaced(scan, run)
