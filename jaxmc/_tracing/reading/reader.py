"""Reading a traced program for what depends on the parameters, and how smoothly.

The reader runs a program on `Node`s in place of arrays. Elementwise operations build up a formula,
which can be searched for jumps. Any other operation ends the formulas that enter it: they are
searched there and then, and its outputs are new leaves that keep only the verdict.

`_RULES`, at the end, says how each primitive is read. One with no rule is read by `_read_opaque`,
which takes it to be smooth.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Static
from jaxmc._tracing import marks, walker
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.reading.formula import (
    BEND,
    ELEMENTWISE_PRIMITIVES,
    JUMP,
    KINK,
    SMOOTH,
    Node,
    constant_node,
)
from jaxmc._tracing.reading.switches import measure_smoothness
from jaxmc._tracing.walker import Atom, Body, Equation, is_real, kind_of

Nodes: TypeAlias = Sequence[Node]

# These functions of JAX search, or switch between approximations, and yet they have no jump.
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ANALYTIC_IN_JAX = ("ndtr", "log_ndtr")
_CONTINUOUS_IN_JAX = ("_interp", *_ANALYTIC_IN_JAX)
# These are taken to act on each element alone, though a formula cannot evaluate them.
_OPAQUE_ELEMENTWISE = ("custom_jvp_call", "lgamma", "digamma", "erf_inv", "igamma", "igammac")
# With a large enough slope, each of these is as good as a step.
_STEEP = {"logistic", "tanh", "erf", "erfc", "atan", "atan2", "clamp", "pure_callback"}
# Multiples of the golden ratio's fractional part lie well apart, and so make distinct tags.
_TAG_SPACING = 0.618


class Reader:
    """Turns programs into nodes, minding what spoils a pathwise derivative of this `order`.

    With `is_log`, the result is a log density, so a switch to -inf is a jump. With `scores`, a
    marked discrete draw spoils nothing, since its score will be added.
    """

    def __init__(self, order: int, *, is_log: bool = False, scores: bool = False) -> None:
        self.order = order
        self.is_log = is_log
        self.scores = scores
        self._expressions: dict[Hashable, list[Node]] = {}
        self._smoothness: dict[Node, float] = {}
        self._stacks: dict[Node, list[tuple[Node, int]]] = {}  # the parts of each, with their sizes

    def read(self, body: Body, inputs: Nodes) -> list[Node]:
        """The nodes of the outputs."""
        jaxpr, constants = walker.split_body(body)
        nodes = dict(zip(jaxpr.constvars, map(constant_node, constants), strict=True))
        nodes.update(zip(jaxpr.invars, inputs, strict=True))

        def node_of(atom: Atom) -> Node:
            if walker.is_variable(atom):
                return nodes[atom]
            return self._read_literal(atom.val)

        for equation in jaxpr.eqns:
            outputs = self._read_equation(equation, tuple(map(node_of, equation.invars)))
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return [node_of(atom) for atom in jaxpr.outvars]

    def smoothness(self, nodes: Nodes) -> float:
        """That of the roughest of these nodes."""
        for node in nodes:
            if node not in self._smoothness:
                self._smoothness[node] = measure_smoothness(node, self.order, is_log=self.is_log)
        return min((self._smoothness[node] for node in nodes), default=SMOOTH)

    def smoothness_by_element(self, node: Node, size: int) -> np.ndarray:
        """The elements of an array differ only as far as it was stacked from separate parts."""
        if node not in self._stacks:
            return np.full(size, self.smoothness([node]))
        return np.concatenate([self.smoothness_by_element(*part) for part in self._stacks[node]])

    def summarize(self, *nodes: Node) -> Node:
        """A leaf of the first node's type that forgets the formulas, and keeps the worst of all."""
        return _leaf(nodes, real=nodes[0].real, smoothness=self.smoothness(nodes))

    def stand_in(self, inputs: Nodes, smoothness: float) -> Node:
        """An unknown elementwise function, which differs from all that were read before."""
        tag = constant_node(1 + len(self._expressions) * _TAG_SPACING % 1)
        return Node("stand_in", (tag, *inputs), smoothness=smoothness)

    def _read_equation(self, equation: Equation, inputs: tuple[Node, ...]) -> list[Node]:
        # Equal expressions must be one node, or `where(x - k > 0, x - k, 0)` would not cancel.
        parameters = tuple((name, Static(value)) for name, value in equation.params.items())
        expression = (equation.primitive, inputs, parameters)
        if expression not in self._expressions:
            rule = _RULES.get(kind_of(equation), _read_opaque)
            self._expressions[expression] = rule(self, equation, inputs)
        outputs = self._expressions[expression]
        if _stacks_rows(equation):
            sizes = [aval.size for aval in walker.types_of(equation.invars)]
            self._stacks[outputs[0]] = list(zip(inputs, sizes, strict=True))
        return outputs

    def _read_literal(self, value: Any) -> Node:
        node = constant_node(value)
        if node.value is None:
            return node
        (shared,) = self._expressions.setdefault((node.value, node.real), [node])
        return shared


