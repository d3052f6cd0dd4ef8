"""Coin flips, integers and counts against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.helpers import assert_frequencies, assert_mean
from tests.random.common import INF, NAN, PRECISIONS, cases, draw_rows, rounded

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


def test_binomial():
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


def test_geometric():
    valid = [1, 0.999, 0.5, 0.1, 1e-3, 1e-8]
    invalid = [0, 1e-20, *NOT_PROBABILITIES]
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
    """An eager call passes both checks: the one that raises, and the compiled one."""
    p = 1.0000001
    assert mc.random.bernoulli(key, p, (9,)).all()
    assert (mc.random.binomial(key, 7, p, (9,)) == 7).all()
    assert (mc.random.geometric(key, p, (9,)) == 1).all()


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
