"""Brownian motion, and the principal components that even points go to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmc as mc
from tests.distributions.tools import jit
from tests.helpers import assert_estimates, assert_mean, scratch_bytes

TIMES = np.float32([0.1, 0.3, 1.0, 1.2])
SPACE = np.float32([[2, -0.7], [-0.7, 0.5]])
OVER_TIME = np.minimum.outer(TIMES, TIMES)


def columns(law):
    """The change in a draw for a unit of each normal, from the first uniform to the last."""
    shape = law.uniforms_shape
    u = special.ndtr(np.eye(np.prod(shape), dtype="f").reshape(-1, *shape))
    return jit(lambda law: law.from_uniforms(u, 1 - u))(law).reshape(len(u), -1)


@pytest.mark.parametrize(
    ("build", "covariance"),
    [
        (lambda: mc.BrownianMotion(TIMES), OVER_TIME),
        (lambda: mc.BrownianMotion(TIMES, covariance=SPACE), np.kron(OVER_TIME, SPACE)),
        (lambda: mc.MultivariateNormal(0, OVER_TIME), OVER_TIME),
        (lambda: mc.MultivariateNormal(0, np.ones((3, 3)), method="eigh"), np.ones((3, 3))),
    ],
)
def test_the_first_coordinates_go_to_the_principal_components(build, covariance):
    found = np.asarray(columns(build()))
    assert_allclose(found.T @ found, covariance, atol=1e-5)
    assert_allclose(found @ found.T, np.diag(np.linalg.eigvalsh(covariance)[::-1]), atol=1e-5)


def test_a_given_factor_is_left_as_it_is():
    factor = np.float32([[1, 5, 0], [2, 7, 1]])
    assert_allclose(columns(mc.MultivariateNormal(0, factor=factor)).T, factor, atol=1e-5)


def test_correlated_paths_from_time_zero(key):
    exact = stats.multivariate_normal(cov=np.kron(OVER_TIME, SPACE))

    @jit
    def run(times):
        law = mc.BrownianMotion(times, covariance=np.stack([SPACE, 4 * SPACE]))
        x = law.sample(key, 2**14)
        return x, law.log_prob(x[:8]), law.log_prob(x[0] + 1), law.variance

    x, log_prob, moved, variance = jax.device_get(run(np.append(0, TIMES)))
    assert not x[:, :, 0].any()
    flat = x[:, :, 1:].reshape(-1, 2, 8) / np.array([[1], [2]])
    assert_mean(flat[..., None] * flat[..., None, :], exact.cov)
    assert_allclose(log_prob, exact.logpdf(flat[:8]) - [0, 8 * np.log(2)], rtol=1e-5, atol=1e-5)
    assert_allclose(variance[0, 1:].ravel(), np.diag(exact.cov), rtol=1e-6)
    assert np.all(moved == -np.inf)


def test_a_long_plain_path_takes_linear_memory(key):
    times = jnp.arange(1.0, 2**15 + 1)
    assert scratch_bytes(lambda t: mc.BrownianMotion(t).sample(key), times) < 16 * times.nbytes


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda matrix: mc.MultivariateNormal(0, matrix),
        lambda matrix: mc.BrownianMotion([0.5, 1], covariance=matrix),
        lambda matrix: mc.MultivariateStudentT(12, 0, matrix * 10 / 12),
    ],
)
def test_gradients_at_repeated_eigenvalues(key, build):
    def estimate(key, t):
        def f(x):
            x = x.reshape(-1, 2)[-1]
            return x[0] * x[1] + 3 * x[0] ** 2

        return mc.expect(key, f, build(jnp.array([[t[0], t[1]], [t[1], 1]])), 2**12, method="sobol")

    assert_estimates(mc.gradient(key, estimate, jnp.array([1.0, 0.0])), [3, 1])


@pytest.mark.slow
def test_an_asian_call_needs_few_points(key):
    times = np.arange(1, 65) / 64

    def payoff(w):
        return np.exp(-0.05) * jnp.maximum((100 * jnp.exp(0.03 * times + 0.2 * w)).mean() - 100, 0)

    found = mc.expect(key, payoff, mc.BrownianMotion(times), 2**17, method="sobol")
    assert found.stderr < 1e-3
    assert abs(found.value - 5.8366) < 4.5 * found.stderr + 3e-4


def test_students_law_far_out_and_on_a_subspace():
    x, flat = np.float32([[1, 1], [1e8, 1e8], [1e10, 1e10], [1e30, 1e30]]), np.ones((2, 2))
    log_prob = jit(lambda matrix: mc.MultivariateStudentT(0.5, 0, matrix).log_prob(x))
    for matrix in SPACE.astype(float), flat:
        exact = (
            stats.multivariate_t(shape=matrix, df=0.5).logpdf(x)
            if matrix is not flat
            else (stats.t(0.5).logpdf(x[:, 0].astype(float)) - np.log(2) / 2)
        )
        assert_allclose(log_prob(matrix), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("times", "words"), [(1.0, "last axis"), ([2, 1], "increasing"), ([-1, 1], "at least 0")]
)
def test_bad_times(times, words):
    with pytest.raises(ValueError, match=f"`times`.*{words}"):
        mc.BrownianMotion(times)
