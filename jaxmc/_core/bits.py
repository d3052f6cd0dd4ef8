"""Random bits addressed by counter: a draw depends on the key and its index alone.

The cipher is Threefry-2x32 with all 20 rounds (Salmon et al., "Parallel random numbers: as
easy as 1, 2, 3", 2011), unrolled so that it fuses with what follows. Its inputs are:

    counter   low 32 bits of the draw's index | element within the draw
    key       the user's key, forked by purpose, step and retry, plus the index's high bits
"""

import math
import zlib
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import check_key
from jaxmc._core.types import Shape, known_size

STREAM_VERSION = 2
"""Goes up in any release that changes the draws for a given key."""

# Threefry's constants, from Salmon et al. The rotations alternate between groups of four rounds.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_GROUPS = 5

_MURMUR_MULTIPLIERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))  # of MurmurHash3's finaliser
_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # 2^32 / φ, added so that zeros do not hash to zero


@jax.jit
def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Two random words for each counter (x0, x1)."""
    key_schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    x0, x1 = jnp.broadcast_arrays(x0 + key0, x1 + key1)
    for group in range(1, _GROUPS + 1):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = _rotate_left(x1, rotation) ^ x0
        # The key is injected after every fourth round.
        x0 = x0 + key_schedule[group % 3]
        x1 = x1 + (key_schedule[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def _rotate_left(x: Array, bits: int) -> Array:
    return (x << np.uint32(bits)) | (x >> np.uint32(32 - bits))


@jax.jit
def _absorb(key0: Array, key1: Array, word: Array) -> tuple[Array, Array]:
    """A new cipher key from an old one and a word.

    The cipher makes streams with different keys independent, so this need only keep keys
    apart. It is a bijection of the key: two Feistel steps of MurmurHash3's finaliser.
    """
    key0 = key0 + _murmur_finalize(key1 + word + _GOLDEN_RATIO)
    key1 = key1 + _murmur_finalize(key0 ^ word)
    return key0, key1


def _murmur_finalize(x: Array) -> Array:
    x = (x ^ (x >> np.uint32(16))) * _MURMUR_MULTIPLIERS[0]
    x = (x ^ (x >> np.uint32(13))) * _MURMUR_MULTIPLIERS[1]
    return x ^ (x >> np.uint32(16))


class Uniforms(NamedTuple):
    """Uniforms u in (0, 1) together with 1 - u, each to full relative precision.

    A quantile function inverts the smaller of the two, so both tails are resolved.
    """

    lower: Array
    upper: Array

    @classmethod
    def from_words(cls, high: Array, low: Array, dtype: Any) -> Self:
        return cls(lower=unit_interval(high, low, dtype), upper=unit_interval(~high, ~low, dtype))

    @classmethod
    def from_signed(cls, tail: Array) -> Self:
        """The inverse of `signed`. The tail may also be the larger of the two."""
        floats = np.finfo(tail.dtype)
        size = jnp.clip(abs(tail), floats.tiny, 1 - floats.epsneg)
        is_upper = tail < 0
        lower = jnp.where(is_upper, 1 - size, size)
        upper = jnp.where(is_upper, size, 1 - size)
        return cls(lower, upper)

    def mirrored(self) -> Self:
        """The antithetic points 1 - u."""
        return type(self)(lower=self.upper, upper=self.lower)

    def signed(self) -> Array:
        """Both in one array: the smaller, which is negated if it is `upper`."""
        return jnp.where(self.upper < self.lower, -self.upper, self.lower)


def unit_interval(high: Array, low: Array, dtype: Any) -> Array:
    """The middle of the cell of width 2^-64 that two words name, kept below 1."""
    u = high.astype(dtype) * 2.0**-32 + (low.astype(dtype) * 2.0**-64 + 2.0**-65)
    return jnp.minimum(u, 1 - np.finfo(dtype).epsneg)


class Bits(NamedTuple):
    """An array of addresses in a random stream. Reading one twice gives the same bits.

    So a function that is handed `Bits` reads them once, and forks them for every further
    independent use. The fields are uint32 and broadcast together.
    """

    key0: Array
    key1: Array
    draw_high: Array  # the high word of the draw's index
    draw: Array  # its low word
    element: Array  # within the draw

    @classmethod
    def from_key(cls, key: Array) -> Self:
        """Draw 0 of a stream that no `split` or `fold_in` of the same key reaches."""
        check_key(key)
        words = key if key.dtype == np.uint32 else jax.random.key_data(key)
        zero = jnp.uint32(0)
        key0 = words[0]
        key1 = words[1] if len(words) > 1 else zero
        # Further words go in twice over, because the two halves of an `rbg` key start out equal.
        further_words = [*words[2:], *words[2:]]
        salt = jnp.uint32(1)  # so that the cipher's key is not the one that `jax.random` uses
        for word in [*further_words, salt]:
            key0, key1 = _absorb(key0, key1, word)
        return cls(key0, key1, draw_high=zero, draw=zero, element=zero)

    @classmethod
    def fixed(cls) -> Self:
        """Draw 0 of a stream with no key, for probes that must depend on the problem alone."""
        return cls(*[jnp.uint32(0)] * 5)

    @property
    def shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, self))

    def fork(self, tag: str | int | Array) -> Self:
        """The same addresses in an independent stream: a named purpose, a step or a retry."""
        word = np.uint32(zlib.crc32(tag.encode())) if isinstance(tag, str) else tag
        key0, key1 = _absorb(self.key0, self.key1, jnp.asarray(word).astype(np.uint32))
        return self._replace(key0=key0, key1=key1)

    def at(self, draw: Any, high: Any = 0) -> Self:
        """The draws with the 64-bit indices `high * 2^32 + draw`."""
        return self._replace(
            draw=jnp.asarray(draw).astype(np.uint32), draw_high=jnp.asarray(high).astype(np.uint32)
        )

    def first(self, shape: Shape) -> Self:
        """The first draws of the stream, laid out in row-major order."""
        return self.at(*_flat_index(shape))

    def block(self, shape: Shape, positions: list[Array]) -> Self:
        """The part of `first(shape)` at the given positions along each axis."""
        grid = jnp.ix_(*(x.astype(np.uint32) for x in positions))
        return self.at(*_index_of(shape, grid))

    def elements(self, shape: Shape, *, leading: bool = False) -> Self:
        """An address for each element of each draw, on new trailing (or leading) axes."""
        if not shape:
            return self
        offset, _ = _flat_index(shape)
        if leading:
            bits = self
            offset = offset.reshape(shape + (1,) * len(self.shape))
        else:
            # A field that all addresses share stays a scalar.
            new_axes = (..., *[None] * len(shape))
            bits = type(self)(*(x[new_axes] if jnp.ndim(x) else x for x in self))
        count = jnp.asarray(math.prod(shape), np.uint32)
        return bits._replace(element=bits.element * count + offset)

    def words(self) -> tuple[Array, Array]:
        """64 random bits at each address, as two uint32 arrays."""
        return threefry(self.key0, self.key1 + self.draw_high, self.draw, self.element)

    def uniform(self, dtype: Any) -> Array:
        """A uniform in (0, 1) at each address, fine near 0."""
        return unit_interval(*self.words(), dtype)

    def uniforms(self, dtype: Any) -> Uniforms:
        """The same uniforms with their complements, fine near both ends."""
        return Uniforms.from_words(*self.words(), dtype)

    def keys(self) -> Array:
        """A JAX key at each address, of the one type that all of `jax.random` accepts."""
        return jax.random.wrap_key_data(jnp.stack(self.words(), axis=-1), impl="threefry2x32")


def _flat_index(shape: Shape) -> tuple[Array, Array]:
    """The low and high words of each position's row-major index."""
    if known_size(shape) < 2**32:
        return lax.iota(np.uint32, math.prod(shape)).reshape(shape), jnp.uint32(0)
    return _index_of(shape, jnp.ix_(*(lax.iota(np.uint32, n) for n in shape)))


def _index_of(shape: Shape, positions: tuple[Array, ...]) -> tuple[Array, Array]:
    """The sum of each position times its axis's stride, in two words."""
    low = high = jnp.uint32(0)
    for axis, position in enumerate(positions):
        stride_high, stride_low = map(np.uint32, divmod(math.prod(shape[axis + 1 :]), 2**32))
        term = position * stride_low
        low = low + term
        if math.prod(shape) >= 2**32:
            carry = (low < term).astype(np.uint32)
            high = high + position * stride_high + mulhi(position, stride_low) + carry
    return low, high


def mulhi(a: Array, b: Any) -> Array:
    """The high word of a × b. `lax.mulhi` does not compile inside `shard_map` on JAX 0.10."""
    half = a.dtype.type(4 * a.dtype.itemsize)  # bits
    mask = np.iinfo(a.dtype).max >> half
    a_low = a & mask
    a_high = a >> half
    b_low = b & mask
    b_high = b >> half
    # Long multiplication by half words, in which no partial sum overflows.
    first_cross = a_high * b_low + (a_low * b_low >> half)
    second_cross = a_low * b_high + (first_cross & mask)
    return a_high * b_high + (first_cross >> half) + (second_cross >> half)
