"""Reading a traced program for what depends on the parameters, and how smoothly."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal, jaxprs_in_params

from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Static
from jaxmc._core.types import Tree
from jaxmc._tracing.formula import BEND, JUMP, KINK, OPERATIONS, SMOOTH, Node, smoothness
from jaxmc._tracing.program import Program

CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2")
_IDENTITIES = ("convert_element_type", "copy", "copy_p", "pvary", "name", "reshard")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
_EXTREMES = (
    "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "reduce_window_max",
    "reduce_window_min", "scatter-max", "scatter-min",
)  # fmt: skip
_ELEMENTWISE = ("custom_jvp_call", "lgamma", "digamma", "erf_inv", "igamma", "igammac")
_ANALYTIC = ("ndtr", "log_ndtr")
# Functions of JAX that search or switch between approximations inside, yet are continuous.
_CONTINUOUS = ("_interp", *_ANALYTIC)
_JAX = os.path.dirname(jax.__file__) + os.sep
_STEEP = {"logistic", "tanh", "erf", "erfc", "atan", "atan2", "clamp", "pure_callback"}
_MARK, DISCRETE, MIXED = "jaxmc.continuous", "jaxmc.discrete", "jaxmc.mixed"


class Reader:
    """Turns programs into nodes, minding what spoils a pathwise derivative of this `order`.

    With `scores`, a marked discrete draw spoils nothing, since its score will be added.
    """

    def __init__(self, order: int, *, is_log: bool = False, scores: bool = False) -> None:
        self._order, self._is_log, self._scores = order, is_log, scores
        self._seen: dict[Any, list[Node]] = {}
        self._measured: dict[Node, float] = {}
        self._joined: dict[Node, list[tuple[Node, int]]] = {}  # a stack's parts and sizes

    def smoothness(self, nodes: Sequence[Node]) -> float:
        for node in nodes:
            if node not in self._measured:
                self._measured[node] = smoothness(node, self._order, is_log=self._is_log)
        return min((self._measured[node] for node in nodes), default=SMOOTH)

    def of_each(self, node: Node, size: int) -> np.ndarray:
        """The smoothness of each element, as far as an array was stacked from separate parts."""
        if node in self._joined:
            return np.concatenate([self.of_each(*part) for part in self._joined[node]])
        return np.full(size, self.smoothness([node]))

    def read(self, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
        """The nodes of the outputs."""
        constants = map(constant, getattr(jaxpr, "consts", ()))
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def node(x: Any) -> Node:
            return self._literal(x.val) if isinstance(x, Literal) else nodes[x]

        for equation in jaxpr.eqns:
            arguments = tuple(map(node, equation.invars))
            # Equal expressions must be one node, or `where(x - k > 0, x - k, 0)` would not cancel.
            options = [
                (k, id(v) if "jaxpr" in k else Static(v)) for k, v in equation.params.items()
            ]
            signature = (equation.primitive, arguments, *options)
            if signature not in self._seen:
                self._seen[signature] = self._apply(equation, arguments)
            if _joins_rows(equation):
                sizes = (x.aval.size for x in equation.invars)
                self._joined[self._seen[signature][0]] = list(zip(arguments, sizes, strict=True))
            nodes.update(zip(equation.outvars, self._seen[signature], strict=True))
        return list(map(node, jaxpr.outvars))

    def _literal(self, value: Any) -> Node:
        node = constant(value)
        return (
            self._seen.setdefault((node.value, node.real), [node])[0]
            if node.value is not None
            else node
        )

    def _apply(self, equation: Any, inputs: tuple[Node, ...]) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        reals = [is_real(x.aval) for x in equation.outvars]
        callee = params.get("call_jaxpr", params.get("jaxpr") if name in CALLS else None)
        marks = set(map(mark_of, callee.eqns)) if name in CALLS else set()
        if self._scores and marks & {DISCRETE, MIXED} and (least := self.smoothness(inputs)) > JUMP:
            moves = [real and MIXED in marks for real in reals]
            pairs = zip(reals, moves, strict=True)
            return [self._leaf(inputs, x, least) if y else Node(real=x) for x, y in pairs]
        if name in CALLS and not (_is_jax_function(callee, _CONTINUOUS) or _is_marked(callee)):
            return self.read(callee, inputs)
        if name == "cond":
            branches = [self.read(branch, inputs[1:]) for branch in params["branches"]]
            cases = zip(reals, zip(*branches, strict=True), strict=True)
            return [Node("select_n", (inputs[0], *each), real=real) for real, each in cases]
        if name in ("scan", "while"):
            return self._loop(equation, inputs)
        if name == "optimization_barrier":
            return list(inputs)
        if name == "clamp":
            floored = Node("max", inputs[:2], real=reals[0])
            return [Node("min", (floored, inputs[2]), real=reals[0])]
        if name == "integer_pow":
            inputs = (*inputs, constant(params["y"]))
        if name in _IDENTITIES and (reals[0] or not inputs[0].real):
            return [inputs[0] if reals[0] == inputs[0].real else Node("same", inputs)]
        if name in _RESHAPES and equation.invars[0].aval.size == 1:
            return [inputs[0]]
        # Arithmetic on random bits makes noise, which is a leaf.
        if name in OPERATIONS and not any(_is_word(x.aval) for x in equation.invars):
            return [Node(name, inputs, real=reals[0])]

        if name == "reduce_sum" and inputs[0].operation == "exp":  # positive, as in `logsumexp`
            return [Node("exp", (self._leaf(inputs, True, self.smoothness(inputs)),))]
        own = KINK if name in _EXTREMES else SMOOTH
        if callee is not None and self._order > KINK and not _is_analytic(name, callee):
            # A function with a derivative rule of its own is taken to have no jump.
            fresh = [self._leaf([x], x.real, SMOOTH) if x.value is None else x for x in inputs]
            own = max(self.smoothness(self.read(callee, fresh)), KINK)
        shapes = {x.aval.shape for x in equation.invars if hasattr(x.aval, "shape")} - {()}
        alike = reals == [True] and shapes <= {equation.outvars[0].aval.shape}
        alike = alike and all(x.real or not x.random for x in inputs)
        if alike and name != "stop_gradient" and (not shapes or name in _ELEMENTWISE):
            # It stays in the formula, since a later `where` may mask a jump in its input.
            tag = constant(1 + len(self._seen) * 0.618 % 1)
            return [Node("smooth", (tag, *inputs), smoothness=own)]
        least = min(self.smoothness(inputs), own)
        if name == "stop_gradient" and least > JUMP:
            least = SMOOTH
        if callee is not None and name not in CALLS and len(reals) > 1 and not _is_marked(callee):
            # Beside its state, a solver returns times, counts and flags that need not move.
            return [
                self._leaf([x], True, least) if x.real else x for x in self.read(callee, inputs)
            ]
        return [self._leaf(inputs, real, least) for real in reals]

    def _leaf(self, inputs: Sequence[Node], real: bool, least: float) -> Node:
        leaf = Node(None, tuple(inputs), real=real)
        if leaf.moving and leaf.random:
            leaf.smoothness = least if real else JUMP
        return leaf

    def _loop(self, equation: Any, inputs: tuple[Node, ...]) -> list[Node]:
        """Read the body again and again, until what is known of the carry stops changing."""
        params, reals = equation.params, [is_real(x.aval) for x in equation.outvars]
        if is_scan := equation.primitive.name == "scan":
            body, tests, (fixed, carried) = params["jaxpr"], 0, scan_counts(equation)
        else:
            body, tests, fixed = (
                params["body_jaxpr"],
                params["cond_nconsts"],
                params["body_nconsts"],
            )
            carried = len(reals)

        def forget(*nodes: Node) -> Node:
            return self._leaf(nodes, nodes[0].real, self.smoothness(nodes))

        def facts(nodes: list[Node]) -> list[tuple[bool, bool, float]]:
            return [(x.moving, x.random, x.smoothness) for x in nodes]

        start = tests + fixed
        rest = list(map(forget, inputs[start:]))
        while True:
            outputs = self.read(body, [*inputs[tests:start], *rest])
            test = [] if is_scan else self.read(params["cond_jaxpr"], [*inputs[:tests], *rest])
            carry = [forget(*pair, *test) for pair in zip(rest[:carried], outputs, strict=False)]
            if facts(carry) == facts(rest[:carried]):
                return carry + list(map(forget, outputs[carried:]))
            rest[:carried] = carry


def smoothness_in_arguments(program: Program, *, is_log: bool = False) -> np.ndarray:
    """How smooth each element of the result is. What may be very steep counts as a jump."""
    jaxpr, elements = program.code.jaxpr, Elements.of(program.result_types)
    names = primitives(jaxpr, skip=_is_marked)
    steep = names & _STEEP or {"max", "min"} <= names
    found = np.where(elements.are(jnp.floating) & (not steep), SMOOTH, JUMP)
    inputs = [Node(real=is_real(x.aval)) for x in jaxpr.invars[: len(program.constants)]]
    inputs += [Node(real=is_real(x), random=True, moving=True) for x in program.argument_types]
    for order in (KINK, BEND):  # a search for kinks stops at the first, and may pass over a jump
        if found.max() > JUMP:
            reader = Reader(order, is_log=is_log)
            each = np.concatenate(
                list(map(reader.of_each, reader.read(jaxpr, inputs), elements.sizes))
            )
            found = np.where(each < order, np.minimum(found, each), found)
    return found


def equations(jaxpr: Any, skip: Callable[[Any], bool] = lambda jaxpr: False) -> Iterator[Any]:
    """Those of `jaxpr` and of all the jaxprs inside it, but for the ones to `skip`."""
    if not skip(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner, skip)


def primitives(jaxpr: Any, **options: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr, **options)}


def _is_analytic(primitive: str, callee: Any) -> bool:
    """A marked function with its own derivative rule judges its own higher derivatives."""
    judges = primitive == "custom_jvp_call" and _is_marked(callee)
    return judges or _is_jax_function(callee, _ANALYTIC)


def _is_jax_function(callee: Any, names: tuple[str, ...]) -> bool:
    """Whether this is one of the named functions of JAX itself, and not a namesake."""
    name, _, source = (getattr(callee, "jaxpr", callee).debug_info.func_src_info or "").partition(
        " at "
    )
    return name in names and source.startswith(_JAX)


def mark_continuous(result: Tree) -> Tree:
    """`result`, with a sign that the jitted function that returns it has no jump to look for."""
    return checkpoint_name(result, _MARK)


def _is_marked(jaxpr: Any) -> bool:
    return _MARK in map(mark_of, jaxpr.eqns)


def mark_of(equation: Any) -> str | None:
    return equation.params["name"] if equation.primitive.name == "name" else None


def constant(value: Any) -> Node:
    """The node of a value that neither a draw nor a parameter affects."""
    if jnp.issubdtype(jnp.result_type(value), jax.dtypes.extended):
        return Node(real=False)
    known = np.ndim(value) == 0 and not jnp.iscomplexobj(value)
    real = jnp.issubdtype(jnp.result_type(value), jnp.inexact)
    return Node(value=float(value) if known else None, real=real)


def is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _joins_rows(equation: Any) -> bool:
    axis = equation.params.get("dimension", equation.params.get("axis"))
    return equation.primitive.name in ("concatenate", "stack") and axis == 0


def _is_word(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.unsignedinteger)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried: it slices neither."""
    body = equation.params["jaxpr"]

    def unsliced(outer: Any, inner: Any) -> int:
        return sum(
            getattr(x.aval, "shape", ()) == getattr(y, "shape", ())
            for x, y in zip(outer, inner, strict=True)
        )

    carried = unsliced(equation.outvars, body.out_avals)
    return unsliced(equation.invars, body.in_avals) - carried, carried
