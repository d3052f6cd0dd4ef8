"""A simulator rewritten to give the same values faster, when many runs of it are batched.

A `scan` over `split(key, steps)` would hold every step's key for every run. Key number i is the
key folded with i, so each step can make its own. Without this, memory grows with the steps, and
Heston paths take up to 2.1 times as long.

On a CPU, `jax.random`'s cipher is also replaced by one that is vectorised. Without that, Heston
paths that draw from `jax.random` take 1.8 to 3 times as long.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import keys
from jaxmc._core.types import known_size
from jaxmc._tracing import walker
from jaxmc._tracing.programs.program import Code, Program
from jaxmc._tracing.rewriting.rewrite import from_rules, replace_equation, rewrite_code
from jaxmc._tracing.walker import Atom, Body, Equation

_NUM_COUNTERS = 2**32  # our cipher numbers its outputs in one word, where JAX's has two


def streamline_keys(simulator: Program) -> Program:
    """The same simulator, with cheaper ways to derive its keys and its random bits."""
    code = _streamline_code(simulator.code, keys.jax_cipher_is_slow())
    return Program.of(code, simulator.constants)


@functools.lru_cache(maxsize=64)
def _streamline_code(code: Code, replace_cipher: bool) -> Code:
    code = rewrite_code(code, _fold_keys_in_scans)
    if replace_cipher:
        code = rewrite_code(code, _REPLACE_CIPHER)
    return code


def _fold_keys_in_scans(jaxpr: Body) -> list[Equation]:
    # For each row of keys, the key that was split to make it.
    parents = {x.outvars[0]: x.invars[0] for x in jaxpr.eqns if _splits_key_into_row(x)}
    fold_keys = from_rules({"scan": functools.partial(_fold_keys_in_scan, parents)})
    equations = fold_keys(jaxpr)

    # A split that nothing reads any more must go, or it would count in the cost of a run.
    unread = set(parents).difference(filter(walker.is_variable, jaxpr.outvars))
    for equation in equations:
        unread.difference_update(filter(walker.is_variable, equation.invars))
    return [equation for equation in equations if unread.isdisjoint(equation.outvars)]


def _splits_key_into_row(equation: Equation) -> bool:
    kind = walker.kind_of(equation)
    is_our_split = kind == "jit" and equation.params["name"] == keys.SPLIT_NAME
    if not (is_our_split or kind == "random_split"):
        return False
    return _takes_plain_key(equation) and len(walker.shape_of(equation.outvars[0].aval)) == 1


def _takes_plain_key(equation: Equation) -> bool:
    return keys.is_plain_key(equation.invars[0].aval)


def _fold_keys_in_scan(parents: dict[Atom, Atom], equation: Equation) -> Equation:
    """The scan, with each row of split keys among its inputs replaced by the key that was split."""
    scan = walker.ScanView(equation)
    constants, initial, sliced = scan.split_inputs(equation.invars)
    key_places = [i for i, x in enumerate(sliced) if walker.is_variable(x) and x in parents]
    if not key_places:
        return equation
    for i in key_places:
        sliced[i] = parents[sliced[i]]
    run = functools.partial(_run_folding_scan, scan, key_places)
    return replace_equation(equation, run, [*constants, *initial, *sliced])


def _run_folding_scan(scan: walker.ScanView, key_places: list[int], *inputs: Array) -> list[Array]:
    """Run `scan`, given a parent key in place of each sliced input that `key_places` numbers."""
    constants, initial, sliced = scan.split_inputs(inputs)
    folders: dict[int, Callable[[Array], Array]] = {
        i: keys.fold_in_loop(sliced[i]) for i in key_places
    }
    # In place of the keys, the loop slices the numbers of its steps.
    step_numbers = jnp.arange(scan.length, dtype=np.uint32)
    for i in key_places:
        sliced[i] = step_numbers

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        slices = list(slices)
        for i, fold_in in folders.items():
            slices[i] = fold_in(slices[i])
        return scan.split_outputs(walker.run_body(scan.body, *constants, *carry, *slices))

    final, stacked = scan.run(step, initial, sliced)
    return [*final, *stacked]


def _replace_fold_in(equation: Equation) -> Equation:
    if not _takes_plain_key(equation):
        return equation
    return replace_equation(equation, keys.folded)


def _replace_split(equation: Equation) -> Equation:
    if not _suits_our_cipher(equation):
        return equation
    return replace_equation(equation, lambda key: keys.split(key, equation.params["shape"]))


def _replace_bits(equation: Equation) -> Equation:
    if not _suits_our_cipher(equation) or equation.params["bit_width"] != 32:
        return equation
    return replace_equation(equation, lambda key: keys.random_words(key, equation.params["shape"]))


def _suits_our_cipher(equation: Equation) -> bool:
    return _takes_plain_key(equation) and 0 < known_size(equation.params["shape"]) < _NUM_COUNTERS


_REPLACE_CIPHER = from_rules(
    {
        "random_fold_in": _replace_fold_in,
        "random_split": _replace_split,
        "random_bits": _replace_bits,
    }
)
