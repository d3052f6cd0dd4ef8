"""What the textbook generators share, and the first of them, von Neumann's middle square.

Each applies one map to a whole number over and over, exactly, in 32-bit integers. See Knuth, The
Art of Computer Programming, volume 2, section 3.1.
"""

import math
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.checks import as_array, as_count, nan_if_invalid, require
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Numbers, default_float
from jaxmc._tracing.programs.compiling import compiled

Whole = TypeVar("Whole", int, Array)


class TextbookGenerator(Pytree):
    """A map of the whole numbers below `modulus` to themselves, applied over and over."""

    modulus: int
    _static: ClassVar[tuple[str, ...]] = ("modulus",)

    def sequence(self, seed: Numbers, n: int) -> Array:
        """The `n` values after `seed`, as uint32 of shape `(n,) + seed.shape`.

        >>> print(mc.classic.Congruential(13, 0, 64).sequence(1, 4))
        [13 41 21 17]
        """
        words, valid = as_words("seed", seed, self.modulus)
        return nan_if_invalid(self._sequence(words, n=as_count("n", n, least=0)), valid)

    def uniform(self, seed: Numbers, n: int) -> Array:
        """The same values divided by the modulus: floats in [0, 1).

        >>> print(mc.classic.Congruential(5, 1, 8).uniform(0, 3))
        [0.125 0.75  0.875]
        """
        words, valid = as_words("seed", seed, self.modulus)
        values = self._sequence(words, n=as_count("n", n, least=0)).astype(default_float())
        # In float32 the greatest values would round up to 1.
        below_one = 1 - np.finfo(values.dtype).epsneg
        return nan_if_invalid(jnp.minimum(values / float(self.modulus), below_one), valid)

    def period(self, seed: int) -> int:
        """The length of the cycle that the sequence from `seed` ends in, as a Python int.

        >>> mc.classic.Congruential(16807, 0, 2**31 - 1).period(1)
        2147483646
        """
        if isinstance(seed, jax.core.Tracer):
            raise TypeError("`period` counts in Python integers, so `seed` cannot be traced.")
        return self._period(_as_residue("seed", seed, self.modulus))

    def _sequence(self, seed: Array, *, n: int) -> Array:
        raise NotImplementedError

    def _period(self, seed: int) -> int:
        raise NotImplementedError


class MiddleSquare(TextbookGenerator):
    """Von Neumann's generator: square the number and keep its middle `digits` digits.

    Every seed soon falls into a short cycle, most often the single value 0.

    Args:
        digits: the number of decimal digits in each value.

    >>> print(mc.classic.MiddleSquare(4).sequence(7182, 3))
    [5811 7677 9363]
    """

    digits: int
    _static = ("digits",)

    def __init__(self, digits: int = 4) -> None:
        self.digits = as_count("digits", digits)
        require(self.digits in (2, 4, 6, 8), "digits", digits, "2, 4, 6 or 8")
        self.modulus = 10**self.digits

    def _step(self, x: Whole) -> Whole:
        """(x² // base) % modulus, where the base is the square root of the modulus."""
        # With x = high · base + low, the square is taken by parts so that none passes 32 bits.
        base = math.isqrt(self.modulus)
        high, low = divmod(x, base)
        middle = high * high % base * base + 2 * high * low + low * low // base
        return middle % self.modulus

    @compiled
    def _sequence(self, seed: Array, *, n: int) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            x = self._step(x)
            return x, x

        _, values = loops.scan(step, seed, length=n)
        return values

    def _period(self, seed: int) -> int:
        first_seen: dict[int, int] = {}
        x = seed
        while x not in first_seen:
            first_seen[x] = len(first_seen)
            x = self._step(x)
        return len(first_seen) - first_seen[x]


def as_words(name: str, value: Numbers, limit: int) -> tuple[Any, Any]:
    """Whole numbers below `limit` as uint32, and which of them were valid.

    Both stay on the host if `value` was there.
    """
    if type(value) is int:
        return np.uint32(_as_residue(name, value, limit)), True
    array = as_array(name, value)
    if array.dtype.kind not in "iu":
        raise TypeError(f"`{name}` must be an integer or an array of integers; got {value!r}.")
    # The limit itself may not fit in the array's type.
    greatest = array.dtype.type(min(limit - 1, np.iinfo(array.dtype).max))
    valid = (array >= 0) & (array <= greatest)
    require(valid, name, array, f"a whole number from 0 to {limit - 1}")
    return array.astype(np.uint32), valid


def _as_residue(name: str, value: int, limit: int) -> int:
    residue = as_count(name, value, least=0)
    require(residue < limit, name, value, f"a whole number from 0 to {limit - 1}")
    return residue
