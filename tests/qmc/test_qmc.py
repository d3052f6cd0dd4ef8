"""The point sets: SciPy's Sobol points, even strata, and uniform margins."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_follows, assert_mean


def many(points, key, n, dimension, repeats=2000):
    keys = jax.random.split(key, repeats)
    return np.asarray(jax.vmap(lambda key: points(key, n, dimension))(keys), float)


@pytest.mark.parametrize(("n", "dimension"), [(256, 4096), (2**19, 6)])
def test_unscrambled_sobol_points_are_scipys(key, n, dimension):
    expected = stats.qmc.Sobol(dimension, scramble=False).random(n)
    np.testing.assert_array_equal(mc.qmc.sobol(key, n, dimension, scramble=False), expected)


def test_the_scramble_keeps_the_net_and_is_nested(key):
    x = many(mc.qmc.sobol, key, 64, 2)
    for across in 2 ** np.arange(7):
        boxes = (x[..., 0] * across).astype(int) + across * (x[..., 1] * 64 / across).astype(int)
        assert np.mean(np.sort(boxes) == np.arange(64)) > 0.999  # but for rounding
    assert_follows(x[:, 5], stats.uniform.cdf)
    # As for independent strata. A plain shift of the digits gives 64 times this.
    assert_mean((x.mean(1) - 0.5) ** 2, 1 / (12 * 64**3))


@pytest.mark.parametrize("n", [3, 250])
def test_latin_hypercube(key, n):
    x = many(mc.qmc.latin_hypercube, key, n, 2, repeats=8000)
    assert np.mean(np.sort((x * n).astype(int), 1) == np.arange(n)[:, None]) > 0.999
    assert_follows(x[:, 0], stats.uniform.cdf)
    # The axes are as unrelated as under truly random permutations.
    ranks = (np.argsort(np.argsort(x, 1), 1) - (n - 1) / 2) / np.sqrt((n * n - 1) / 12)
    correlation = np.mean(ranks[..., 0] * ranks[..., 1], 1)
    assert_mean(correlation, 0)
    assert_mean(correlation**2, 1 / (n - 1))


@pytest.mark.slow
def test_strata_are_a_grid_when_they_can_be(key):
    cells = (5 * np.asarray(mc.qmc.stratified(key, 125, 3))).astype(int)
    assert len(set(map(tuple, cells))) == 125


@pytest.mark.parametrize(
    ("n", "dimension"), [(23, 3), pytest.param(11, 6, marks=pytest.mark.exhaustive)]
)
def test_uneven_strata_have_no_bias(key, n, dimension):
    x = many(mc.qmc.stratified, key, n, dimension)
    assert_mean(np.mean(x**3, 1), 1 / 4)
    assert_mean(np.mean(x.prod(-1), 1), 0.5**dimension)
    assert x[..., 0].mean(1).var() < 0.3 / (12 * n)


def test_too_many_dimensions(key):
    with pytest.raises(ValueError, match="`dimension` must be at most 4,096"):
        mc.qmc.sobol(key, 8, 5000)


@pytest.mark.parametrize("points", [mc.qmc.sobol, mc.qmc.stratified, mc.qmc.latin_hypercube])
def test_too_many_points(key, points):
    with pytest.raises(ValueError, match="`n` must be at most"):
        points(key, 2**32, 1)
