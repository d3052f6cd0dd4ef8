import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, from_uniforms, jit, slopes
from tests.helpers import assert_follows, assert_mean


def test_normal_and_gamma():
    marginals = [mc.Normal(), mc.Gamma(2, 3)]
    law = mc.GaussianCopula(marginals, -0.5)
    assert_allclose(law.latent_correlation[0, 1], -0.527484, atol=3e-6)
    with pytest.raises(ValueError, match="marginals 0 and 1") as refusal:
        mc.GaussianCopula(marginals, 0.96)
    stated = re.search(r"between (\S+) and (\S+)", str(refusal.value)).groups()
    assert_allclose(np.float64(stated), [-0.947896, 0.947896], atol=3e-6)


@pytest.mark.slow
def test_draws_have_the_pearson_correlation(key):
    x = mc.GaussianCopula([mc.Normal(), mc.Gamma(2, 3)], -0.5).sample(key, (N,))
    assert_mean(x[:, 0] * x[:, 1], -0.5 * 2**0.5 / 3)
    assert_follows(x[:, 1], stats.gamma(2, scale=1 / 3).cdf)


@pytest.mark.slow
def test_log_normals_and_the_derivative_of_the_solution(dtype):
    def latent(scales, wanted):
        return mc.GaussianCopula(mc.LogNormal(0, scales), wanted).latent_correlation[0, 1]

    def exact(scales, wanted):
        return jnp.log1p(wanted * jnp.sqrt(jnp.expm1(scales**2).prod())) / scales.prod()

    point = jnp.array([0.5, 2.0]), 0.3
    found, true = (jit(jax.value_and_grad(f, (0, 1)))(*point) for f in (latent, exact))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(true), strict=True):
        assert_allclose(*pair, rtol=1e-4 if dtype == np.float32 else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_discrete_marginals(key, kind):
    """Two fair coins have the correlation (2 / π) asin(r), and its ends are the hardest."""
    for wanted in (-1, -0.98, 0.3, 0.9, 0.99, 1):
        law = mc.GaussianCopula(mc.Bernoulli([0.5, 0.5]), wanted, kind=kind)
        assert_allclose(2 / np.pi * np.arcsin(law.latent_correlation[0, 1]), wanted, atol=1e-3)
    with pytest.raises(ValueError, match=r"between -0\.33333\d and 0\.33333\d"):
        mc.GaussianCopula(mc.Bernoulli([0.5, 0.1]), 0.5, kind=kind)
    law = mc.GaussianCopula([mc.Poisson(0.5), mc.Exponential()], 0.6, kind=kind)
    x = np.asarray(law.sample(key, (4 * N,)), float)
    measure = stats.pearsonr if kind == "pearson" else stats.spearmanr
    assert_mean([measure(*part.T).statistic for part in np.split(x, 40)], 0.6)
    with pytest.raises(NotImplementedError, match="no closed form"):
        law.log_prob(x[0])


@pytest.mark.parametrize(
    ("kind", "measure"), [("spearman", stats.spearmanr), ("kendall", stats.kendalltau)]
)
def test_rank_correlations(key, kind, measure):
    law = mc.GaussianCopula([mc.Cauchy(), mc.Exponential()], 0.6, kind=kind)
    x = np.asarray(law.sample(key, (N,)))
    assert_mean([measure(*part.T).statistic for part in np.split(x, 40)], 0.6)


@pytest.mark.slow
def test_normal_marginals_give_a_multivariate_normal(key):
    scale, matrix = np.float32([1, 2, 3]), np.float32([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]])
    law = mc.GaussianCopula(mc.Normal(0, scale), matrix, kind="latent")
    points = np.float32([[0, 1, 2], [-20, 50, 3]])
    x, log_prob = jit(lambda law: (from_uniforms(law, key), law.log_prob(points)))(law)
    covariance = matrix * np.outer(scale, scale)
    assert_mean(x[:, None] * x[..., None], covariance)
    assert_allclose(log_prob, stats.multivariate_normal(cov=covariance).logpdf(points), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_are_right_or_raise(key):
    def law(t):
        return mc.GaussianCopula([mc.Normal(0, t[0]), mc.Normal()], t[1], kind="latent")

    def coin(t):
        return mc.GaussianCopula([mc.Normal(0, t[0]), mc.Bernoulli(t[1])], 0.5, kind="latent")

    assert_mean(slopes(law, lambda x: x.prod(1), np.float32([2, 0.5]), key), [0.5, 2])
    assert_mean(slopes(lambda t: coin([t, 0.5]), lambda x: x[:, 0] ** 2, 2.0, key), 4)
    with pytest.raises(NotImplementedError, match="no unbiased derivative"):
        slopes(coin, lambda x: x[:, 1], np.float32([2, 0.5]), key)


@pytest.mark.slow
def test_pearson_needs_a_variance_and_is_nan_when_traced_out_of_range(key):
    with pytest.raises(ValueError, match="finite, positive variance"):
        mc.GaussianCopula(mc.Pareto(1, [1.5, 5]), 0.1)
    draw = jit(lambda r: mc.GaussianCopula(mc.Exponential([1, 1]), r).sample(key))
    assert np.isfinite(draw(-0.64)).all()  # the least is 1 - π² / 6
    assert np.isnan(draw(-0.65)).all()


@pytest.mark.parametrize(
    ("size", "correlation", "kind", "words"),
    [
        (2, 1.5, "latent", "between -1 and 1"),
        (2, np.nan, "pearson", "between -1 and 1"),
        (2, np.eye(3), "pearson", "2 × 2"),
        (2, [[1, 0.5], [0, 1]], "pearson", "symmetric"),
        (2, [[0.5, 0], [0, 1]], "pearson", "diagonal"),
        (2, 0.5, "rank", "`kind`"),
        (1, 0.5, "pearson", "two or more"),
        (3, -0.9, "latent", "not all at once"),
    ],
)
def test_bad_arguments(size, correlation, kind, words):
    with pytest.raises(ValueError, match=words):
        mc.GaussianCopula([mc.Normal()] * size, correlation, kind=kind)
