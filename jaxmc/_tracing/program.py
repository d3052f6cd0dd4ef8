"""A function as data: its traced program, with every array that it reads made a leaf.

A `Program` computes what its function did when it was traced. Two that compute alike have the
same tree structure, so compiled code serves both: a new `lambda`, or new weights in a model that
the function closes over, cost a trace and no compilation.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxmc._core.loops import varying
from jaxmc._core.pytree import Pytree, Static, replace
from jaxmc._core.status import PACKAGE
from jaxmc._core.types import Tree

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")

_TURNS = 16  # a guess, for a loop whose length is not known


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
        return self.code.structure.unflatten(jax.core.eval_jaxpr(self.code.jaxpr, (), *inputs))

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


def held_fixed(function: Callable[[], Tree]) -> tuple[Tree, list[Array]]:
    """`function()` with no derivative, and the arrays that it closes over."""
    closed, result = jax.make_jaxpr(functools.partial(function), return_shape=True)()
    outputs = jax.core.eval_jaxpr(closed.jaxpr, lax.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(result), outputs), closed.consts


def fingerprint(value: Any, *, rules: bool) -> Hashable:
    """A key that is equal for two programs only if they compute the same thing.

    With `rules`, their custom derivatives must agree too. Whatever is not understood goes by its
    identity, which can only make two programs differ.
    """
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if type(value) in (tuple, list):
        return tuple(fingerprint(x, rules=rules) for x in value)
    return _of_program(value, rules) if isinstance(value, Jaxpr | ClosedJaxpr) else Static(value)


def _of_program(program: Any, rules: bool) -> Hashable:
    jaxpr: Any = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, fingerprint(np.asarray(x.val), rules=rules)
        return x.aval, numbers.setdefault(x, len(numbers))

    parts: list[Any] = [fingerprint(list(getattr(program, "consts", ())), rules=rules)]
    parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        variables = map(name, [*equation.invars, *equation.outvars])
        parts.append((equation.primitive, _options(equation, rules), *variables))
    return Static((*parts, *map(name, jaxpr.outvars)))


# JAX keeps one program for each use of a jitted function, so each is walked once.
_of_jitted = functools.lru_cache(maxsize=512)(_of_program)


def _options(equation: Any, rules: bool) -> Hashable:
    name, options = equation.primitive.name, dict(equation.params)
    if name in _CUSTOM_RULES:  # whose rules are new objects at each trace
        return _of_program(options["call_jaxpr"], rules), _derivative(equation) if rules else None
    callee = _of_jitted(options.pop("jaxpr"), rules) if name == "jit" else None
    return callee, *((key, fingerprint(x, rules=rules)) for key, x in options.items())


def _derivative(equation: Any) -> Hashable:
    """A custom rule, by the program that it gives. Ours are not traced, since they may warn."""
    callee = equation.params["call_jaxpr"].jaxpr
    if PACKAGE in callee.debug_info.func_src_info:
        return Static(equation.params)
    variables = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    alone = callee.replace(
        constvars=(), invars=variables, outvars=equation.outvars, eqns=[equation]
    )

    def pull_back(*inputs: Any) -> Any:
        def floats(*inputs: Any) -> list[Any]:
            outputs = jax.core.eval_jaxpr(alone, (), *inputs)
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        outputs, transposed = jax.vjp(floats, *inputs)
        return transposed(outputs)

    try:
        return _of_program(jax.make_jaxpr(pull_back)(*(x.aval for x in variables)), False)
    except Exception:  # the rule may refuse this derivative, which nobody has asked for yet
        return Static(equation.params)


def _array_costs(equation: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """The size of each array that `equation` computes, and how often it does."""
    yield from ((math.prod(getattr(x.aval, "shape", ())), repeats) for x in equation.outvars)
    turns = {"scan": equation.params.get("length"), "while": _TURNS}.get(equation.primitive.name, 1)
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from _array_costs(inner, repeats * turns)


def costs(program: Program) -> Iterator[tuple[int, int]]:
    """The size of each array that is computed from the arguments, and how often it is."""
    jaxpr = program.code.jaxpr
    reached = set(jaxpr.invars[len(program.constants) :])
    for equation in jaxpr.eqns:
        if any(not isinstance(x, Literal) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
            yield from _array_costs(equation)


@functools.lru_cache(maxsize=64)
def operations(jaxpr: Any) -> int:
    """How many elements one run of `jaxpr` computes."""
    return sum(
        size * repeats for equation in jaxpr.eqns for size, repeats in _array_costs(equation)
    )
