"""Entropies and divergences, and the laws that take logits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxmc as mc
from tests.distributions.tools import jit
from tests.helpers import assert_estimates, assert_frequencies, assert_mean

inf = np.inf
A, B = np.array([[2, 0.6], [0.6, 1]]), np.array([[1, -0.3], [-0.3, 4]])
TIMES = np.array([0.5, 0.75, 3])

# SciPy's law for the same parameters, and two rows of them.
FAMILIES = {
    "Normal": (stats.norm, (0.3, 2), (-1, 0.7)),
    "LogNormal": (lambda m, s: stats.lognorm(s, scale=np.exp(m)), (0.3, 0.5), (-1, 0.7)),
    "HalfNormal": (lambda s: stats.halfnorm(scale=s), (2,), (0.7,)),
    "Laplace": (stats.laplace, (0.3, 2), (-1, 0.7)),
    "Cauchy": (stats.cauchy, (0.3, 2), (-1, 0.7)),
    "Gumbel": (stats.gumbel_r, (0.3, 0.7), (-1, 2)),
    "Uniform": (lambda a, b: stats.uniform(a, b - a), (0, 1), (-1, 3)),
    "Exponential": (lambda r: stats.expon(scale=1 / r), (2,), (0.7,)),
    "Gamma": (lambda a, r: stats.gamma(a, scale=1 / r), (2.5, 2), (0.7, 3)),
    "ChiSquared": (stats.chi2, (3,), (7,)),
    "InverseGamma": (lambda a, s: stats.invgamma(a, scale=s), (2.5, 2), (4, 3)),
    "Beta": (stats.beta, (2.5, 2), (0.7, 9)),
    "VonMises": (lambda m, k: stats.vonmises(k, m), (0.3, 20), (-1, 0.7)),
    "Bernoulli": (stats.bernoulli, (0.3,), (0.9,)),
    "Geometric": (stats.geom, (0.3,), (0.9,)),
}
ALONE = {
    "Logistic": (stats.logistic, (0.3, 2)),
    "StudentT": (stats.t, (3.5, 0.3, 2)),
    "HalfCauchy": (lambda s: stats.halfcauchy(scale=s), (2,)),
    "Rayleigh": (lambda s: stats.rayleigh(scale=s), (2,)),
    "Weibull": (lambda s, k: stats.weibull_min(k, scale=s), (2, 1.5)),
    "Pareto": (lambda s, a: stats.pareto(a, scale=s), (2, 1.5)),
    "DiscreteUniform": (stats.randint, (2, 9)),
    "Categorical": (lambda p: stats.multinomial(1, p), ([0.2, 0, 0.8],)),
    "Dirichlet": (stats.dirichlet, ([0.5, 2, 30],)),
    "MultivariateNormal": (stats.multivariate_normal, ([0, 1], A)),
    "MultivariateStudentT": (lambda df, m, s: stats.multivariate_t(m, s, df), (3, [0, 1], A)),
    "BrownianMotion": (lambda t: stats.multivariate_normal(cov=np.minimum.outer(t, t)), (TIMES,)),
}


def test_entropies_in_closed_form():
    cases = FAMILIES | ALONE
    laws = {name: getattr(mc, name)(*row) for name, (_, row, *_) in cases.items()}
    found = jit(lambda laws: {name: law.entropy for name, law in laws.items()})(laws)
    for name, (reference, row, *_) in cases.items():
        assert_allclose(found[name], reference(*row).entropy(), rtol=3e-6, atol=1e-6, err_msg=name)


def test_large_shapes_do_not_cancel():
    @jit
    def run(a):
        laws = mc.Gamma(a), mc.Beta(a, a), mc.StudentT(a), mc.VonMises(0, a)
        return [law.entropy for law in laws], mc.kl_divergence(laws[0], mc.Gamma(4 * a, 4))

    entropies, divergence = run(2.0**30)
    variances = np.array([2.0**30, 2.0**-33, 1, 2.0**-30])
    assert_allclose(entropies, stats.norm(0, variances**0.5).entropy(), rtol=1e-6)
    assert_allclose(divergence, 1.5 - np.log(2), rtol=1e-6)  # that of two normals


def summed_entropy(law, count):
    return special.entr(law.pmf(np.arange(count))).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (
            lambda: mc.Poisson([0, 1e-3, 4, 1e5]),
            [summed_entropy(stats.poisson(x), 2e5) for x in (0, 1e-3, 4, 1e5)],
        ),
        (lambda: mc.Truncated(mc.Normal(), -1, 2), stats.truncnorm(-1, 2).entropy()),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                (lambda: mc.Binomial(7, [0.3, 1]), [stats.binom(7, 0.3).entropy(), 0]),
                (
                    lambda: mc.NegativeBinomial(0.5, 0.01),
                    summed_entropy(stats.nbinom(0.5, 0.01), 1e4),
                ),
                (
                    lambda: mc.Multinomial(9, [2, 3, 5]),
                    stats.multinomial(9, [0.2, 0.3, 0.5]).entropy(),
                ),
                (lambda: mc.Transformed(mc.Normal(), jnp.exp, jnp.log), stats.lognorm(1).entropy()),
                (lambda: mc.from_density(lambda x: -(x**2) / 2), stats.norm.entropy()),
            ]
        ),
    ],
)
def test_entropies_by_quadrature(build, exact):
    assert_allclose(jit(lambda law: law.entropy)(build()), exact, rtol=1e-4, atol=1e-7)


def test_entropies_of_laws_built_from_others():
    joint = mc.Joint({"a": mc.Normal(jnp.zeros(2)), "b": mc.Exponential()})
    copula = mc.GaussianCopula(mc.Normal(jnp.zeros(2)), 0.6, kind="latent")
    exact = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).entropy()
    assert_allclose([joint.entropy, copula.entropy], [2 * stats.norm.entropy() + 1, exact], 1e-6)
    with pytest.raises(NotImplementedError, match=r"mc\.expect"):
        _ = mc.Mixture([1, 1], [mc.Normal(), mc.Normal(3)]).entropy


def integrated(q, p):
    if hasattr(q.dist, "pmf"):
        return q.expect(lambda k: q.logpmf(k) - p.logpmf(k))
    return integrate.quad(lambda u: q.logpdf(q.ppf(u)) - p.logpdf(q.ppf(u)), 0, 1, epsrel=1e-7)[0]


def test_divergences_of_scalar_laws():
    cases = FAMILIES | {
        "Poisson": (stats.poisson, (3,), (0.7,)),
        "Binomial": (stats.binom, (9, 0.3), (9, 0.9)),
    }
    pairs = {name: [getattr(mc, name)(*row) for row in rows] for name, (_, *rows) in cases.items()}
    pairs["mixed"] = [mc.ChiSquared(3), mc.Exponential(2)]
    found = jit(lambda pairs: {name: mc.kl_divergence(*pair) for name, pair in pairs.items()})(
        pairs
    )
    for name, (reference, *rows) in cases.items():
        exact = integrated(*(reference(*row) for row in rows))
        assert_allclose(found[name], exact, rtol=1e-5, err_msg=name)
    assert_allclose(found["mixed"], integrated(stats.chi2(3), stats.expon(scale=0.5)), rtol=1e-5)


def test_divergences_of_vector_laws():
    a, b, shift = np.array([0.5, 2, 30]), np.array([3, 1, 4]), np.array([1, -2])
    p, r = np.array([0.2, 0, 0.8]), np.array([0.5, 0.1, 0.4])
    logs = special.digamma(a) - special.digamma(a.sum())
    betas = [special.gammaln(x).sum() - special.gammaln(x.sum()) for x in (a, b)]
    ratio, classes = np.linalg.solve(B, A), special.rel_entr(p, r).sum()
    normals = (
        np.trace(ratio) - 2 + shift @ np.linalg.solve(B, shift) - np.log(np.linalg.det(ratio))
    ) / 2
    wide, flat = np.linalg.cholesky(A) @ [[0.6, 0, 0.8], [0, 1, 0]], np.ones((2, 2))
    pairs, exact = zip(
        ((mc.Dirichlet(a), mc.Dirichlet(b)), betas[1] - betas[0] + (a - b) @ logs),
        ((mc.Categorical(p), mc.Categorical(r)), classes),
        ((mc.Categorical(r), mc.Categorical(p)), inf),
        ((mc.Multinomial(5, p), mc.Multinomial(5, r)), 5 * classes),
        ((mc.MultivariateNormal(shift, A), mc.MultivariateNormal(0, B)), normals),
        ((mc.MultivariateNormal(shift, factor=wide), mc.MultivariateNormal(0, B)), normals),
        ((mc.MultivariateNormal(0, flat), mc.MultivariateNormal(0, B)), inf),
        ((mc.Uniform(-1, 3), mc.Uniform()), inf),
        ((mc.Poisson(1), mc.Poisson(0)), inf),
        strict=True,
    )
    assert_allclose(jit(lambda pairs: [mc.kl_divergence(*x) for x in pairs])(pairs), exact, 1e-5)


def test_close_laws_and_gradients():
    def normals(t):
        return mc.kl_divergence(mc.Normal(t[0], t[1]), mc.Normal())

    def vectors(t):
        q = mc.MultivariateNormal(t[0], t[1] ** 2 * jnp.eye(2))
        return mc.kl_divergence(q, mc.MultivariateNormal(0, jnp.eye(2))) / 2

    for f in normals, vectors:
        run = jit(jax.value_and_grad(f))
        assert_allclose(run(jnp.array([0, 1 + 2.0**-10]))[0], 2.0**-20, rtol=1e-3)
        assert_allclose(run(jnp.array([0.5, 2]))[1], [0.5, 1.5], rtol=1e-5)
    mapped = jax.vmap(lambda m: mc.Normal(m, jnp.ones(3)))(jnp.arange(3.0))
    assert_allclose(mc.kl_divergence(mapped, mc.Normal()), np.tile([[0], [0.5], [2]], 3))


@pytest.mark.parametrize(
    ("q", "p", "error", "words"),
    [
        (mc.Normal, mc.Laplace, NotImplementedError, r"Normal and a Laplace.*mc\.expect"),
        (lambda: mc.Binomial(2, 0.5), lambda: mc.Binomial(3, 0.5), ValueError, "`p.n`"),
        (lambda: mc.Dirichlet([1, 1]), lambda: mc.Dirichlet([1, 1, 1]), ValueError, "one size"),
    ],
)
def test_pairs_with_no_formula(q, p, error, words):
    with pytest.raises(error, match=words):
        mc.kl_divergence(q(), p())


def test_logits_stay_exact_where_the_probability_rounds():
    logits = np.float32([-200, -17, 0, 17, 200])

    @jit
    @jax.vmap
    def run(logit):
        def logs(logit):
            coin, ten = mc.Bernoulli(logits=logit), mc.Binomial(10, logits=logit)
            return jnp.stack([coin.log_prob(0), coin.log_sf(0), ten.log_prob(3)])

        return logs(logit), jax.jacrev(logs)(logit), mc.Bernoulli(logits=logit).variance

    values, slopes, variance = run(logits)
    log_p, log_q = (special.log_expit(sign * logits.astype(float)) for sign in (1, -1))
    p, q = np.exp(log_p), np.exp(log_q)
    assert_allclose(values.T, [log_q, log_p, np.log(120) + 3 * log_p + 7 * log_q], 1e-6, 1e-37)
    assert_allclose(slopes.T, [-p, q, 3 * q - 7 * p], 1e-5, 1e-37)
    assert_allclose(variance, p * q, 1e-5, 1e-37)
    with pytest.raises(TypeError, match="either `p` or `logits`"):
        mc.Bernoulli(0.5, logits=0.0)
    assert_allclose([mc.Bernoulli(logits=0.0).p, mc.Bernoulli(0.5).logits], [0.5, 0])


def test_densities_on_both_sides_of_the_quick_formulas():
    """Single parameters choose a formula, which the contract's `vmap` would hide."""
    run = jit(lambda a, x, y: (mc.Gamma(a, 3).log_prob(x), mc.Beta(a, 40).log_prob(y)))
    p = np.array([1e-20, 1e-5, 0.1, 0.5, 0.9, 1 - 1e-6])
    for a in np.float32([0.3, 1, 30, 100, 101, 1e6]).tolist():
        x, y = (
            np.float32(law.ppf(p)).clip(1e-37)
            for law in (stats.gamma(a, 0, 1 / 3), stats.beta(a, 40))
        )
        with mpmath.workdps(40):
            log = mpmath.log
            exact = np.array(
                [
                    [
                        (a - 1) * log(3 * mpmath.mpf(t)) - 3 * t + log(3) - mpmath.loggamma(a)
                        for t in x.tolist()
                    ],
                    [
                        (a - 1) * log(t) + 39 * mpmath.log1p(-t) - log(mpmath.beta(a, 40))
                        for t in y.tolist()
                    ],
                ],
                float,
            )
        roundings = 8 if a <= 100 else 32  # the manual's bound is 32: the quick ones lose nothing
        allowed = roundings * np.finfo("f").eps * (4 + abs(exact))
        assert np.all(abs(np.array(run(a, x, y)) - exact) < allowed), a


