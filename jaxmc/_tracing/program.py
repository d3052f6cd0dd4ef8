"""A function as data: its traced program, with every array that it reads made a leaf.

A `Program` computes what its function did when it was traced. Two that compute alike have the
same tree structure, so compiled code serves both: a new `lambda`, or new weights in a model that
the function closes over, cost a trace and no compilation.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
from jax import Array, lax

from jaxmc._backend.loops import varying
from jaxmc._backend.sharding import as_traced
from jaxmc._core.pytree import Pytree, Static, replace
from jaxmc._core.types import Tree
from jaxmc._tracing.fingerprint import fingerprint


class Code:
    """A jaxpr whose inputs are the constants and then the arguments, and its result's structure.

    Two are equal if they compute alike; with `rules`, their custom derivatives too.
    """

    def __init__(self, jaxpr: Any, structure: Any, *, rules: bool) -> None:
        self.jaxpr, self.structure, self._rules = jaxpr, structure, rules

    @functools.cached_property
    def _key(self) -> Hashable:
        return Static((fingerprint(self.jaxpr, rules=self._rules), self.structure))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def with_jaxpr(self, jaxpr: Any) -> "Code":
        return Code(jaxpr, self.structure, rules=self._rules)

    def resembles(self, other: "Code") -> bool:
        """Whether the two give the same values, whatever their custom derivatives."""
        return fingerprint(self.jaxpr, rules=False) == fingerprint(other.jaxpr, rules=False)


class Program(Pytree):
    """`function`, traced at arguments like the `examples`, which are arrays or their types.

    Pass `differentiable=False` if only the outside could differentiate it, through what it
    closes over. Custom derivative rules are then compared only if that holds a tracer.
    """

    constants: list[Array]
    code: Code
    _static = ("code",)

    def __init__(
        self, function: Callable[..., Tree], *examples: Tree, differentiable: bool = True
    ) -> None:
        # A new function each time, or JAX would answer from its cache of traces.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        closed, result = trace(*examples)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=(), invars=inputs)
        self.constants, structure = list(closed.consts), jax.tree.structure(result)
        rules = differentiable or holds_tracers(self.constants)
        self.code = Code(jaxpr, structure, rules=rules)

    @classmethod
    def of(cls, code: Code, constants: list[Any]) -> Self:
        """The program with these values for the first inputs of `code`."""
        return replace(object.__new__(cls), constants=constants, code=code)

    def __call__(self, *arguments: Tree) -> Tree:
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        # Inside `shard_map`, a program is typed by the mesh axes that its inputs vary over.
        if jax.sharding.get_abstract_mesh().manual_axes:
            axes = (x.aval.manual_axis_type.varying for x in self.code.jaxpr.invars)
            inputs = list(map(varying, inputs, axes))
        jaxpr = self.code.jaxpr
        evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        return self.code.structure.unflatten(
            as_traced(evaluate, inputs, [x.aval for x in jaxpr.invars])
        )

    @property
    def argument_types(self) -> list[Any]:
        """The type of each leaf of the arguments."""
        return [x.aval for x in self.code.jaxpr.invars[len(self.constants) :]]

    @property
    def result_types(self) -> Tree:
        """The result, with a type in place of each array."""
        return self.code.structure.unflatten(x.aval for x in self.code.jaxpr.outvars)


def holds_tracers(tree: Tree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def without_derivatives(function: Callable[[], Tree]) -> tuple[Tree, list[Array]]:
    """`function()` with no derivative, and the arrays that it closes over."""
    closed, result = jax.make_jaxpr(functools.partial(function), return_shape=True)()
    outputs = jax.core.eval_jaxpr(closed.jaxpr, lax.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(result), outputs), closed.consts
