"""Derivatives of draws, against exact derivatives of quantiles and of expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.helpers import assert_mean
from tests.random.common import INF, NAN, cases

N = 2**15


def slopes(draw, rows):
    """Each draw's derivative in each of its own parameters, by reverse mode: [which, N, row]."""
    columns = np.broadcast_to(np.transpose(rows)[:, None], (len(rows[0]), N, len(rows)))
    gradient = jax.jit(jax.grad(lambda x: draw(jax.random.key(0), *x).sum()))
    return np.asarray(gradient(jnp.asarray(columns, float)))


def assert_slopes_of_mean(found, mean, rows):
    for which, derivative in enumerate(found):
        step = 1e-5 * np.eye(len(found))[which]
        exact = [(mean(*(row + step)) - mean(*(row - step))) / 2e-5 for row in np.array(rows)]
        flat = derivative.std(0) == 0
        assert_mean(derivative[:, ~flat], np.array(exact)[~flat])
        np.testing.assert_allclose(derivative[0, flat], np.array(exact)[flat], atol=1e-6)


# name: (a function of a draw, its mean, parameters). The laws left out are smooth formulas of
# the same gamma draws.
MEANS = {
    "uniform": (
        lambda key, a, b: mc.random.uniform(key, a.shape, minval=a, maxval=b) ** 2,
        lambda a, b: (a * a + a * b + b * b) / 3,
        [(-1, 3)],
    ),
    "weibull_min": (mc.random.weibull_min, lambda s, c: s * special.gamma(1 + 1 / c), [(2, 1.5)]),
    "truncated_normal": (
        mc.random.truncated_normal,
        lambda a, b: stats.truncnorm(a, b).mean(),
        [(-1, 2), (0, INF), (-INF, INF), (6, 6.5), (-INF, -9), (9, 9.25)],
    ),
    "beta": (mc.random.beta, lambda a, b: a / (a + b), [(2, 5), (0.05, 0.3), (1, 1), (40, 0.5)]),
    "wald": (mc.random.wald, lambda m: m, [(0.05,), (1,), (3,)]),
    "triangular": (
        lambda key, *corners: mc.random.triangular(key, *corners) ** 2,
        lambda a, c, b: (a * a + b * b + c * c + a * b + a * c + b * c) / 6,
        [(-1, 0.5, 3), (0, 0, 1), (0, 1, 1)],
    ),
    "rayleigh": (mc.random.rayleigh, lambda s: s * np.sqrt(np.pi / 2), [(2,)]),
    "pareto": (mc.random.pareto, lambda b: b / (b - 1), [(5,)]),
    "lognormal": (mc.random.lognormal, lambda s: np.exp(s * s / 2), [(0.5,)]),
    "loggamma": (mc.random.loggamma, special.digamma, [(0.01,), (1,), (1e3,)]),
}


@pytest.mark.parametrize(
    "name", cases(MEANS, exhaustive=MEANS.keys() - {"uniform", "truncated_normal", "loggamma"})
)
def test_derivative_of_the_mean(name):
    draw, mean, rows = MEANS[name]
    assert_slopes_of_mean(slopes(draw, rows), mean, rows)


@pytest.mark.slow
def test_second_derivative_of_gamma(key):
    def slope(f):
        return lambda a: jax.jvp(f, (a,), (jnp.ones_like(a),))[1]

    squares = jax.jit(slope(slope(lambda a: mc.random.gamma(key, a, (2 * N,)) ** 2)))
    for a in [0.4, 3.0, 50.0]:
        assert_mean(squares(a), 2)


def test_invalid_parameters_give_nan_derivatives():
    assert np.isnan(slopes(mc.random.pareto, [(-1,), (0,), (NAN,)])).all()


@pytest.mark.parametrize("method", cases(["cholesky", "eigh"], exhaustive=["eigh"]))
def test_derivative_in_a_covariance(key, method):
    def products(cov):
        x = mc.random.multivariate_normal(key, np.zeros(2), cov, (N,), method=method)
        return x[:, :, None] * x[:, None, :]

    change = np.float32([[1, -2], [-2, 3]])
    slope = jax.jit(lambda cov: jax.jvp(products, (cov,), (change,))[1])
    assert_mean(slope(np.eye(2)), change)
    assert_mean(slope(np.array([[2.0, 1], [1, 3]])), change)
    assert np.isnan(slope(np.ones((2, 2)))).all()
