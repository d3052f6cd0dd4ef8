import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, from_uniforms, jit
from tests.helpers import assert_follows, assert_mean

LOC = np.array([1.0, -2.0, 300.0])
FACTOR = np.array([[2.0, 0.5, 0.0], [-0.01, 0.02, 0.01], [30.0, 10.0, -50.0]])
FLAT = FACTOR * [1, 1, 0]


def assert_covariance(x, loc, covariance):
    centred = np.asarray(x, float) - loc
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], covariance)


@pytest.mark.parametrize(
    "form", ["cholesky", "eigh", pytest.param("factor", marks=pytest.mark.exhaustive)]
)
def test_normal_regular_and_singular(key, form):
    factors = np.stack([FACTOR, FLAT])
    covariances = factors @ factors.mT

    @jit
    def run(factors, covariances):
        options = {"covariance": covariances, "method": form}
        law = mc.MultivariateNormal(LOC, **({"factor": factors} if form == "factor" else options))
        x = law.sample(key, (N,))
        return x, from_uniforms(law, key), law.log_prob(x), law.log_prob(x[0] + 1), law.variance

    x, mapped, log_prob, shifted, variance = run(factors, covariances)
    assert_covariance(x, LOC, covariances)
    assert_covariance(mapped, LOC, covariances)
    assert_allclose(variance, np.diagonal(covariances, 0, 1, 2), rtol=1e-6)
    for i, factor in enumerate([FACTOR, FLAT[:, :2]]):
        scale = abs(factor).max(1)
        z = np.linalg.lstsq(factor / scale[:, None], ((x[:, i] - LOC) / scale).T)[0]
        exact = stats.norm.logpdf(z).sum(0) - np.linalg.slogdet(factor.T @ factor)[1] / 2
        assert_allclose(log_prob[:, i], exact, atol=1e-3)
    assert shifted[0] > shifted[1] == -np.inf


@pytest.mark.slow
def test_normal_derivatives(key):
    def summary(loc, covariance):
        law = mc.MultivariateNormal(loc, covariance)
        x = law.sample(key, (N,))
        return jnp.mean(x[:, 0] * x[:, 1]), law.log_prob(jnp.array([1.0, 1.0]))

    loc, covariance = np.array([0.5, 2.0]), np.array([[2.0, 0.6], [0.6, 1.0]])
    product, density = jit(jax.jacrev(summary, (0, 1)))(loc, covariance)
    assert_allclose(product[0], loc[::-1], atol=4.5 * (2 / N) ** 0.5)
    assert_allclose(product[1], [[0, 0.5], [0.5, 0]], atol=4.5 * (2 / N) ** 0.5)
    precision = np.linalg.inv(covariance)
    pull = precision @ (1 - loc)
    assert_allclose(density[0], pull, rtol=1e-5)
    assert_allclose(density[1], (np.outer(pull, pull) - precision) / 2, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 5])
def test_rectangular_factor(key, dtype, columns):
    factor = np.random.default_rng(0).normal(size=(3, columns))
    law = mc.MultivariateNormal(0, factor=factor)
    x = law.sample(key, (N,))
    assert x.dtype == dtype
    assert_covariance(x, 0, factor @ factor.T)
    z = np.linalg.pinv(factor) @ np.asarray(x, float).T
    lengths = np.linalg.svd(factor, compute_uv=False)
    exact = -(z**2).sum(0) / 2 - np.log(lengths * np.sqrt(2 * np.pi)).sum()
    assert_allclose(law.log_prob(x), exact, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, ValueError, "semidefinite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        ({"covariance": [1, 1]}, ValueError, "jnp.diag"),
        ({"covariance": np.eye(3)}, ValueError, "`loc` must"),
        ({"factor": [[1, np.nan], [0, 1]]}, ValueError, "`factor` must be finite"),
        ({"covariance": np.eye(2), "method": "qr"}, ValueError, "`method`"),
        ({"covariance": np.eye(2), "factor": np.eye(2)}, TypeError, "not both"),
    ],
)
def test_normal_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        mc.MultivariateNormal([0, 0], **arguments)


def test_traced_bad_parameters_give_nan(key):
    @jit
    def run(matrix):
        return mc.MultivariateNormal(0, matrix).sample(key), mc.Dirichlet(matrix - 1).mean

    assert np.isnan(run(np.array([[1.0, 2.0], [2.0, 1.0]]))[0]).all()
    assert np.isnan(run(np.array([[1.0, 2.0], [2.0, 1.0]]))[1]).all()


CONCENTRATIONS = np.float32([[1e-4] * 3, [0.3, 1, 2], [5, 20, 2], [1e6, 2e6, 3e6]])


def test_dirichlet(key):
    a = CONCENTRATIONS
    total = a.sum(1, keepdims=True, dtype=float)

    @jit
    def run(a):
        law = mc.Dirichlet(a)
        x = law.sample(key, (N,))
        return x, law.log_prob(x[0]), law.mean, law.variance

    x, log_prob, mean, variance = jax.device_get(run(a))
    assert_allclose(x.sum(-1), 1, atol=3e-7)
    assert_mean(x, a / total)
    assert_allclose(mean, a / total, rtol=1e-6)
    assert_allclose(variance, [stats.dirichlet.var(row) for row in a.astype(float)], rtol=1e-5)
    for i in (1, 2, 3):
        assert_follows(x[:, i, 0], stats.beta(a[i, 0], total[i, 0] - a[i, 0]).cdf)
        point = np.asarray(x[0, i], float)
        exact = stats.dirichlet.logpdf(point / point.sum(), a[i].astype(float))
        assert_allclose(log_prob[i], exact, atol=1e-3 if i == 3 else 1e-5)


@pytest.mark.slow
def test_dirichlet_from_uniforms_and_at_its_edges(key):
    a = CONCENTRATIONS
    x = jit(from_uniforms)(mc.Dirichlet(a), key)
    assert_mean(x, a / a.sum(1, keepdims=True))
    assert_follows(x[:, 1, 0], stats.beta(0.3, 3).cdf)
    points = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0], [0.5, 0.6, 0.1], [-0.1, 0.6, 0.5]]
    edge = float(mpmath.log(mpmath.gamma(3.5) / mpmath.gamma(0.5) * 0.5**0.5))
    log_prob = mc.Dirichlet([0.5, 1, 2]).log_prob([*points, [np.nan, 0, 1]])
    assert_allclose(log_prob, [np.inf, edge, -np.inf, -np.inf, -np.inf, np.nan], atol=1e-5)
    law = mc.Dirichlet([1, 2])
    assert_array_equal(law.sample(key, (5,)), law.sample(key, (5000,))[:5])


@pytest.mark.parametrize("concentration", [[1, 0], [1, np.nan], [1, np.inf], [1], 1])
def test_dirichlet_bad_arguments(concentration):
    with pytest.raises(ValueError, match="`concentration` must"):
        mc.Dirichlet(concentration)
