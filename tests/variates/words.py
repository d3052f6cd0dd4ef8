"""Addresses whose random words are chosen, to reach draws that no key would give in a test."""

import jax.numpy as jnp
import numpy as np

from jaxmc._core.bits import Bits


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
