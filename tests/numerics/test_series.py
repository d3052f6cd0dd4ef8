"""Series and expansions, on both sides of each switch between them."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxmc._numerics import series
from jaxmc._numerics.gamma_slope import log_quantile_slope
from jaxmc._numerics.stirling import log_scaled_poisson_mass
from tests.random.common import PRECISIONS


def test_elementary_functions_are_exact_to_rounding(dtype):
    x = np.concatenate([np.linspace(0.5, 2, 2001), np.geomspace(1e-37, 1e37, 2000)]).astype(dtype)
    angles = np.linspace(-1, 1, 2000, dtype=dtype)
    tolerance = 2 * np.finfo(dtype).eps
    exact = np.log(x.astype(float)), np.sin(np.pi / 2 * angles.astype(float))
    np.testing.assert_allclose(series.finite_log(x), exact[0], rtol=tolerance)
    np.testing.assert_allclose(jax.jit(series.quarter_sine)(angles), exact[1], rtol=tolerance)


def test_accept_test_has_the_poisson_mass(dtype):
    mean = np.array([10, 12.5, 100, 1e4, 2.0**30])[:, None]
    k = np.maximum(np.floor(mean + np.linspace(-7, 7, 57) * np.sqrt(mean)), 0)
    k[:2] = np.arange(57)
    # Between neighbours the ratio is mean / k, which has none of the cancellation of the mass.
    log_mass = jax.jit(log_scaled_poisson_mass)
    here, above = (np.asarray(log_mass(k + i, mean, k + i - mean), float) for i in (0, 1))
    tolerance = 10 * np.finfo(dtype).eps * (1 + abs(here))
    assert (abs(above - here - np.log(mean / (k + 1))) < tolerance).all()
    exact = stats.poisson.logpmf(k, mean) + np.log(2 * np.pi * mean) / 2
    np.testing.assert_allclose(here[:3], exact[:3], rtol=1e-6, atol=1e-6)


def exact_slope(a, x):
    with mpmath.workdps(40):
        a = mpmath.mpf(a)
        x = mpmath.mpf(x)
        sign, limits = (-1, (0, x)) if x < a else (1, (x, mpmath.inf))
        change = mpmath.diff(lambda a: mpmath.gammainc(a, *limits, regularized=True), a)
        return float(sign * change / mpmath.exp(a * mpmath.log(x) - x - mpmath.loggamma(a)))


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_slope_of_the_gamma_quantile(dtype):
    a, level = np.meshgrid([1e-2, 0.3, 1, 2.5, 7.9, 8, 23, 24, 300], [1e-12, 0.02, 0.5, 0.9])
    x = np.concatenate([special.gammaincinv(a, level), special.gammainccinv(a, level)])
    a = np.tile(a, (2, 1)).astype(dtype)
    log_x = np.log(np.maximum(x, 1e-300)).astype(dtype)
    exact = np.vectorize(exact_slope)(a.astype(float), np.exp(log_x.astype(float)))
    tolerance = 1e-5 if dtype == np.float32 else 1e-11
    np.testing.assert_allclose(log_quantile_slope(a, log_x), exact, rtol=tolerance)
