"""A numerical search of a formula for jumps and kinks.

A switch is an operation that changes its behaviour at some point: a comparison, a step such as
`floor`, or a corner such as `max`. It need not make the formula jump. `where(x > k, x - k, 0)` and
`where(x > k, 1, 0)` look alike, and only the second does. So a draw is swept until the switch
flips, and the whole formula is evaluated on both sides of that place.
"""

from typing import NamedTuple

import numpy as np

from jaxmc._tracing.reading.formula import (
    BEND,
    COMPARISONS,
    CORNERS,
    JUMP,
    KINK,
    NUM_SETTINGS,
    SMOOTH,
    STEPS,
    Node,
    Values,
    evaluate_formula,
    make_up_settings,
)

# The values that a draw is swept over. A choice: both signs, at three points to a power of ten,
# and off the round numbers at which users put their thresholds.
_MAGNITUDES = 10 ** np.linspace(-3.01, 6.02, 28)
_SWEEP = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
# Each sweep after the first narrows the bracket of a flip 55-fold, which leaves 1e-12 of it.
_NUM_SWEEPS = 8

# Slopes are measured over a step that is far wider than that bracket, and far below the scale on
# which a formula curves. It is relative to the place of the flip, and absolute near zero.
_STEP = 1e-6
# The usual change in one step is averaged over this many. A choice, that keeps it local.
_STEPS_AVERAGED = 1000
# Constants were rounded to float32, so branches that should meet may be several ulps apart.
_JUMP_TOLERANCE = 1e-6
# Two slopes differ if they do so by more than float64's rounding, and by a hundredth. A choice.
_KINK_ROUNDING = 1e-12
_KINK_TOLERANCE = 0.01

# Two choices that bound the time of a search. A switch that is not probed is taken at its worst.
_MOST_WORK = 20_000  # switches times nodes
_MOST_DRAWS_SWEPT = 3


def measure_smoothness(node: Node, order: int, *, is_log: bool = False) -> float:
    """How smooth `node` is where draws and parameters meet. `order` or more means enough.

    A switch to NaN or infinity guards a domain and is no jump, unless this is a log density.
    """
    if order == 0 or not node.is_moving_and_random:
        return SMOOTH
    formula = node.formula()
    suspects = [x for x in formula if x.is_moving_and_random]
    switches = [x for x in suspects if _is_switch(x, order)]
    is_affordable = len(switches) * len(formula) <= _MOST_WORK

    least = min(x.smoothness for x in suspects)
    for switch in switches:
        if least < order:
            break
        found: float = JUMP
        if is_affordable:
            with np.errstate(all="ignore"):
                found = _Probe(formula, switch, is_log=is_log).measure()
        if switch.operation in CORNERS:  # which are continuous, whatever the probe saw
            found = max(found, KINK)
        least = min(least, found)
    return least


def _is_switch(node: Node, order: int) -> bool:
    """Whether this operation could spoil a derivative of this order."""
    if node.operation in COMPARISONS or node.operation in STEPS:
        return True
    if node.operation == "abs" and node.inputs[0].operation == "exp":  # it never changes sign
        return False
    return node.operation in CORNERS and order > KINK


class _Flip(NamedTuple):
    """For each setting, two close values of a draw between which a switch flips."""

    low: np.ndarray
    high: np.ndarray
    found: np.ndarray  # the settings in which it flips at all


