"""How JAX's calls, branches and loops hold their bodies and lay out their operands.

A jaxpr is a list of equations, and some equations hold jaxprs of their own. Where they hold them
depends on the version of JAX and on its flags, and no other file needs to know. `kind_of` gives
each equation one name, and a view gives the parts of each kind:

    "jit", "call", "checkpoint"               CallView
    "custom_jvp_call", "custom_vjp_call"      CallView, whose body gives the values
    "cond"                                    CondView
    "scan"                                    ScanView
    "while"                                   WhileView

Each use of the walker is a table from those names, and those of other primitives, to its rules.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

T = TypeVar("T")
Carry = TypeVar("Carry")

Equation: TypeAlias = JaxprEqn
Body: TypeAlias = Any
"""A jaxpr, with or without the values of its constants. Newer JAX has one class for both."""
Atom: TypeAlias = Any
"""A variable or a literal of a jaxpr."""
Aval: TypeAlias = Any
"""The type of an atom. Nearly all have a shape and a dtype, but a token has neither."""

CALLS = ("jit", "call", "checkpoint")
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")

_KIND_OF_PRIMITIVE = {
    "closed_call": "call",
    "eval_jaxpr": "call",
    "remat2": "checkpoint",
}
# Under the flags `jax_remat3`, `jax_custom_jvp3` and `jax_custom_vjp3`, these operations share one
# "high-level" primitive. Its only parameter is an object, whose class says which is meant.
_KIND_OF_HIGH_OPERATION = {
    "RematTraced": "checkpoint",
    "CheckpointName": "name",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
}
_HIGH_PRIMITIVE = "call_hi_primitive"


def kind_of(equation: Equation) -> str:
    """The name of the equation's primitive, made the same for every version and flag of JAX."""
    name = equation.primitive.name
    if name != _HIGH_PRIMITIVE:
        return _KIND_OF_PRIMITIVE.get(name, name)
    operation = equation.params["_prim"]
    while type(operation).__name__ == "VmapOf":
        operation = operation.prim
    return _KIND_OF_HIGH_OPERATION.get(type(operation).__name__, name)


def parameters_of(equation: Equation) -> dict[str, Any]:
    """The static parameters of an equation, or of the high-level operation that it stands for."""
    if equation.primitive.name == _HIGH_PRIMITIVE:
        return equation.params["_prim"].params
    return equation.params


class CallView:
    """An equation that runs its `body` once, on the equation's own inputs."""

    def __init__(self, equation: Equation) -> None:
        self.body = _body_of_call(equation)


def _body_of_call(equation: Equation) -> Body:
    parameters = parameters_of(equation)
    for name in ("jaxpr", "call_jaxpr"):
        if name in parameters:
            return parameters[name]
    if "traced" in parameters:
        body = parameters["traced"].jaxpr
        if len(body.in_avals) == len(equation.invars):
            return body

    # This operation is batched, or has inputs that only its rule reads. It can write itself out.
    operation = equation.params["_prim"]

    def expand(*inputs: Array) -> Any:
        return operation.expand(*operation.in_tree.unflatten(inputs))

    return jax.make_jaxpr(expand)(*types_of(equation.invars))


class CondView:
    """A choice among `branches`. The first input is the index, and each branch gets the rest."""

    def __init__(self, equation: Equation) -> None:
        self.branches: tuple[Body, ...] = equation.params["branches"]
        # `lax.platform_dependent` makes a `cond` that is settled when the program is lowered.
        self.chooses_platform = "branches_platforms" in equation.params

    def split_inputs(self, inputs: Sequence[T]) -> tuple[T, list[T]]:
        """The index, and the operands of a branch."""
        return inputs[0], list(inputs[1:])


class ScanInputs(NamedTuple, Generic[T]):
    constants: list[T]
    carry: list[T]
    sliced: list[T]  # each step gets one row of these


class ScanView:
    """A loop of known `length`.

    Its `body` takes the constants, the carry and the slices. It returns the next carry, and then
    the outputs that are stacked.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self.body: Body = equation.params["jaxpr"]
        self.length: int = equation.params["length"]
        self.unroll: int = equation.params["unroll"]
        # Versions of JAX record these counts in different ways, but the shapes always show them.
        self._num_carry = _count_unsliced(equation.outvars, self.body.out_avals)
        self._num_constants = _count_unsliced(equation.invars, self.body.in_avals) - self._num_carry

    def split_inputs(self, inputs: Sequence[T]) -> ScanInputs[T]:
        first_sliced = self._num_constants + self._num_carry
        return ScanInputs(
            constants=list(inputs[: self._num_constants]),
            carry=list(inputs[self._num_constants : first_sliced]),
            sliced=list(inputs[first_sliced:]),
        )

    def split_outputs(self, outputs: Sequence[T]) -> tuple[list[T], list[T]]:
        """The carry, and the outputs that are stacked."""
        return list(outputs[: self._num_carry]), list(outputs[self._num_carry :])

    def run(
        self, step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, sliced: Any
    ) -> tuple[Carry, Any]:
        """`lax.scan` of another `step`, with this loop's length, direction and unrolling."""
        reverse = self._equation.params["reverse"]
        return lax.scan(step, carry, sliced, self.length, reverse=reverse, unroll=self.unroll)

    def with_unroll(self, unroll: int) -> Equation:
        return _with_parameter(self._equation, "unroll", unroll)