def smoothness_in_arguments(program: Program, *, is_log: bool = False) -> np.ndarray:
    """How smooth each element of the result is. What may be very steep counts as a jump."""
    jaxpr = program.code.jaxpr
    elements = Elements.of(program.result_types)
    used = walker.primitive_names(jaxpr, skip=marks.is_marked_continuous)
    may_be_steep = bool(used & _STEEP) or {"max", "min"} <= used  # the pair can make a ramp
    smoothness = np.where(elements.are(jnp.floating) & (not may_be_steep), SMOOTH, JUMP)

    inputs = [Node(real=is_real(x)) for x in program.constant_types]
    inputs += [Node(real=is_real(x), random=True, moving=True) for x in program.argument_types]
    for order in (KINK, BEND):  # a search for kinks stops at the first, and may pass over a jump
        if smoothness.max() == JUMP:
            break
        reader = Reader(order, is_log=is_log)
        outputs = reader.read(jaxpr, inputs)
        found = np.concatenate(list(map(reader.smoothness_by_element, outputs, elements.sizes)))
        smoothness = np.where(found < order, np.minimum(smoothness, found), smoothness)
    return smoothness


def _stacks_rows(equation: Equation) -> bool:
    axis = equation.params.get("dimension", equation.params.get("axis"))
    return kind_of(equation) in ("concatenate", "stack") and axis == 0


def _leaf(inputs: Nodes, *, real: bool, smoothness: float) -> Node:
    """The start of a new formula, which depends on `inputs` in a way that it does not show."""
    leaf = Node(inputs=inputs, real=real)
    if leaf.is_moving_and_random:
        # An integer or a flag cannot move without jumping.
        leaf.smoothness = smoothness if real else JUMP
    return leaf


def _output_leaves(equation: Equation, inputs: Nodes, smoothness: float) -> list[Node]:
    return [_leaf(inputs, real=is_real(x.aval), smoothness=smoothness) for x in equation.outvars]


def _read_opaque(
    reader: Reader, equation: Equation, inputs: Nodes, own_smoothness: float = SMOOTH
) -> list[Node]:
    """An operation that a formula cannot evaluate, and of which only the smoothness is known."""
    if _acts_elementwise(equation, inputs):
        # It stays in the formula, since a later `where` may mask a jump in its input.
        return [reader.stand_in(inputs, own_smoothness)]
    return _output_leaves(equation, inputs, min(reader.smoothness(inputs), own_smoothness))


def _acts_elementwise(equation: Equation, inputs: Nodes) -> bool:
    outputs = walker.types_of(equation.outvars)
    if len(outputs) != 1 or not is_real(outputs[0]):
        return False
    if any(x.random and not x.real for x in inputs):  # such as a key, or a random index
        return False
    array_shapes = {walker.shape_of(x.aval) for x in equation.invars} - {()}
    if not array_shapes:
        return True
    return kind_of(equation) in _OPAQUE_ELEMENTWISE and array_shapes == {outputs[0].shape}