@pytest.mark.slow
def test_an_angle_that_wraps_has_the_gradient_of_any_function(key):
    def estimate(key, t):
        return mc.expect(key, lambda x: jnp.stack([x, jnp.cos(x)]), mc.VonMises(t[0], t[1]), 2**12)

    def exact(t):
        x = np.linspace(-np.pi, np.pi, 4001)[1::2]
        return np.stack([x, np.cos(x)]) @ stats.vonmises.pdf(x, t[1], t[0]) * 2 * np.pi / len(x)

    t = np.array([2.5, 2.0])
    slopes = np.transpose([(exact(t + h) - exact(t - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    jacobian = jax.jacfwd(lambda key, t: estimate(key, t).value, 1)
    assert_mean(jit(jax.vmap(jacobian, (0, None)))(jax.random.split(key, 64), t), slopes)
    draws = jax.jacfwd(lambda t: jnp.cos(mc.VonMises(t[0], t[1]).sample(key, 2**14)))(
        jnp.asarray(t)
    )
    assert_mean(draws, slopes[1])


@pytest.mark.slow
def test_multinomial_counts_from_even_points(key):
    law, exact = mc.Multinomial(3, [0.2, 0.0, 0.5, 0.3]), stats.multinomial(3, [0.2, 0.5, 0.3])
    cells = np.array([(i, j, 3 - i - j) for i in range(4) for j in range(4 - i)])
    draws = np.asarray(law.sample(key, 10**4))[:, [0, 2, 3]]
    assert_frequencies((draws[:, None] == cells).all(-1).sum(0), exact.pmf(cells))
    assert_estimates(mc.expect(key, lambda x: x[0] * x[2], law, 2**12, method="sobol"), 0.6)
    assert np.all(
        law.log_prob([[1, 1, 1, 0], [1, 0, 1, 0], [4, 0, -1, 0], [1.5, 0, 1.5, 0]]) == -inf
    )
