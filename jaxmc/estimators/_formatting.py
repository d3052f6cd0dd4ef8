"""Printing a value beside its error, with as many digits as that error warrants."""

import numpy as np
from jax import Array

from jaxmc._core.checks import concrete

_LEAST_PLAIN_POWER = -4  # of ten, that is written with no exponent, as in Python's format "g"


def format_estimate(value: np.floating, stderr: np.floating) -> str:
    """`value ± stderr`, to the second digit of the error or the last that the type holds."""
    if not (np.isfinite(value) and 0 < stderr < np.inf):
        return f"{value!s} ± {stderr:g}"

    # Each place is a power of ten.
    first_place = _leading_place(max(abs(float(value)), float(stderr)))
    last_place_held = first_place - np.finfo(value.dtype).precision - 1
    last_place = max(_leading_place(float(stderr)) - 1, last_place_held)
    is_plain = first_place >= _LEAST_PLAIN_POWER and last_place <= 0
    power = 0 if is_plain else first_place

    def digits(x: float) -> str:
        return f"{x / 10.0**power:z.{power - last_place}f}"

    shown_error = max(float(stderr), 10.0**last_place)  # which must not print as zero
    text = f"{digits(float(value))} ± {digits(shown_error)}"
    if power == 0:
        return text
    return f"({text})e{power:+03d}"


def _leading_place(x: float) -> int:
    """The power of ten of the first digit of `x`, once that is rounded to two digits."""
    _, _, exponent = f"{x:.1e}".partition("e")
    return int(exponent)


class ArrayWithErrors:
    """An array that prints each element beside its error."""

    def __init__(self, value: Array, stderr: Array) -> None:
        self._value = np.asarray(concrete(value))
        self._stderr = np.asarray(concrete(stderr))

    def __repr__(self) -> str:
        values = self._value.ravel()
        errors = self._stderr.ravel()
        # NumPy lays out the elements' numbers, and each is then replaced by its text.
        return np.array2string(
            np.arange(values.size).reshape(self._value.shape),
            separator=", ",
            formatter={"int": lambda i: format_estimate(values[i], errors[i])},
        )
