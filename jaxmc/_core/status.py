"""Whether a result can be trusted, carried as data so that it passes through `jit`."""

import contextlib
import os
import sys
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import concrete
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.settings import allow_transfers_and_infs

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ReliabilityWarning(UserWarning):
    """Issued once by an eager call whose result has `ok == False`.

    The text is that of the result's `warnings`. To make every such result an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mc.ReliabilityWarning)
    """


class Check(Pytree):
    """One condition that a sound result meets, and what to tell the user if it does not.

    `passed` is a scalar, written so that NaN makes it false, unless another check reports that
    NaN. `message` names the fault and the remedy, and `{}` in it is formatted with the scalar
    `figure`.
    """

    passed: Array
    figure: Array | None
    culprit: Array | None  # which of the `elements` failed
    message: str
    elements: tuple[Elements, str] | None
    _static = ("message", "elements")

    def __init__(self, passed: Any, message: str, figure: Any = None) -> None:
        self.passed = jnp.asarray(passed)
        self.figure = None if figure is None else jax.lax.stop_gradient(jnp.asarray(figure))
        self.message = message
        self.culprit = None
        self.elements = None

    @classmethod
    def of_each(
        cls, elements: Elements, root: str, passed: Array, message: str, figures: Any = None
    ) -> "Check":
        """A check on each element, whose warning names the first that failed.

        If `figures` are given, it names the failed one with the greatest, and shows its absolute
        value: negate figures of which the least is the worst. The name takes the place of
        `{name}` in the message, or else ends it. A bare array is called `root`.
        """
        severity = 0 if figures is None else jnp.nan_to_num(jax.lax.stop_gradient(figures))
        culprit = jnp.argmax(jnp.where(passed, -jnp.inf, severity)).astype(np.int32)
        figure = None if figures is None else abs(figures[culprit])
        # Only names are needed, so results that differ in precision have one structure.
        names = elements._replace(dtypes=())
        return replace(cls(passed.all(), message, figure), culprit=culprit, elements=(names, root))

    def text(self) -> str:
        """The message, filled in for the first of the results that failed. They are concrete."""
        passed = np.asarray(concrete(self.passed))

        def at_first_failure(x: Array | None) -> Any:
            failed, values = np.broadcast_arrays(~passed, np.asarray(concrete(x)))
            return values[failed][:1].item()

        message = self.message
        name = None
        if self.elements is not None:
            elements, root = self.elements
            name = f"`{elements.name(at_first_failure(self.culprit), root)}`"
            if "{name}" not in message and elements.size > 1:
                message += " This concerns {name}."
        if self.figure is not None or name is not None:
            message = message.format(at_first_failure(self.figure), name=name)
        if passed.size > 1:
            message += f" ({np.sum(~passed)} of {passed.size} results)"
        return message


def in_turn(*stages: Check | tuple[Check, ...]) -> tuple[Check, ...]:
    """The checks of all stages. A fault silences the later stages, since it explains them."""
    shown: list[Check] = []
    sound_so_far: Any = True
    for stage in stages:
        checks = stage if isinstance(stage, tuple) else (stage,)
        for check in checks:
            shown.append(replace(check, passed=check.passed | jnp.logical_not(sound_so_far)))
        sound_so_far &= all_passed(checks)
    return tuple(shown)


class Result(Pytree):
    """A result that says whether it can be trusted. It holds arrays, never functions."""

    _checks: tuple[Check, ...]

    @property
    def ok(self) -> Array:
        """Whether every check passed. Under `vmap`, one flag for each result."""
        return all_passed(self._checks)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong and what to try, one message for each failed check."""
        messages = _failures(self._checks)
        if messages is None:
            raise TypeError(
                "`warnings` cannot be read while the result is traced. Return the result from "
                "the transformed function and read it there, or use `ok`."
            )
        return messages


def resolution_check(log_density: Array, coarsest: float = 0.05) -> Check:
    """Whether floats of this size, if it is finite, are at most `coarsest` apart.

    By default, rounding may move a ratio of densities by about 5%.
    """
    spacing = jnp.abs(log_density) * np.finfo(log_density.dtype).eps
    return Check(
        ~(spacing > coarsest) | jnp.isinf(log_density),
        f"The log density is near {{:.3g}}, where {log_density.dtype} cannot resolve its "
        "differences. Drop its constant terms, or turn on `jax_enable_x64`.",
        log_density,
    )


def all_passed(checks: tuple[Check, ...]) -> Array:
    return _all([check.passed for check in checks])


@jax.jit
def _all(flags: list[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(True, *flags)).all(axis=0)


@allow_transfers_and_infs()
def _failures(checks: tuple[Check, ...]) -> tuple[str, ...] | None:
    """The distinct messages of the checks that failed, or None if some are still traced."""
    messages = []
    for check in checks:
        passed = concrete(check.passed)
        if passed is not None and passed.all():
            continue
        if any(concrete(x) is None for x in jax.tree.leaves(check)):
            return None
        messages.append(check.text())
    return tuple(dict.fromkeys(messages))


AnyResult = TypeVar("AnyResult", bound=Result)


def reported(result: AnyResult) -> AnyResult:
    """`result`, after one warning if it is concrete and not ok. Call it outside `jit`."""
    if messages := _failures(result._checks):
        warn("\n".join(messages))
    return result


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the user's line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith((PACKAGE, contextlib.__file__)):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


def refuse(checks: tuple[Check, ...]) -> None:
    """Raise for the first check that is known to have failed. For a traced one, give NaN."""
    for check in checks:
        if messages := _failures((check,)):
            raise ValueError(messages[0])
