"""A simulator rewritten to give the same values faster, when many runs of it are batched.

A `scan` over `split(key, steps)` would hold every step's key for every run. Key number i is the
key folded with i, so each step can make its own. On a CPU, `jax.random`'s cipher is also replaced
by one that is vectorised.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxmc._backend import keys
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import threefry
from jaxmc._core.types import known_size
from jaxmc._tracing.program import Code, Program
from jaxmc._tracing.reading import scan_counts
from jaxmc._tracing.rewriting import replaced, rewritten


def streamlined(simulator: Program) -> Program:
    return Program.of(_of_code(simulator.code, hardware().uses_simd_loops), simulator.constants)


@functools.lru_cache(maxsize=64)
def _of_code(code: Code, cpu: bool) -> Code:
    code = rewritten(code, _with_folding_scans)
    return rewritten(code, _with_vectorised_ciphers) if cpu else code


def _with_folding_scans(jaxpr: Any) -> list[Any]:
    splits = {x.outvars[0]: x for x in jaxpr.eqns if _is_split(x)}
    equations = [_folding(x, splits) if x.primitive.name == "scan" else x for x in jaxpr.eqns]
    read = [*jaxpr.outvars, *(x for equation in equations for x in equation.invars)]
    unread = splits.keys() - {x for x in read if not isinstance(x, Literal)}
    return [x for x in equations if not unread.intersection(x.outvars)]


def _with_vectorised_ciphers(jaxpr: Any) -> list[Any]:
    return list(map(_vectorised, jaxpr.eqns))


def _is_split(equation: Any) -> bool:
    """Whether it splits one key into a row of keys."""
    name = equation.primitive.name
    inner = equation.params["jaxpr"].eqns if name == "jit" else ()
    ours = any(x.primitive.name == "name" and x.params["name"] == keys.SPLIT_MARK for x in inner)
    if not (ours or name == "random_split"):
        return False
    return keys.is_plain_key(equation.invars[0].aval) and equation.outvars[0].aval.ndim == 1


def _folding(scan: Any, splits: dict[Any, Any]) -> Any:
    """The scan, with each row of split keys among its inputs replaced by the key that was split."""
    (fixed, carried), options = scan_counts(scan), scan.params
    start = fixed + carried
    found = [not isinstance(x, Literal) and x in splits for x in scan.invars[start:]]
    if not any(found):
        return scan

    def folding(*inputs: Array) -> list[Array]:
        folds = {i: _fold_of(x) for i, x in enumerate(inputs[start:]) if found[i]}

        def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            slices = [folds[i](x) if found[i] else x for i, x in enumerate(slices)]
            body = options["jaxpr"]
            outputs = jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs[:fixed], *carry, *slices)
            return outputs[:carried], outputs[carried:]

        steps = jnp.arange(options["length"], dtype=np.uint32)
        rows = [steps if is_key else x for is_key, x in zip(found, inputs[start:], strict=True)]
        order = {"reverse": options["reverse"], "unroll": options["unroll"]}
        carry, outputs = lax.scan(step, list(inputs[fixed:start]), rows, **order)
        return [*carry, *outputs]

    rows = (
        splits[x].invars[0] if is_key else x
        for is_key, x in zip(found, scan.invars[start:], strict=True)
    )
    return replaced(scan, folding, [*scan.invars[:start], *rows])


def _fold_of(key: Array) -> Callable[[Array], Array]:
    """`fold_in` for one key. A GPU fuses it with its step only if the key's words lie apart."""
    if hardware().uses_simd_loops:
        return functools.partial(jax.random.fold_in, key)
    words = lax.optimization_barrier(tuple(jax.random.key_data(key)))
    return lambda step: keys.from_words(threefry(*words, np.uint32(0), step))


def _vectorised(equation: Any) -> Any:
    name, options = equation.primitive.name, equation.params
    if not name.startswith("random_") or not keys.is_plain_key(equation.invars[0].aval):
        return equation
    if name == "random_fold_in":
        return replaced(equation, keys.folded)
    if not 0 < known_size(options.get("shape", (0,))) < 2**32:
        return equation
    if name == "random_split":
        return replaced(equation, lambda key: keys.split(key, options["shape"]))
    if name == "random_bits" and options["bit_width"] == 32:
        return replaced(equation, lambda key: keys.random_words(key, options["shape"]))
    return equation
