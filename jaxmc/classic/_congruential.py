"""The linear congruential generator, x ← (a x + c) mod m.

Any number of its steps is again such a map (Knuth, The Art of Computer Programming, volume 2,
section 3.2.1). The maps of 1, 2, 4, ... steps are found in Python's integers, and value i applies
those that the bits of i select. So all the values of a sequence are computed at once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.bits import mulhi
from jaxmc._core.checks import as_count, nan_if_invalid, require
from jaxmc._core.types import Numbers
from jaxmc.classic._generators import TextbookGenerator, as_words

_WORD_BITS = 32
_WORD = 2**_WORD_BITS


class _AffineMap(NamedTuple):
    """x ← (multiplier x + increment) mod modulus, in Python's integers."""

    multiplier: int
    increment: int
    modulus: int

    def __call__(self, x: int) -> int:
        return (self.multiplier * x + self.increment) % self.modulus

    def power(self, steps: int) -> "_AffineMap":
        """The map that makes so many steps at once."""
        a, c, m = self
        if steps == 0:
            return _AffineMap(multiplier=1 % m, increment=0, modulus=m)
        # The geometric series 1 + a + ... + a^(steps - 1). Reducing by m (a - 1), and not by m,
        # keeps its division by a - 1 exact.
        series = steps
        if a != 1:
            series = (pow(a, steps, m * abs(a - 1)) - 1) // (a - 1)
        return _AffineMap(multiplier=pow(a, steps, m), increment=c * series % m, modulus=m)

    def doublings(self) -> np.ndarray:
        """Row k is the map of 2^k steps, as the a, ⌊2^32 a / m⌋ and c of `_multiply_add`."""
        a, c, m = self
        rows = []
        for _ in range(_WORD_BITS):
            rows.append((a, a * _WORD // m, c))
            c = (a * c + c) % m
            a = a * a % m
        return np.array(rows, np.uint32)


class Congruential(TextbookGenerator):
    """Lehmer's generator x ← (multiplier x + increment) mod modulus, for a modulus up to 2^32.

    Each value is reached by jumping ahead from the seed, so a sequence is computed in
    parallel (Knuth, The Art of Computer Programming, volume 2, section 3.2.1).

    Args:
        multiplier: the whole number that multiplies the last value.
        increment: the whole number that is then added.
        modulus: the number of possible values.

    >>> print(mc.classic.Congruential(337, 43, 100).sequence(17, 4))
    [72  7  2 17]
    """

    multiplier: int
    increment: int
    _static = ("multiplier", "increment")

    def __init__(self, multiplier: int, increment: int, modulus: int) -> None:
        self.multiplier = as_count("multiplier", multiplier, least=0)
        self.increment = as_count("increment", increment, least=0)
        self.modulus = as_count("modulus", modulus)
        require(self.modulus <= _WORD, "modulus", modulus, "at most 2^32")

    def jump(self, seed: Numbers, steps: Numbers) -> Array:
        """The value `steps` after `seed`, in time that grows as log(steps). The two broadcast.

        `steps` is an array of counts below 2^32, or one Python int of any size.

        >>> print(mc.classic.Congruential(16807, 0, 2**31 - 1).jump(1, 10_000))
        1043618065
        """
        words, valid = as_words("seed", seed, self.modulus)
        if isinstance(steps, int | float):
            # A Python number may not fit in a word, so the whole jump is made into one map.
            whole_jump = self._map(as_count("steps", steps, least=0))
            return nan_if_invalid(_repeat(whole_jump, words, np.uint32(1)), valid)
        counts, in_range = as_words("steps", steps, _WORD)
        return nan_if_invalid(_repeat(self._map(1), words, counts), valid & in_range)

    def _map(self, steps: int) -> _AffineMap:
        return _AffineMap(self.multiplier, self.increment, self.modulus).power(steps)

    def _sequence(self, seed: Array, *, n: int) -> Array:
        n = as_count("n", n, least=0, most=_WORD - 1)
        steps = jnp.arange(1, n + 1, dtype=np.uint32).reshape((n,) + (1,) * seed.ndim)
        return _repeat(self._map(1), seed, steps)

    def _period(self, seed: int) -> int:
        # Any factor that the multiplier shares with the modulus has done its work in 32 steps.
        on_cycle = self._map(_WORD_BITS)(seed)

        # On the cycles the map lies in a group whose order divides m φ(m), and so does the period.
        primes = _prime_factors(self.modulus)
        totient = self.modulus // math.prod(primes) * math.prod(p - 1 for p in primes)
        period = self.modulus * totient

        # Divide out each prime factor for as long as what remains still closes the cycle.
        for prime in primes.union(*(_prime_factors(p - 1) for p in primes)):
            while period % prime == 0 and self._map(period // prime)(on_cycle) == on_cycle:
                period //= prime
        return period


def _repeat(step: _AffineMap, seed: Array, times: Array | np.uint32) -> Array:
    """`seed` after so many `times` of `step`. The map is data, so one program serves them all."""
    return _apply_doublings(seed, times, step.doublings(), np.uint32(step.modulus % _WORD))


@jax.jit
def _apply_doublings(seed: Array, times: Array, doublings: Array, modulus: Array) -> Array:
    """Apply row k of `doublings` wherever bit k of `times` is set."""

    def apply(bit: Array, x: Array) -> Array:
        a, a_over_m, c = doublings[bit]
        is_set = (times >> bit.astype(np.uint32)) & 1 == 1
        return jnp.where(is_set, _multiply_add(x, a, a_over_m, c, modulus), x)

    bits_in_use = _WORD_BITS - lax.clz(jnp.max(times, initial=0)).astype(np.int32)
    start, _ = jnp.broadcast_arrays(seed, times)
    return loops.fori_loop(np.int32(0), bits_in_use, apply, start)


def _multiply_add(x: Array, a: Array, a_over_m: Array, c: Array, m: Array) -> Array:
    """(a x + c) mod m with no division, by Shoup's method, given `a_over_m` = ⌊2^32 a / m⌋.

    A modulus of 2^32 is passed as 0, since words wrap.
    """
    # This falls short of ⌊a x / m⌋ by at most 1, so the remainder is below 2m, and takes 33 bits.
    quotient = mulhi(x, a_over_m)
    product = a * x
    multiple = quotient * m
    borrow = (product < multiple).astype(np.uint32)
    remainder_high = mulhi(x, a) - mulhi(quotient, m) - borrow
    remainder = product - multiple
    remainder = jnp.where((remainder_high > 0) | (remainder >= m), remainder - m, remainder)

    total = remainder + c
    has_wrapped = total < c
    return jnp.where(has_wrapped | (total >= m), total - m, total)


def _prime_factors(n: int) -> set[int]:
    """By trial division."""
    primes = set()
    divisor = 2
    while divisor * divisor <= n:
        if n % divisor == 0:
            primes.add(divisor)
            n //= divisor
        else:
            divisor += 1
    if n > 1:
        primes.add(n)
    return primes
