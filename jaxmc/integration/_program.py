"""A problem's methods traced into programs, with all that they close over made an input.

That gives the derivative rule every path by which a parameter reaches the estimate, lets it
read the programs for jumps, and shows how large a chunk may be.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmc._core.compiling import combine, partition
from jaxmc._core.costs import array_costs
from jaxmc._core.reading import hashable
from jaxmc._core.types import Tree
from jaxmc.estimators._table import Elements


class Program(NamedTuple):
    """It takes the first `inputs` of the model's inputs, and then its own arguments."""

    closed: ClosedJaxpr
    structure: Any
    inputs: int

    def __call__(self, inputs: list[Array], *arguments: Tree) -> Tree:
        leaves = [*inputs[: self.inputs], *jax.tree.leaves(arguments)]
        outputs = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *leaves)
        return self.structure.unflatten(outputs)

    @property
    def outputs(self) -> list[Any]:
        """The type of each leaf of the result."""
        return self.closed.out_avals

    @property
    def elements(self) -> Elements:
        shapes, dtypes = [x.shape for x in self.outputs], [x.dtype for x in self.outputs]
        return Elements(self.structure, tuple(shapes), tuple(dtypes))

    @property
    def fingerprint(self) -> Hashable:
        """Equal for two programs only if they compute the same thing."""
        return _fingerprint(self.closed), self.structure, self.inputs

    def costs(self) -> Iterator[tuple[int, int]]:
        """The size of each array that is computed from the arguments, and how often it is."""
        reached = set(self.closed.jaxpr.invars[self.inputs :])
        for equation in self.closed.jaxpr.eqns:
            if any(not isinstance(x, Literal) and x in reached for x in equation.invars):
                reached.update(equation.outvars)
                yield from array_costs(equation)


class Tracing:
    """Traces functions of `tree`. `inputs` are its arrays, then the tracers that were found."""

    def __init__(self, tree: Tree) -> None:
        self._arrays, self._skeleton = partition(tree)
        self.inputs = list(self._arrays)

    def __call__(self, function: Callable[..., Tree], *arguments: Tree) -> Program:
        def call(arrays: list[Array], *arguments: Tree) -> Tree:
            return function(combine(arrays, self._skeleton), *arguments)

        closed, shapes = jax.make_jaxpr(call, return_shape=True)(self._arrays, *arguments)
        structure, count = jax.tree.structure(shapes), len(self._arrays)
        tracers = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
        if not tracers:
            return Program(closed, structure, count)
        self.inputs += [x for x in tracers if not any(x is seen for seen in self.inputs[count:])]

        def hoisted(inputs: list[Array], *arguments: Tree) -> list[Array]:
            found = dict(zip(map(id, self.inputs[count:]), inputs[count:], strict=True))
            constants = [found.get(id(x), x) for x in closed.consts]
            leaves = jax.tree.leaves(arguments)
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs[:count], *leaves)

        return Program(
            jax.make_jaxpr(hoisted)(self.inputs, *arguments), structure, len(self.inputs)
        )


def _fingerprint(value: Any) -> Hashable:
    """Whatever is not understood goes by its identity, which can only make two programs differ."""
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if type(value) is tuple:
        return tuple(map(_fingerprint, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return hashable(value)
    jaxpr: Any = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, _fingerprint(np.asarray(x.val))
        return x.aval, numbers.setdefault(x, len(numbers))

    parts: list[Any] = [_fingerprint(tuple(getattr(value, "consts", ())))]
    parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        # JAX keeps one program for each use of a jitted function, so it need not be walked.
        describe = hashable if equation.primitive.name == "jit" else _fingerprint
        options = ((key, describe(x)) for key, x in equation.params.items())
        parts.append(
            (equation.primitive, *options, *map(name, [*equation.invars, *equation.outvars]))
        )
    return (*parts, *map(name, jaxpr.outvars))
