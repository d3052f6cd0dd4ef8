"""A rough count of the work in a traced program."""

import functools
import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

_TURNS = 16  # a guess, for a loop whose length is not known


def array_costs(equation: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """The size of each array that `equation` computes, and how often it does."""
    yield from ((math.prod(getattr(x.aval, "shape", ())), repeats) for x in equation.outvars)
    turns = {"scan": equation.params.get("length"), "while": _TURNS}.get(equation.primitive.name, 1)
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from array_costs(inner, repeats * turns)


@functools.lru_cache(maxsize=64)
def operations(jaxpr: Any) -> int:
    """How many elements one run of `jaxpr` computes."""
    return sum(size * repeats for equation in jaxpr.eqns for size, repeats in array_costs(equation))
