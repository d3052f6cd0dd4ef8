"""Textbook generators, exact in 32-bit integers, with a test and a shuffle of their output."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import mulhi
from jaxmc._core.checks import PROBABILITY, as_array, as_count, as_floats, nan_if_invalid, require
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Numbers, default_float
from jaxmc._tracing.compiling import compiled

_WORD = 2**32


class _Generator(Pytree):
    """A map of the whole numbers below `modulus` to themselves, applied over and over."""

    modulus: int
    _static: ClassVar[tuple[str, ...]] = ("modulus",)

    def sequence(self, seed: Numbers, n: int) -> Array:
        """The `n` values after `seed`, as uint32 of shape `(n,) + seed.shape`.

        >>> print(mc.classic.Congruential(13, 0, 64).sequence(1, 4))
        [13 41 21 17]
        """
        seed, valid = _as_words("seed", seed, self.modulus)
        return nan_if_invalid(self._sequence(seed, n=as_count("n", n, least=0)), valid)

    def uniform(self, seed: Numbers, n: int) -> Array:
        """The same values divided by the modulus: floats in [0, 1).

        >>> print(mc.classic.Congruential(5, 1, 8).uniform(0, 3))
        [0.125 0.75  0.875]
        """
        seed, valid = _as_words("seed", seed, self.modulus)
        values = self._sequence(seed, n=as_count("n", n, least=0)).astype(default_float())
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


class MiddleSquare(_Generator):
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

    def _step(self, x: Any) -> Any:
        """(x² // half) % modulus, by halves of x so that nothing passes 32 bits."""
        half = math.isqrt(self.modulus)
        high, low = divmod(x, half)
        return (high * high % half * half + 2 * high * low + low * low // half) % self.modulus

    @compiled
    def _sequence(self, seed: Array, *, n: int) -> Array:
        return loops.scan(lambda x, _: (self._step(x),) * 2, seed, length=n)[1]

    def _period(self, seed: int) -> int:
        visited: dict[int, int] = {}
        while seed not in visited:
            visited[seed] = len(visited)
            seed = self._step(seed)
        return len(visited) - visited[seed]


class Congruential(_Generator):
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
        seed, valid = _as_words("seed", seed, self.modulus)
        if isinstance(steps, int | float):
            stride = self._power(as_count("steps", steps, least=0))
            return nan_if_invalid(self._jump(seed, np.uint32(1), stride), valid)
        steps, in_range = _as_words("steps", steps, _WORD)
        return nan_if_invalid(self._jump(seed, steps, self._power(1)), valid & in_range)

    def _sequence(self, seed: Array, *, n: int) -> Array:
        require(n < _WORD, "n", n, "below 2^32")
        steps = jnp.arange(1, n + 1, dtype=np.uint32).reshape((n,) + (1,) * seed.ndim)
        return self._jump(seed, steps, self._power(1))

    def _power(self, steps: int) -> tuple[int, int]:
        """The multiplier and increment that make `steps` steps at once."""
        a, m = self.multiplier, self.modulus
        # 1 + a + ... + a^(steps - 1), whose division by a - 1 is exact before the reduction.
        series = steps if a == 1 else (pow(a, steps, m * abs(a - 1)) - 1) // (a - 1)
        return (pow(a, steps, m), self.increment * series % m) if steps else (1 % m, 0)

    def _jump(self, seed: Array, strides: Any, stride: tuple[int, int]) -> Array:
        (a, c), m, doublings = stride, self.modulus, []
        for _ in range(32):
            doublings.append((a, a * _WORD // m, c))
            a, c = a * a % m, (a * c + c) % m
        return _advance(seed, strides, np.array(doublings, np.uint32), np.uint32(m % _WORD))

    def _period(self, seed: int) -> int:
        def after(x: int, steps: int) -> int:
            a, c = self._power(steps)
            return (a * x + c) % self.modulus

        # What the multiplier shares with the modulus is spent within 32 steps. On the cycles
        # the map lies in a group whose order divides m φ(m).
        on_cycle, primes = after(seed, 32), _prime_factors(self.modulus)
        period = self.modulus**2 * math.prod(p - 1 for p in primes) // math.prod(primes)
        for prime in primes.union(*(_prime_factors(p - 1) for p in primes)):
            while period % prime == 0 and after(on_cycle, period // prime) == on_cycle:
                period //= prime
        return period


@jax.jit
def _advance(seed: Array, steps: Array, doublings: Array, modulus: Array) -> Array:
    """Apply row k of `doublings` wherever bit k of `steps` is set."""

    def apply(bit: Array, x: Array) -> Array:
        a, scaled, c = doublings[bit]
        moved = _affine(x, a, scaled, c, modulus)
        return jnp.where((steps >> bit.astype(np.uint32)) & 1 == 1, moved, x)

    length = 32 - lax.clz(jnp.max(steps, initial=0)).astype(np.int32)
    return loops.fori_loop(np.int32(0), length, apply, jnp.broadcast_arrays(seed, steps)[0])


def _affine(x: Array, a: Array, scaled: Array, c: Array, m: Array) -> Array:
    """(a x + c) mod m, by Shoup's multiplication with `scaled` = ⌊2^32 a / m⌋.

    The quotient falls short by at most 1. A modulus of 2^32 is passed as 0: words wrap.
    """
    quotient = mulhi(x, scaled)
    product, multiple = a * x, quotient * m
    high = mulhi(x, a) - mulhi(quotient, m) - (product < multiple).astype(np.uint32)
    rest = product - multiple
    total = jnp.where((high > 0) | (rest >= m), rest - m, rest) + c
    return jnp.where((total < c) | (total >= m), total - m, total)


def _prime_factors(n: int) -> set[int]:
    primes, divisor = set(), 2
    while divisor * divisor <= n:
        if n % divisor:
            divisor += 1
        else:
            primes.add(divisor)
            n //= divisor
    return primes | {n} - {1}


def _as_residue(name: str, value: int, limit: int) -> int:
    count = as_count(name, value, least=0)
    require(count < limit, name, value, f"a whole number from 0 to {limit - 1}")
    return count


def _as_words(name: str, value: Any, limit: int) -> tuple[Any, Any]:
    """Whole numbers below `limit` as uint32, and which of them were valid."""
    if type(value) is int:
        return np.uint32(_as_residue(name, value, limit)), True
    array = as_array(name, value)
    if array.dtype.kind not in "iu":
        raise TypeError(f"`{name}` must be an integer or an array of integers; got {value!r}.")
    most = array.dtype.type(min(limit - 1, np.iinfo(array.dtype).max))
    valid = (array >= 0) & (array <= most)
    require(valid, name, array, f"a whole number from 0 to {limit - 1}")
    return array.astype(np.uint32), valid


@auto_sharded
def serial_correlation(values: Numbers, lag: int = 1) -> Array:
    """The correlation of each value with the one `lag` later, along the leading axis.

    The sequence wraps round, as in Knuth, The Art of Computer Programming, volume 2, section
    3.3.2. For n independent values it is about 0 ± 1/√n. A constant sequence gives NaN.

    Args:
        values: the sequence, along the leading axis.
        lag: the distance between the values that are compared.

    Returns:
        The correlation, shaped like one value.

    >>> values = mc.classic.Congruential(5, 1, 2**16).uniform(0, 2**16)
    >>> print(f"{mc.classic.serial_correlation(values):.2f}")
    0.20
    """
    lag = as_count("lag", lag, least=0)
    return _serial_correlation(_as_stream("values", values, longer_than=lag), lag)


def table_shuffle(uniforms: Numbers, size: int = 32) -> Array:
    """Reorder a stream of uniforms through a table, which breaks up its lattice.

    The first `size` values fill the table. Each output picks the slot of the next, and the
    stream refills that slot (Bays and Durham, "Improving a poor random number generator",
    1976). The result is `size + 1` values shorter than the stream.

    Args:
        uniforms: a vector of values in [0, 1).
        size: the number of slots in the table.

    Returns:
        The shuffled values, as a vector.

    >>> values = mc.classic.Congruential(5, 1, 2**16).uniform(0, 2**16)
    >>> print(abs(mc.classic.serial_correlation(mc.classic.table_shuffle(values))) < 0.02)
    True
    """
    size = as_count("size", size)
    stream = _as_stream("uniforms", uniforms, longer_than=size + 1)
    if stream.ndim > 1:
        raise ValueError(f"`uniforms` must be one stream, a vector; got shape {stream.shape}.")
    PROBABILITY.check("uniforms", stream)
    return _table_shuffle(stream, size=size)


def _as_stream(name: str, values: Numbers, *, longer_than: int) -> Any:
    stream = as_floats(name, values)
    if not stream.ndim or len(stream) <= longer_than:
        raise ValueError(
            f"`{name}` must hold more than {longer_than} values; got shape {stream.shape}."
        )
    return stream


@jax.jit
def _serial_correlation(values: Array, lag: Array) -> Array:
    shifted = values - values[0]
    centred = shifted - shifted.mean(0)
    scaled = centred / jnp.abs(centred).max(0)
    return (scaled * jnp.roll(scaled, -lag, 0)).sum(0) / (scaled * scaled).sum(0)


@compiled
def _table_shuffle(stream: Array, *, size: int) -> Array:
    def step(state: tuple[Array, Array], fresh: Array) -> tuple[tuple[Array, Array], Array]:
        table, last = state
        slot = jnp.minimum((last * size).astype(np.int32), size - 1)
        return (table.at[slot].set(fresh), table[slot]), table[slot]

    _, shuffled = loops.scan(step, (stream[:size], stream[size]), stream[size + 1 :])
    return nan_if_invalid(shuffled, PROBABILITY.holds(stream).all())