class _Probe:
    """What one switch does to the result of a formula, over all the made-up settings."""

    def __init__(self, formula: list[Node], switch: Node, *, is_log: bool) -> None:
        self._formula = formula
        self._switch = switch
        self._is_log = is_log
        self._settings = make_up_settings(formula)
        self._formula_of_switch = switch.formula()

    def measure(self) -> float:
        """The smoothness of the result where the switch flips."""
        is_comparison = self._switch.operation in COMPARISONS
        draws = [x for x in self._formula_of_switch if x.is_leaf and x.real and x.random]
        for draw in draws[:_MOST_DRAWS_SWEPT]:
            low, high, found = self._bracket_flip(draw)
            step = _STEP * np.abs(high) + _STEP
            near = self._result({draw: np.hstack([low - step, low, high, high + step])})
            if self._is_log and _crosses_end_of_support(near[found]):
                return JUMP
            usable = found & np.isfinite(near).all(axis=1)
            if is_comparison:  # another condition may hide this one, in some settings
                usable &= self._outcome_matters({draw: _SWEEP})
            if usable.any():
                reach = _STEPS_AVERAGED * step
                far = self._result({draw: np.hstack([low - reach, high + reach])})
                return _classify_flip(near[usable], far[usable])

        # No flip was seen. It may lie beyond the sweep, so it counts unless it can do no harm.
        if any(x.is_infinite for x in self._switch.inputs):
            return SMOOTH
        if is_comparison and not self._outcome_matters({}).any():
            return SMOOTH
        return JUMP

    def _result(self, given: Values) -> np.ndarray:
        """The formula's result, with a row for each setting."""
        values = evaluate_formula(self._formula, self._settings | given)
        return values[self._formula[-1]] + np.zeros((NUM_SETTINGS, 1))

    def _outcome_matters(self, given: Values) -> np.ndarray:
        """The settings in which the two outcomes of a comparison give different results."""
        if_false = self._result(given | {self._switch: 0.0})
        if_true = self._result(given | {self._switch: 1.0})
        if self._is_log:  # where -inf is a density of zero, and so a value like any other
            is_valid = ~np.isnan(if_false + if_true)
        else:
            is_valid = np.isfinite(if_false + if_true)
        return (is_valid & (if_false != if_true)).any(axis=1)

    def _bracket_flip(self, draw: Node) -> _Flip:
        """Sweep `draw`, and then again and again within the interval where the switch flipped."""
        rows = np.arange(NUM_SETTINGS)[:, None]
        grid = _SWEEP + np.zeros((NUM_SETTINGS, 1))
        # Each setting takes one of its flips at random, so that none is always passed over.
        preference = np.random.default_rng(1).uniform(1, 2, (NUM_SETTINGS, len(_SWEEP) - 1))
        for _ in range(_NUM_SWEEPS):
            flips = np.abs(np.diff(self._side_of_switch(draw, grid))) > 0
            place = np.argmax(flips * preference, axis=1)[:, None]
            low = grid[rows, place]
            high = grid[rows, place + 1]
            grid = np.linspace(low[:, 0], high[:, 0], len(_SWEEP), axis=1)
        return _Flip(low=low, high=high, found=np.any(flips, axis=1))

    def _side_of_switch(self, draw: Node, grid: np.ndarray) -> np.ndarray:
        """A number that changes only where the switch flips, and is NaN outside its domain."""
        values = evaluate_formula(self._formula_of_switch, self._settings | {draw: grid})
        operands = [values[x] + 0 * grid for x in self._switch.inputs]
        if self._switch.operation == "abs":
            side = operands[0] > 0
        elif self._switch.operation in CORNERS:
            side = operands[0] > operands[1]
        elif self._switch.operation == "rem":
            side = np.trunc(operands[0] / operands[1])
        else:
            side = values[self._switch]
        return np.where(np.isnan(sum(operands)), np.nan, side)


def _crosses_end_of_support(log_density: np.ndarray) -> bool:
    """Whether some row is -inf on one side of the flip, and finite on the other."""
    mirrored = log_density[:, ::-1]
    return bool((np.isneginf(log_density) & np.isfinite(mirrored)).any())


def _classify_flip(near: np.ndarray, far: np.ndarray) -> float:
    """The smoothness across a flip, from results that have a row for each setting.

    Args:
        near: a step before the flip, just before it, just after it, and a step after it.
        far: many steps before it, and as many after it.
    """
    change_before, gap, change_after = np.diff(near).T
    size = np.abs(near).max(axis=1)
    far_change = np.nan_to_num(np.abs(far - near[:, 1:3]), posinf=0)
    usual_change = far_change.sum(axis=1) / _STEPS_AVERAGED

    # A continuous formula changes less across the bracket than in the steps on either side.
    allowed_gap = (
        _JUMP_TOLERANCE * size + usual_change + np.abs(change_before) + np.abs(change_after)
    )
    if np.any(np.abs(gap) > allowed_gap):
        return JUMP
    allowed_turn = _KINK_ROUNDING * size + _KINK_TOLERANCE * usual_change
    if np.any(np.abs(change_after - change_before) > allowed_turn):
        return KINK
    return BEND