def _count_unsliced(outside: Sequence[Atom], inside: Sequence[Aval]) -> int:
    """How many operands of a scan have the same shape outside its body as inside."""
    return sum(shape_of(x.aval) == shape_of(y) for x, y in zip(outside, inside, strict=True))


class WhileView:
    """A loop that runs its `body` on the carry for as long as its `test` holds.

    Its inputs are the constants of the test, the constants of the body, and then the carry.
    """

    def __init__(self, equation: Equation) -> None:
        self.test: Body = equation.params["cond_jaxpr"]
        self.body: Body = equation.params["body_jaxpr"]
        # Under `vmap`, the test may give a flag for each row. The loop then runs until all fail.
        self.is_batched = bool(self.test.out_avals[0].shape)
        self._num_test_constants = equation.params["cond_nconsts"]
        self._num_constants = self._num_test_constants + equation.params["body_nconsts"]

    def split_inputs(self, inputs: Sequence[T]) -> tuple[list[T], list[T]]:
        """All the constants, and the carry."""
        return list(inputs[: self._num_constants]), list(inputs[self._num_constants :])

    def test_inputs(self, constants: Sequence[T], carry: Sequence[T]) -> list[T]:
        return [*constants[: self._num_test_constants], *carry]

    def body_inputs(self, constants: Sequence[T], carry: Sequence[T]) -> list[T]:
        return [*constants[self._num_test_constants :], *carry]


def inner_jaxprs(equation: Equation) -> list[Body]:
    """Every jaxpr that the equation holds, whether or not a view knows its primitive."""
    if equation.primitive.name == _HIGH_PRIMITIVE and kind_of(equation) in CUSTOM_DERIVATIVES:
        return [CallView(equation).body]
    return list(jaxprs_in_params(parameters_of(equation)))


def all_equations(body: Body, skip: Callable[[Body], bool] | None = None) -> Iterator[Equation]:
    """The equations of `body` at every depth, leaving out each jaxpr for which `skip` holds."""
    if skip is not None and skip(body):
        return
    for equation in body.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner, skip)


def primitive_names(body: Body, skip: Callable[[Body], bool] | None = None) -> set[str]:
    """The kinds of `all_equations`."""
    return {kind_of(equation) for equation in all_equations(body, skip)}


def map_bodies(equation: Equation, change: Callable[[Body], Body]) -> Equation:
    """A `jit`, branch or loop with `change` applied to each body. A loop's test is left alone.

    Any other equation comes back as the same object, and so does one in which nothing changes.
    """
    kind = kind_of(equation)
    if kind == "cond":
        branches = tuple(map(change, equation.params["branches"]))
        return _with_parameter(equation, "branches", branches)
    if kind in ("jit", "scan"):
        return _with_parameter(equation, "jaxpr", change(equation.params["jaxpr"]))
    if kind == "while":
        return _with_parameter(equation, "body_jaxpr", change(equation.params["body_jaxpr"]))
    return equation


def _with_parameter(equation: Equation, name: str, value: Any) -> Equation:
    if value == equation.params[name]:
        return equation
    return equation.replace(params=equation.params | {name: value})


def split_body(body: Body) -> tuple[Body, Sequence[Any]]:
    """The bare jaxpr, and the values of its constants."""
    return getattr(body, "jaxpr", body), getattr(body, "consts", ())


def run_body(body: Body, *inputs: Any) -> list[Array]:
    jaxpr, constants = split_body(body)
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def trace_as_equation(function: Callable[..., Any], inputs: Sequence[Atom]) -> Equation:
    """One `jit` equation that applies `function` to these atoms. Its outputs are new variables."""
    # A new function each time, or JAX would answer from its cache of traces.
    jitted = jax.jit(lambda *arguments: function(*arguments))
    (equation,) = jax.make_jaxpr(jitted)(*types_of(inputs)).eqns
    return equation.replace(invars=list(inputs))


def is_defined_in(body: Body, folder: str, names: Sequence[str] | None = None) -> bool:
    """Whether `body` was traced from a function under `folder`, with one of the `names` if given.

    Only JAX's debugging record says so. A function of JAX's own cannot be given a mark, and a
    comparison with a fresh trace of it would miss the forms that `vmap` and its options produce.
    A body with no record counts as unknown, which costs a warning or a trace, and no wrong answer.
    """
    jaxpr, _ = split_body(body)
    source = jaxpr.debug_info
    if names is not None and source.func_name not in names:
        return False
    return (source.func_filename or "").startswith(folder)


def is_variable(atom: Atom) -> bool:
    """Whether it is no literal. Literals cannot be hashed, so ask before looking one up."""
    return not isinstance(atom, Literal)


def types_of(atoms: Sequence[Atom]) -> list[Aval]:
    return [atom.aval for atom in atoms]


def shape_of(aval: Aval) -> tuple[int, ...]:
    return getattr(aval, "shape", ())


def is_real(aval: Aval) -> bool:
    """Whether values of this type vary continuously, as integers, flags and keys do not."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)
