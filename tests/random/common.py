"""Shared by the tests of the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.bits import Bits

NAN, INF = np.nan, np.inf
# The precisions of a test that `make test` runs in float32 alone.
PRECISIONS = ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)]


def draw_rows(sampler, rows, n, **options):
    """`n` draws for each row of traced parameters, from one compiled call."""
    columns = [jnp.asarray(np.array(column, float))[:, None] for column in zip(*rows, strict=True)]
    draw = jax.jit(lambda key, *x: sampler(key, *x, shape=(len(rows), n), **options))
    return np.asarray(draw(jax.random.key(0), *columns))


def rounded(row):
    """The parameters as the sampler sees them."""
    return np.array(row, jnp.result_type(float)).astype(float)


class GivenWords(Bits):
    """Addresses whose random words are their `draw` and `element` fields."""

    def words(self):
        return self.draw, self.element


def given_words(high, low):
    zero = np.uint32(0)
    return GivenWords(zero, zero, zero, jnp.asarray(high, "uint32"), jnp.asarray(low, "uint32"))


def extreme_words():
    """Every pair of the least, the middle and the greatest words."""
    words = np.array([0, 1, 2**30, 2**31 - 1, 2**31, 2**32 - 1], np.uint32)
    return given_words(np.repeat(words, len(words)), np.tile(words, len(words)))
