"""Elementwise formulas as graphs, which NumPy can evaluate at made-up inputs.

The real inputs of a program may be traced, so a question about its behaviour, such as whether it
jumps, is put to a copy in which each array is a single number. The arithmetic is NumPy's, so
nothing compiles.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A smoothness is the number of derivatives of a mean that a pathwise estimator gets right.
JUMP = 0  # the value jumps
KINK = 1  # the slope jumps
BEND = 2  # the curvature may jump
SMOOTH = math.inf


def _select(index: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([index == i for i in range(len(cases))], cases)


def _stand_in(tag: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """Stands for any smooth function. The tag tells it from the others, so that no two cancel."""
    return tag + sum((tag + i) * x for i, x in enumerate(inputs))


ELEMENTWISE_PRIMITIVES: dict[str, Callable[..., Any]] = {
    # Arithmetic
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "integer_pow": np.power,
    "square": np.square,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: x**-0.5,
    # Smooth functions
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    # Corners
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    # Steps
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.round,
    "rem": np.fmod,
    # Tests and logic
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "is_finite": np.isfinite,
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
    "not": np.logical_not,
    "select_n": _select,
}
"""The primitives that a formula can hold, each with its counterpart in NumPy."""

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE_PRIMITIVES,
    "to_real": np.positive,  # every value here is a float already
    "stand_in": _stand_in,
}

COMPARISONS = ("gt", "ge", "lt", "le")
STEPS = ("sign", "floor", "ceil", "round", "rem")
CORNERS = ("abs", "max", "min")
_TESTS = (*COMPARISONS, "eq", "ne", "is_finite")

# A formula is evaluated at this many settings of its inputs at once. A choice: enough that each
# outcome of a few conditions turns up in some setting.
NUM_SETTINGS = 48
# These are choices too. Most inputs are positive, since logs and roots need them so. Half of the
# settings span all the powers of ten, and half stay near 1, where `exp` cannot overflow.
_CHANCE_OF_SIGN = {-1: 0.2, 1: 0.8}
_POWERS_OF_TEN = (-2, 3)
_SHARES_OF_POWERS = (0.25, 1.0)

_serial_numbers = itertools.count()


class Node:
    """One array of a program. It is a leaf of its formula unless it has an `operation`.

    Attributes:
        inputs: the operands. A leaf may have some too, and only inherits two flags from them.
        value: the number that it holds, if it is a known scalar.
        real: whether it varies continuously, as integers, flags and keys do not.
        random: whether it depends on a continuous draw.
        moving: whether it depends on a parameter that is being differentiated.
        smoothness: a bound from whatever the formula does not show, such as the inside of a leaf.
    """

    def __init__(
        self,
        operation: str | None = None,
        inputs: Sequence["Node"] = (),
        *,
        value: float | None = None,
        real: bool = True,
        moving: bool = False,
        random: bool = False,
        smoothness: float = SMOOTH,
    ) -> None:
        self.operation = operation
        self.inputs = tuple(inputs)
        self.value = value
        self.real = real
        self.smoothness = smoothness
        self.random: bool = random or any(x.random for x in inputs)
        self.moving: bool = moving or any(x.moving for x in inputs)
        if operation in _TESTS and not self.random:
            # A test that no draw affects is constant between its flips.
            self.moving = False
        self._serial_number = next(_serial_numbers)

    @property
    def is_leaf(self) -> bool:
        return self.operation is None

    @property
    def is_moving_and_random(self) -> bool:
        """Only where draws and parameters meet can a jump bias a derivative."""
        return self.moving and self.random

    @property
    def is_infinite(self) -> bool:
        return self.value is not None and math.isinf(self.value)

    def formula(self) -> list["Node"]:
        """This node and its ancestors back to the leaves, with each node after its inputs."""
        found = {self}
        waiting = [self]
        while waiting:
            node = waiting.pop()
            if not node.is_leaf:
                unseen = set(node.inputs) - found
                found.update(unseen)
                waiting.extend(unseen)
        return sorted(found, key=lambda node: node._serial_number)


Values: TypeAlias = dict[Node, Any]
"""For each node, a number or an array that has a row for each setting."""


def constant_node(value: Any) -> Node:
    """The node of a value that neither a draw nor a parameter affects."""
    dtype = jnp.result_type(value)
    if jnp.issubdtype(dtype, jax.dtypes.extended):  # a key
        return Node(real=False)
    real = jnp.issubdtype(dtype, jnp.inexact)
    if np.ndim(value) > 0 or jnp.iscomplexobj(value):
        return Node(real=real)
    return Node(value=float(value), real=real)


def make_up_settings(formula: list[Node]) -> Values:
    """A column of values for each leaf. The seed is fixed, so every reading decides alike."""
    generator = np.random.default_rng(0)
    shape = (NUM_SETTINGS, 1)
    share_of_powers = np.resize(_SHARES_OF_POWERS, shape)

    def make_up(leaf: Node) -> Any:
        if leaf.value is not None:
            return np.float64(leaf.value)
        if not leaf.real:  # 0 and 1 serve as flags, counts and indices alike
            return generator.integers(0, 2, shape).astype(float)
        sign = generator.choice(list(_CHANCE_OF_SIGN), shape, p=list(_CHANCE_OF_SIGN.values()))
        power = share_of_powers * generator.uniform(*_POWERS_OF_TEN, shape)
        return sign * 10**power

    return {node: make_up(node) for node in formula if node.is_leaf}


def evaluate_formula(formula: list[Node], given: Values) -> Values:
    """The value of each node. All leaves must be `given`, and any other node may be forced too."""
    values = dict(given)
    for node in formula:
        if node.operation is not None and node not in given:
            operands = [values[x] for x in node.inputs]
            values[node] = np.asarray(_OPERATIONS[node.operation](*operands), float)
    return values


def moves(node: Node) -> bool:
    """Whether a parameter changes `node`. A limit such as t ∞ or exp(-t ∞) stays where it is."""
    if not node.moving:
        return False
    formula = node.formula()
    if not any(x.is_infinite for x in formula):
        return True
    with np.errstate(all="ignore"):
        value = evaluate_formula(formula, make_up_settings(formula))[node]
    return not np.all(np.isinf(value) | (value == 0))