def _read_elementwise(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    if any(jnp.issubdtype(x.dtype, jnp.unsignedinteger) for x in walker.types_of(equation.invars)):
        # Arithmetic on random bits makes noise, which is a leaf.
        return _read_opaque(reader, equation, inputs)
    return [Node(kind_of(equation), inputs, real=is_real(equation.outvars[0].aval))]


def _read_integer_power(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    exponent = constant_node(equation.params["y"])
    return _read_elementwise(reader, equation, (*inputs, exponent))


def _read_clamp(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    low, x, high = inputs
    real = is_real(equation.outvars[0].aval)
    raised = Node("max", (low, x), real=real)
    return [Node("min", (raised, high), real=real)]


def _read_cast(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """An operation that changes at most the type of its input."""
    x = inputs[0]
    if is_real(equation.outvars[0].aval) == x.real:
        return [x]
    if x.real:  # it is rounded to an integer or a flag
        return _read_opaque(reader, equation, inputs)
    return [Node("to_real", inputs)]


def _read_reshape(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    # The elements of a larger array would lose their places beside those of the other arrays.
    if walker.types_of(equation.invars)[0].size == 1:
        return [inputs[0]]
    return _read_opaque(reader, equation, inputs)


def _read_barrier(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    return list(inputs)


def _read_stop_gradient(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """No derivative passes it, so a kink behind it does no harm. A jump still does."""
    smoothness = JUMP if reader.smoothness(inputs) == JUMP else SMOOTH
    return _output_leaves(equation, inputs, smoothness)


def _read_sum(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    if inputs[0].operation != "exp":
        return _read_opaque(reader, equation, inputs)
    # A sum of exponentials is positive, so the `abs` that `logsumexp` takes of it has no corner.
    log_sum = _leaf(inputs, real=True, smoothness=reader.smoothness(inputs))
    return [Node("exp", (log_sum,))]


def _read_extreme(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """An operation that picks by size, and so has a kink where two elements are equal."""
    return _read_opaque(reader, equation, inputs, KINK)


def _read_call(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    body = walker.CallView(equation).body
    found = marks.marks_in(body)
    if reader.scores and found & marks.SCORES and reader.smoothness(inputs) > JUMP:
        return _read_scored_draws(reader, equation, inputs, is_mixed=marks.MIXED_SCORE in found)
    if marks.CONTINUOUS in found or walker.is_defined_in(body, _JAX_FOLDER, _CONTINUOUS_IN_JAX):
        return _read_opaque(reader, equation, inputs, _smoothness_inside(reader, body, inputs))
    return reader.read(body, inputs)


def _read_scored_draws(
    reader: Reader, equation: Equation, inputs: Nodes, *, is_mixed: bool
) -> list[Node]:
    """The score accounts for how discrete draws move, so they count as constants."""
    draws = []
    for aval in walker.types_of(equation.outvars):
        if is_mixed and is_real(aval):
            draws.append(_leaf(inputs, real=True, smoothness=reader.smoothness(inputs)))
        else:
            draws.append(Node(real=is_real(aval)))
    return draws


def _read_custom_derivative(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """A function with a derivative rule of its own is taken to have no jump."""
    body = walker.CallView(equation).body
    is_marked = marks.is_marked_continuous(body)
    if is_marked and kind_of(equation) == "custom_jvp_call":
        # Such a rule is ours, and it refuses any higher derivative that would be wrong.
        return _read_opaque(reader, equation, inputs)
    own_smoothness = _smoothness_inside(reader, body, inputs)
    if is_marked or len(equation.outvars) <= 1:
        return _read_opaque(reader, equation, inputs, own_smoothness)

    # Beside its state, a solver returns times, counts and flags that need not move.
    smoothness = min(reader.smoothness(inputs), own_smoothness)
    outputs = reader.read(body, inputs)
    return [_leaf([x], real=True, smoothness=smoothness) if x.real else x for x in outputs]


def _smoothness_inside(reader: Reader, body: Body, inputs: Nodes) -> float:
    """That of a function which is known to have no jump, so that only its kinks are in question."""
    if reader.order <= KINK or walker.is_defined_in(body, _JAX_FOLDER, _ANALYTIC_IN_JAX):
        return SMOOTH
    smooth_inputs = []
    for x in inputs:
        is_known = x.value is not None
        smooth_inputs.append(x if is_known else _leaf([x], real=x.real, smoothness=SMOOTH))
    return max(reader.smoothness(reader.read(body, smooth_inputs)), KINK)


def _read_cond(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """A branch is read as a `where` among the results of all its cases."""
    cond = walker.CondView(equation)
    index, operands = cond.split_inputs(inputs)
    branches = [reader.read(branch, operands) for branch in cond.branches]
    return [
        Node("select_n", (index, *cases), real=is_real(output.aval))
        for output, *cases in zip(equation.outvars, *branches, strict=True)
    ]


def _read_scan(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """Read the body again and again, until what is known of the carry stops changing."""
    scan = walker.ScanView(equation)
    constants, initial, sliced = scan.split_inputs(inputs)
    carry = [reader.summarize(x) for x in initial]
    slices = [reader.summarize(x) for x in sliced]
    while True:
        results = reader.read(scan.body, [*constants, *carry, *slices])
        stepped, outputs = scan.split_outputs(results)
        merged = [reader.summarize(old, new) for old, new in zip(carry, stepped, strict=True)]
        if _facts(merged) == _facts(carry):
            return merged + [reader.summarize(x) for x in outputs]
        carry = merged


def _read_while(reader: Reader, equation: Equation, inputs: Nodes) -> list[Node]:
    """As a scan is read, but the test decides when to stop, so all of the carry depends on it."""
    loop = walker.WhileView(equation)
    constants, initial = loop.split_inputs(inputs)
    carry = [reader.summarize(x) for x in initial]
    while True:
        stepped = reader.read(loop.body, loop.body_inputs(constants, carry))
        (test,) = reader.read(loop.test, loop.test_inputs(constants, carry))
        merged = [reader.summarize(old, new, test) for old, new in zip(carry, stepped, strict=True)]
        if _facts(merged) == _facts(carry):
            return merged
        carry = merged


def _facts(leaves: Nodes) -> list[tuple[bool, bool, float]]:
    """All that is known of a carry. Each fact can only get worse, so a loop's reading ends."""
    return [(x.moving, x.random, x.smoothness) for x in leaves]


_CASTS = ("convert_element_type", "copy", "name", "pvary", "reshard")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
_EXTREMES = (
    "reduce_max", "reduce_min", "reduce_window_max", "reduce_window_min", "cummax", "cummin",
    "scatter-max", "scatter-min", "sort", "top_k",
)  # fmt: skip

_RULES: dict[str, Callable[[Reader, Equation, Nodes], list[Node]]] = {
    **dict.fromkeys(ELEMENTWISE_PRIMITIVES, _read_elementwise),
    **dict.fromkeys(_CASTS, _read_cast),
    **dict.fromkeys(_RESHAPES, _read_reshape),
    **dict.fromkeys(_EXTREMES, _read_extreme),
    **dict.fromkeys(walker.CALLS, _read_call),
    **dict.fromkeys(walker.CUSTOM_DERIVATIVES, _read_custom_derivative),
    "integer_pow": _read_integer_power,
    "clamp": _read_clamp,
    "optimization_barrier": _read_barrier,
    "stop_gradient": _read_stop_gradient,
    "reduce_sum": _read_sum,
    "cond": _read_cond,
    "scan": _read_scan,
    "while": _read_while,
}
