"""The hats and the far tails of counts, where no number of draws would show a fault."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxmc._variates.counts import _invert, draw_bernoulli
from jaxmc._variates.transformed_rejection import attempt_binomial, attempt_poisson
from tests.variates.words import given_words


def test_hats_cover_their_laws():
    """Where a hat dipped below its law, even the greatest height would be accepted."""
    first = np.linspace(0, 2**32 - 1, 4001).astype(np.uint32)
    bits = given_words(first, np.full_like(first, 2**31 - 2**15))
    means = np.concatenate([np.arange(10, 40, 0.05), np.geomspace(40, 1e9, 200)])[:, None]
    assert not jax.jit(attempt_poisson)(bits, means)[1].any()
    for p in [0.5, 0.4, 0.2, 0.05, 1e-4]:
        n = np.ceil(means / p)
        assert not jax.jit(attempt_binomial)(bits, n, means / n)[1].any()


def _poisson_by_inversion(bits, rate):
    return _invert(bits, jnp.exp(-rate), lambda k: rate / k)


def test_rare_events_have_their_rates():
    """The share of all 2^64 words that give the event, found from the words at its edge."""
    edge = round(1e-10 * 2**64)
    bits = given_words([0, 0], [0.999 * edge, 1.001 * edge])
    assert draw_bernoulli(bits, jnp.float32(1e-10)).tolist() == [True, False]
    mirrored = given_words(~bits.draw, ~bits.element)
    invert = jax.jit(_poisson_by_inversion)
    assert invert(mirrored, 1e-10).tolist() == [1, 0]
    words = np.array([0.999, 1.001]) * stats.poisson.sf(33, 9) * 2.0**64
    assert invert(given_words(~bits.draw, ~words.astype(np.uint32)), 9.0).tolist() == [34, 33]
