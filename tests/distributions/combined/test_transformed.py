import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, jit, slopes
from tests.helpers import assert_follows, assert_mean

inf = np.inf


def test_a_falling_function_of_a_scalar(key):
    """exp(-Z) is log-normal."""
    y, exact = np.float32([-1, 0, 1e-3, 1, 50, inf]), stats.lognorm(1)

    @jit
    def run(loc):
        law = mc.Transformed(mc.Normal(loc), lambda x: jnp.exp(-x), lambda y: -jnp.log(y))
        values = law.log_prob(y), law.log_cdf(y), law.icdf([0, 0.1, 1]), law.mean, law.variance
        return law.sample(key, (N,)), values

    x, values = run(0.0)
    assert_follows(x, exact.cdf)
    truths = exact.logpdf(y), exact.logcdf(y), exact.ppf([0, 0.1, 1]), exact.mean(), exact.var()
    for value, truth in zip(values, truths, strict=True):
        assert_allclose(value, truth, rtol=1e-5)


def test_no_density_or_nan_slope_off_the_image():
    def log_prob(rate, y):
        return mc.Transformed(mc.Exponential(rate), jnp.sqrt, jnp.square).log_prob(y)

    y = np.float32([-2, -1e-3, 0.5])
    value, slope = jit(jax.vmap(jax.value_and_grad(log_prob), (None, 0)))(1.0, y)
    assert_allclose(value, [-inf, -inf, -0.25], rtol=1e-6)
    assert_allclose(slope, [0, 0, 0.75], rtol=1e-6)


def test_a_matrix_takes_the_whole_batch(key):
    matrix = np.float32([[2, 0], [1, 3]])

    @jit
    def run(matrix):
        inverse = jnp.linalg.inv(matrix)
        law = mc.Transformed(mc.Normal(jnp.zeros(2)), lambda x: matrix @ x, lambda y: inverse @ y)
        x = law.sample(key, (N,))
        return x, law.log_prob(x)

    x, log_prob = run(matrix)
    assert_mean(x[:, None] * x[..., None], matrix @ matrix.T)
    assert_allclose(log_prob, stats.multivariate_normal(cov=matrix @ matrix.T).logpdf(x), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.1, -2])
def test_a_discrete_law_needs_no_jacobian(key, step):
    law = mc.Transformed(mc.Poisson(4), lambda k: step * k, lambda y: y / step)
    k, poisson = np.array([0, 3, 3.5, 7, -1]), stats.poisson(4)
    assert_allclose(law.log_prob(step * k), poisson.logpmf(k), rtol=1e-5)
    exact = poisson.cdf(k) if step > 0 else poisson.sf(np.ceil(k) - 1)
    assert_allclose(law.cdf(step * k), exact, rtol=1e-5)
    assert_allclose([law.mean, law.variance], [4 * step, 4 * step**2], rtol=1e-5)
    assert_allclose(law.icdf(0.3), step * poisson.ppf(0.3 if step > 0 else 0.7), rtol=1e-6)
    assert_array_equal(np.isfinite(law.log_prob(law.sample(key, (1000,)))), True)


@pytest.mark.slow
def test_derivatives_in_the_function_and_in_a_discrete_base(key):
    def law(t):
        return mc.Transformed(mc.Poisson(t[0]), lambda k: t[1] * k, lambda y: y / t[1])

    assert_mean(slopes(law, lambda y: y, np.float32([4, 0.3]), key), [0.3, 4])


@pytest.mark.slow
def test_what_has_no_answer_gives_none():
    reciprocal = mc.Transformed(mc.Normal(), jnp.reciprocal, jnp.reciprocal)
    assert_allclose(reciprocal.log_prob(-2.0), stats.norm.logpdf(0.5) - np.log(4), rtol=1e-6)
    assert np.isnan(reciprocal.cdf(1.0))
    with pytest.raises(NotImplementedError, match="subspace"):
        mc.Transformed(mc.Dirichlet([1, 1]), jnp.log, jnp.exp).log_prob([-1.0, -1.0])


@pytest.mark.parametrize(
    ("forward", "inverse", "error", "words"),
    [
        (jnp.square, jnp.sqrt, ValueError, "one-to-one"),
        (jnp.log, jnp.exp, ValueError, "Check their order"),
        (lambda x: jnp.stack([x, x]), lambda y: y[0], ValueError, "number of elements"),
        (jnp.exp, None, TypeError, "`inverse` must be a function"),
    ],
)
def test_bad_arguments(forward, inverse, error, words):
    with pytest.raises(error, match=words):
        mc.Transformed(mc.Uniform(-1, 1), forward, inverse)
