"""Elementwise formulas as graphs, and a search along them for jumps and kinks.

`where(x > k, x - k, 0)` and `where(x > k, 1, 0)` look alike, and only the second jumps. So each
comparison is traced to where it flips, and the formula is evaluated on both sides. The inputs
are made up, since the real ones may be traced, and the arithmetic is NumPy's, so nothing compiles.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

JUMP, KINK, BEND, SMOOTH = 0, 1, 2, math.inf
"""Smoothness: how many derivatives of the mean a pathwise estimator gets right."""

_RENAMED = {
    "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power",
    "integer_pow": "power", "max": "maximum", "min": "minimum", "rem": "fmod", "gt": "greater",
    "lt": "less", "ge": "greater_equal", "le": "less_equal", "eq": "equal", "ne": "not_equal",
    "and": "logical_and", "or": "logical_or", "not": "logical_not", "xor": "logical_xor",
    "is_finite": "isfinite", "same": "positive",
}  # fmt: skip
_ALIKE = "add abs sign floor ceil round exp expm1 log log1p sqrt square sin cos tan tanh".split()  # noqa: SIM905
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, _RENAMED.get(name, name)) for name in (*_RENAMED, *_ALIKE)},
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    # Stands for any smooth function. Its first input tells it from the others.
    "smooth": lambda tag, *inputs: tag + sum((tag + i) * x for i, x in enumerate(inputs)),
    "rsqrt": lambda x: x**-0.5,
    "select_n": lambda which, *cases: np.select([which == i for i in range(len(cases))], cases),
}
_COMPARISONS = ("gt", "ge", "lt", "le")
_TESTS = (*_COMPARISONS, "eq", "ne", "is_finite")
_STEPS = ("sign", "floor", "ceil", "round", "rem")
_CORNERS = ("abs", "max", "min")

_SETTINGS = 48
_MAGNITUDES = 10 ** np.linspace(-3.01, 6.02, 28)
_SWEEP = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
_MOST_WORK = 20_000  # switches times nodes; beyond it, each switch is taken at its worst
_serials = itertools.count()


class Node:
    """One array of a program. It is a leaf of its formula unless it has an `operation`."""

    def __init__(
        self,
        operation: str | None = None,
        inputs: tuple["Node", ...] = (),
        *,
        value: float | None = None,
        real: bool = True,
        moving: bool = False,
        random: bool = False,
        smoothness: float = SMOOTH,
    ) -> None:
        self.operation, self.inputs, self.value, self.real = operation, inputs, value, real
        # It depends on a continuous draw.
        self.random: bool = random or any(x.random for x in inputs)
        # It depends on a parameter. A test that no draw affects is constant between its flips.
        is_fixed_test = operation in _TESTS and not self.random
        self.moving: bool = (moving or any(x.moving for x in inputs)) and not is_fixed_test
        self.smoothness = smoothness  # as far as the formula does not show it
        self.serial = next(_serials)

    def formula(self) -> list["Node"]:
        """This node and its ancestors back to the leaves, inputs first."""
        found, waiting = {self}, [self]
        while waiting:
            node = waiting.pop()
            fresh = set(node.inputs) - found if node.operation else set()
            found |= fresh
            waiting += fresh
        return sorted(found, key=lambda node: node.serial)


def smoothness(node: Node, order: int, *, is_log: bool = False) -> float:
    """How smooth `node` is where draws and parameters meet. `order` or more means enough.

    A switch to NaN or infinity guards a domain and is no jump, unless this is a log density.
    """
    if not (node.moving and node.random and order):
        return SMOOTH
    nodes = node.formula()
    least = min(x.smoothness for x in nodes if x.moving and x.random)
    kinds = _COMPARISONS + _STEPS + (_CORNERS if order > KINK else ())
    switches = [x for x in nodes if x.operation in kinds and x.moving and x.random]
    switches = [x for x in switches if (x.operation, x.inputs[0].operation) != ("abs", "exp")]
    for switch in switches:
        if least < order:
            break
        best = KINK if switch.operation in _CORNERS else JUMP
        with np.errstate(all="ignore"):
            affordable = len(switches) * len(nodes) <= _MOST_WORK
            least = min(least, max(best, _probe(nodes, switch, is_log) if affordable else JUMP))
    return least


def moves(node: Node) -> bool:
    """Whether a parameter changes `node`. A limit such as t ∞ or exp(-t ∞) stays where it is."""
    nodes = node.formula()
    with np.errstate(all="ignore"):
        value = _evaluate(nodes, _settings(nodes))[node]
    from_infinity = any(x.value is not None and math.isinf(x.value) for x in nodes)
    return node.moving and not (from_infinity and np.all(np.isinf(value) | (value == 0)))


def _probe(nodes: list[Node], switch: Node, is_log: bool) -> float:
    settings, own = _settings(nodes), switch.formula()

    def result(given: dict[Node, Any]) -> np.ndarray:
        return _evaluate(nodes, settings | given)[nodes[-1]] + np.zeros((_SETTINGS, 1))

    def matters(given: dict[Node, Any]) -> np.ndarray:
        """In which settings the two outcomes of a comparison give different results."""
        no, yes = (result(given | {switch: side}) for side in (0.0, 1.0))
        counted = ~np.isnan(no + yes) if is_log else np.isfinite(no + yes)
        return (counted & (no != yes)).any(1)

    compares = switch.operation in _COMPARISONS
    for leaf in [x for x in own if not x.operation and x.real and x.random][:3]:
        low, high, found = _flip(own, settings, leaf)
        step = 1e-6 * np.abs(high) + 1e-6
        sides = result({leaf: np.hstack([low - step, low, high, high + step])})
        if is_log and (found & (np.isneginf(sides) & np.isfinite(sides[:, ::-1])).any(1)).any():
            return JUMP
        found &= np.isfinite(sides).all(1)
        if compares:  # another condition may hide this one, in some settings
            found &= matters({leaf: _SWEEP})
        if not found.any():
            continue
        wide = result({leaf: np.hstack([low - 1000 * step, high + 1000 * step])})
        change = np.nan_to_num(np.abs(wide - sides[:, 1:3]), posinf=0)[found].sum(1) / 1000
        (before, gap, after), size = np.diff(sides[found]).T, np.abs(sides[found]).max(1)
        # Constants were rounded to float32, so branches that meet may be slightly apart.
        if np.any(np.abs(gap) > 1e-6 * size + change + np.abs(before) + np.abs(after)):
            return JUMP
        return KINK if np.any(np.abs(after - before) > 1e-12 * size + 0.01 * change) else BEND
    never_flips = any(x.value is not None and math.isinf(x.value) for x in switch.inputs)
    return SMOOTH if never_flips or (compares and not matters({}).any()) else JUMP


def _flip(own: list[Node], settings: dict[Node, Any], leaf: Node) -> tuple[Any, Any, Any]:
    """For each setting, two close values of `leaf` across a flip of the switch, if one is found."""
    switch, rows = own[-1], np.arange(_SETTINGS)[:, None]
    grid = _SWEEP + np.zeros((_SETTINGS, 1))
    # Each setting takes one of its flips at random, so that none is always passed over.
    preference = np.random.default_rng(1).uniform(1, 2, (_SETTINGS, len(_SWEEP) - 1))
    for _ in range(8):
        values = _evaluate(own, settings | {leaf: grid})
        inputs = [values[x] + 0 * grid for x in switch.inputs]
        if switch.operation in _CORNERS:
            side = np.greater(inputs[0], sum(inputs[1:]))
        else:
            side = np.trunc(np.divide(*inputs)) if switch.operation == "rem" else values[switch]
        side = np.where(np.isnan(sum(inputs)), np.nan, side)
        flips = np.abs(np.diff(side)) > 0
        place = np.argmax(flips * preference, 1)[:, None]
        low, high = grid[rows, place], grid[rows, place + 1]
        grid = np.linspace(low[:, 0], high[:, 0], len(_SWEEP), axis=1)
    return low, high, flips.any(1)


def _settings(nodes: list[Node]) -> dict[Node, Any]:
    """Made-up values of the leaves, mostly positive: near 1 in half the rows, and up to 1,000."""
    generator, shape = np.random.default_rng(0), (_SETTINGS, 1)
    spread = np.resize([0.25, 1.0], shape)

    def made_up(leaf: Node) -> Any:
        if leaf.value is not None:
            return np.float64(leaf.value)
        if not leaf.real:
            return generator.integers(0, 2, shape).astype(float)
        sign = generator.choice([-1, 1], shape, p=[0.2, 0.8])
        return sign * 10 ** (spread * generator.uniform(-2, 3, shape))

    return {node: made_up(node) for node in nodes if not node.operation}


def _evaluate(nodes: list[Node], given: dict[Node, Any]) -> dict[Node, Any]:
    values = dict(given)
    for node in nodes:
        if node.operation and node not in given:
            inputs = (values[x] for x in node.inputs)
            values[node] = np.asarray(OPERATIONS[node.operation](*inputs), float)
    return values
