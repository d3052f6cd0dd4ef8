"""Coin flips, integers and counts against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._variates import counts as _counts
from jaxmc._variates.counts import draw_bernoulli
from tests.helpers import assert_frequencies, assert_mean
from tests.random.common import INF, NAN, PRECISIONS, cases, draw_rows, given_words, rounded

N = 2**17
NOT_PROBABILITIES = [-0.1, 1.1, NAN, INF]


def assert_law(draws, law):
    levels = special.expit(np.linspace(-13, 13, 201))
    guess = law.mean() + law.std() * special.ndtri(levels)
    edges = np.unique(np.floor(guess))
    cells = np.diff(law.cdf(edges), prepend=0, append=1)
    assert_frequencies(np.bincount(np.searchsorted(edges, draws), minlength=len(cells)), cells)
    if law.std() > 100:  # the last digits are as random as the first
        assert_frequencies(np.bincount(draws.astype(int) % 16, minlength=16), np.ones(16))


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_poisson(dtype):
    valid = [0, -0.0, 1e-3, 0.5, 4, 9.999, 10, 12.4, 100, 1e4, 1e6, 1e8, 2.1e9]
    invalid = [-1, NAN, INF, 1e10 if dtype == np.float32 else 1e19]
    draws = draw_rows(mc.random.poisson, [(x,) for x in valid + invalid], N)
    for rate, x in zip(rounded(valid), draws, strict=False):
        assert_law(x, stats.poisson(abs(rate)))
    assert (draws[len(valid) :] == -1).all()
    for rate in invalid:
        with pytest.raises(ValueError, match="`lam` must be between 0 and"):
            mc.random.poisson(jax.random.key(0), rate)


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_binomial(dtype):
    valid = [(0, 0.5), (9, -0.0), (9, 1), (1, 0.3), (19, 0.5), (20, 0.5), (100, 0.3), (100, 0.97)]
    valid += [(25, 0.6), (1e9, 3e-9), (1e9, 1.1e-8), (2e7, 0.5), (2e9, 0.75)]
    invalid = [(5, p) for p in NOT_PROBABILITIES] + [(n, 0.5) for n in [-1, 2.5, NAN, INF, 1e19]]
    draws = draw_rows(mc.random.binomial, valid + invalid, N, dtype=int)
    for row, x in zip(valid, draws, strict=False):
        assert_law(x, stats.binom(*abs(rounded(row))))
    assert (draws[len(valid) :] == -1).all()
    for row in invalid:
        with pytest.raises(ValueError, match=r"`[np]` must be"):
            mc.random.binomial(jax.random.key(0), *row, dtype=int)


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_geometric(dtype):
    valid, invalid = [1, 0.999, 0.5, 0.1, 1e-3, 1e-8], [0, 1e-20, *NOT_PROBABILITIES]
    draws = draw_rows(mc.random.geometric, [(p,) for p in valid + invalid], N)
    assert (draws[0] == 1).all()
    for p, x in zip(rounded(valid)[1:], draws[1:], strict=False):
        assert_law(x, stats.geom(p))
    assert (draws[len(valid) :] == -1).all()


def test_counts_that_would_overflow_are_refused(key):
    with pytest.raises(ValueError, match="fit in int32"):
        mc.random.geometric(key, 1e-10)
    with pytest.raises(ValueError, match="fit in uint8"):
        mc.random.poisson(key, 250, dtype=jnp.uint8)


def test_hats_cover_their_laws():
    """Where a hat dipped below its law, even the greatest height would be accepted."""
    first = np.linspace(0, 2**32 - 1, 4001).astype(np.uint32)
    bits = given_words(first, np.full_like(first, 2**31 - 2**15))
    means = np.concatenate([np.arange(10, 40, 0.05), np.geomspace(40, 1e9, 200)])[:, None]
    assert not jax.jit(_counts._attempt_poisson)(bits, means)[1].any()
    for p in [0.5, 0.4, 0.2, 0.05, 1e-4]:
        n = np.ceil(means / p)
        assert not jax.jit(_counts._attempt_binomial)(bits, n, means / n)[1].any()


def test_accept_test_has_the_poisson_mass(dtype):
    mean = np.array([10, 12.5, 100, 1e4, 2.0**30])[:, None]
    k = np.maximum(np.floor(mean + np.linspace(-7, 7, 57) * np.sqrt(mean)), 0)
    k[:2] = np.arange(57)
    # Between neighbours the ratio is mean / k, which has none of the cancellation of the mass.
    log_mass = jax.jit(_counts.log_poisson)
    here, above = (np.asarray(log_mass(k + i, mean, k + i - mean), float) for i in (0, 1))
    tolerance = 10 * np.finfo(dtype).eps * (1 + abs(here))
    assert (abs(above - here - np.log(mean / (k + 1))) < tolerance).all()
    exact = stats.poisson.logpmf(k, mean) + np.log(2 * np.pi * mean) / 2
    np.testing.assert_allclose(here[:3], exact[:3], rtol=1e-6, atol=1e-6)


def test_rare_events_have_their_rates():
    """The share of all 2^64 words that give the event, found from the words at its edge."""
    edge = round(1e-10 * 2**64)
    bits = given_words([0, 0], [0.999 * edge, 1.001 * edge])
    assert draw_bernoulli(bits, jnp.float32(1e-10)).tolist() == [True, False]
    mirrored = given_words(~bits.draw, ~bits.element)
    invert = jax.jit(lambda bits, rate: _counts._invert(bits, jnp.exp(-rate), lambda k: rate / k))
    assert invert(mirrored, 1e-10).tolist() == [1, 0]
    words = np.array([0.999, 1.001]) * stats.poisson.sf(33, 9) * 2.0**64
    assert invert(given_words(~bits.draw, ~words.astype(np.uint32)), 9.0).tolist() == [34, 33]


def test_bernoulli():
    valid = np.array([0, 1e-3, 0.5, 0.7, 1])
    draws = draw_rows(mc.random.bernoulli, [(p,) for p in [*valid, *NOT_PROBABILITIES]], N)
    assert_mean(draws[:5].T, valid)
    assert not draws[5:].any()


def test_randint(key):
    low, high = np.array([[0, -3, -(2**31), 0, 5], [7, -2, 2**31 - 1, 3 * 2**29, 5]])
    x = np.asarray(jax.jit(lambda *limits: mc.random.randint(key, (N, 5), *limits))(low, high))
    assert_frequencies(np.bincount(x[:, 0]), np.ones(7))
    assert (x[:, 1] == -3).all()
    assert_mean(x[:, 2], 0)
    assert_frequencies(np.bincount(x[:, 3] % 3), np.ones(3))
    assert_frequencies(np.bincount(x[:, 3] >> 29), np.ones(3))
    assert (x[:, 4] == -1).all()
    for limits in [(5, 5), (0, 2**31 + 1), (0.5, 3)]:
        with pytest.raises(ValueError, match=r"`m..val` must be"):
            mc.random.randint(key, (), *limits)


@pytest.mark.parametrize("kind", ["uint8", "int32", "uint64"])
def test_randint_spans_a_whole_type(key, x64, kind):
    limits = np.iinfo(kind)
    x = np.asarray(mc.random.randint(key, (N,), limits.min, limits.max + 1, kind))
    assert x.dtype == kind
    assert_frequencies(np.bincount(x.view(np.uint8)), np.ones(256))


def test_a_probability_may_overshoot_by_rounding(key):
    def draws(p):
        bernoulli = mc.random.bernoulli(key, p, (9,))
        return bernoulli, mc.random.binomial(key, 7, p, (9,)), mc.random.geometric(key, p, (9,))

    for found in (draws(1.0000001), jax.jit(draws)(1.0000001)):
        assert [set(x.tolist()) for x in found] == [{True}, {7}, {1}]


@pytest.mark.parametrize("kind", cases([float, int], exhaustive=[float]))
def test_multinomial(key, kind):
    n = np.array([1e9, 30, 1e9, 0, 2.5, 5])
    p = np.array([[0.5, 0, 0.5], [1, 2, 7], [1, 2e-9, 1e-9], [1, 1, 1], [1, 1, 1], [1, -1, 1]])
    draw = jax.jit(lambda n, p: mc.random.multinomial(key, n, p, dtype=kind))
    x = np.asarray(draw(n, np.tile(p, (N, 1, 1)))).astype(float)
    assert not (x[:, 4:] >= 0).any()
    assert not x[:, 0, 1].any()
    np.testing.assert_allclose(x[:, :4].sum(-1) - n[:4], 0, atol=0 if kind is int else 64)
    assert_mean((x[:, 0, 0] - 5e8) ** 2, 2.5e8)
    assert_mean((x[:, 1, 0] - 3) * (x[:, 1, 1] - 6), -30 * 0.1 * 0.2)
    for counts, law in [(x[:, 1, 2], stats.binom(30, 0.7)), (x[:, 2, 1], stats.poisson(2))]:
        assert_law(counts.astype(int), law)
