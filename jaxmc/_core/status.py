"""Whether a result can be trusted, carried as data so that it passes through `jit`."""

import os
import sys
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import concrete
from jaxmc._core.pytree import Pytree

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ReliabilityWarning(UserWarning):
    """Issued once by an eager call whose result has `ok == False`.

    The text is that of the result's `warnings`. To make every such result an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mc.ReliabilityWarning)
    """


class Check(Pytree):
    """One condition that a sound result meets, and what to tell the user if it does not.

    `passed` is a scalar, written so that NaN makes it false. `message` names the fault and
    the remedy, and `{}` in it is formatted with the scalar `figure`.
    """

    passed: Array
    figure: Array | None
    message: str
    _static = ("message",)

    def __init__(self, passed: Any, message: str, figure: Any = None) -> None:
        self.passed = jnp.asarray(passed)
        self.figure = None if figure is None else jax.lax.stop_gradient(jnp.asarray(figure))
        self.message = message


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
    """Whether floats of this size, if it is finite, are at most `coarsest` apart."""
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


def _failures(checks: tuple[Check, ...]) -> tuple[str, ...] | None:
    messages = []
    for check in checks:
        passed = concrete(check.passed)
        if passed is None:
            return None
        if passed.all():
            continue
        message, figure = check.message, concrete(check.figure)
        if check.figure is not None:
            if figure is None:
                return None
            passed, figure = np.broadcast_arrays(passed, figure)
            message = message.format(figure[~passed][0].item())
        if passed.size > 1:
            message += f" ({np.sum(~passed)} of {passed.size} results)"
        messages.append(message)
    return tuple(dict.fromkeys(messages))


AnyResult = TypeVar("AnyResult", bound=Result)


def reported(result: AnyResult) -> AnyResult:
    """`result`, after one warning if it is concrete and not ok. Call it outside `jit`."""
    if messages := _failures(result._checks):
        warn("\n".join(messages))
    return result


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
