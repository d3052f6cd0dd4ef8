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
from jaxmc._tracing.programs.fingerprint import fingerprint
from jaxmc._tracing.walker import Aval, Body, types_of


class Code:
    """A jaxpr whose inputs are the constants and then the arguments, and its result's structure.

    Two are equal if they compute the same values. With `compare_derivatives`, their custom
    derivative rules must agree too, which costs a trace of each rule.
    """

    def __init__(self, jaxpr: Body, structure: Any, *, compare_derivatives: bool) -> None:
        self.jaxpr = jaxpr
        self.structure = structure
        self._compare_derivatives = compare_derivatives

    @functools.cached_property
    def _key(self) -> Hashable:
        return Static((fingerprint(self.jaxpr, self._compare_derivatives), self.structure))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def with_jaxpr(self, jaxpr: Body) -> "Code":
        return Code(jaxpr, self.structure, compare_derivatives=self._compare_derivatives)

    def resembles(self, other: "Code") -> bool:
        """Whether the two give the same values, whatever their custom derivatives."""
        own = fingerprint(self.jaxpr, with_derivatives=False)
        return own == fingerprint(other.jaxpr, with_derivatives=False)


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
        closed, structure = _trace_afresh(function, *examples)
        self.constants = list(closed.consts)
        # What the function closed over becomes the first inputs, so that the code holds no array.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        self.code = Code(
            jaxpr=closed.jaxpr.replace(constvars=(), invars=inputs),
            structure=structure,
            compare_derivatives=differentiable or holds_tracers(self.constants),
        )

    @classmethod
    def of(cls, code: Code, constants: list[Any]) -> Self:
        """The program with these values for the first inputs of `code`."""
        return replace(object.__new__(cls), constants=constants, code=code)

    def __call__(self, *arguments: Tree) -> Tree:
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        input_types = types_of(self.code.jaxpr.invars)
        # Inside `shard_map`, a program is typed by the mesh axes that its inputs vary over.
        if jax.sharding.get_abstract_mesh().manual_axes:
            axes = [aval.manual_axis_type.varying for aval in input_types]
            inputs = list(map(varying, inputs, axes))
        evaluate = functools.partial(jax.core.eval_jaxpr, self.code.jaxpr, ())
        return self.code.structure.unflatten(as_traced(evaluate, inputs, input_types))

    @property
    def constant_types(self) -> list[Aval]:
        """The type of each constant."""
        return types_of(self.code.jaxpr.invars[: len(self.constants)])

    @property
    def argument_types(self) -> list[Aval]:
        """The type of each leaf of the arguments."""
        return types_of(self.code.jaxpr.invars[len(self.constants) :])

    @property
    def result_types(self) -> Tree:
        """The result, with a type in place of each array."""
        return self.code.structure.unflatten(types_of(self.code.jaxpr.outvars))


def holds_tracers(tree: Tree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def without_derivatives(function: Callable[[], Tree]) -> tuple[Tree, list[Array]]:
    """`function()` with no derivative, and the arrays that it closes over."""
    closed, structure = _trace_afresh(function)
    outputs = jax.core.eval_jaxpr(closed.jaxpr, lax.stop_gradient(closed.consts))
    return structure.unflatten(outputs), closed.consts


def _trace_afresh(function: Callable[..., Tree], *examples: Tree) -> tuple[Body, Any]:
    """The jaxpr of `function` with its constants, and the structure of its result."""
    # A new function each time, or JAX would answer from its cache of traces.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    closed, result = trace(*examples)
    return closed, jax.tree.structure(result)
