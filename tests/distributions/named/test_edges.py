"""Each shortcut on both sides of where it hands over, and derivatives at the ends of a range."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxmc as mc
from tests.distributions.tools import jit

inf = np.inf


def test_a_remote_truncation_far_from_its_limit():
    low, distance = np.float32([[50], [100], [1000]]), np.float32([0.01, 0.1, 0.5, 3, 50, 1e4])
    x, p = low + distance, np.float32([1e-2, 1e-10, 1e-30])

    @jit
    def run(low):
        up, down = (mc.Truncated(mc.Normal(), *ends) for ends in [(low, inf), (-inf, -low)])
        return up.log_prob(x), up.log_sf(x), down.log_cdf(-x), up.isf(p)

    log_prob, log_sf, mirrored, quantile = run(low)
    low, x = low.astype(float), x.astype(float)
    log_mass = stats.norm.logsf(low)
    noise = 3e-3 + 3 * np.finfo("f").eps * x**2 / 2  # the rounding of the normal's own log density
    assert np.all(abs(log_prob - (stats.norm.logpdf(x) - log_mass)) < noise)
    assert np.all(abs(log_sf - (stats.norm.logsf(x) - log_mass)) < noise)
    assert_allclose(mirrored, log_sf, rtol=1e-6)
    assert_allclose(quantile, -special.ndtri_exp(np.log(p) + log_mass), rtol=4e-7)


@pytest.mark.parametrize(
    ("forward", "inverse", "support"),
    [
        (jnp.square, jnp.sqrt, (0, inf)),
        pytest.param(lambda x: -(x**4), lambda y: (-y) ** 0.25, (-inf, 0), marks=pytest.mark.slow),
        pytest.param(jnp.reciprocal, jnp.reciprocal, (0, inf), marks=pytest.mark.slow),
        pytest.param(jnp.log, jnp.exp, (-inf, inf), marks=pytest.mark.slow),
    ],
)
def test_a_function_that_is_monotone_only_where_the_mass_is(forward, inverse, support):
    @jit
    def run(loc):
        law = mc.Transformed(mc.Normal(loc), forward, inverse)
        return law.cdf(forward(loc)), law.mean, law.variance, law.support

    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    with jax.enable_x64():
        y = np.asarray(forward(20 + nodes))
    mean = np.average(y, weights=weights)
    cdf, *moments, ends = run(20.0)
    assert_allclose(cdf, 0.5, rtol=1e-5)
    assert_allclose(moments, [mean, np.average((y - mean) ** 2, weights=weights)], rtol=1e-4)
    assert_allclose(ends, support, atol=1e-30)
    assert np.isnan(run(3.5)[0])  # 2e-4 of the mass lies beyond the turn


def scaled(law, factor, shift=0):
    return mc.Transformed(law, lambda x: factor * x + shift, lambda y: (y - shift) / factor)


@pytest.mark.parametrize(
    ("build", "image"),
    [
        (lambda law: mc.Transformed(law, jnp.negative, jnp.negative), np.negative),
        (
            lambda law: mc.Transformed(law, lambda k: 1 / (k + 1), lambda y: 1 / y - 1),
            lambda k: 1 / (k + 1),
        ),
        (lambda law: scaled(scaled(law, 0.1), -3.0, 100.0), lambda k: 100 - 0.3 * k),
    ],
)
def test_a_falling_function_of_a_discrete_law(build, image):
    k, exact = np.arange(1, 9), stats.geom(0.3)
    y, between = image(k), image(k + 0.5)

    @jit
    def run(p):
        law = build(mc.Geometric(p))
        return law.log_prob(y), law.cdf(y), law.cdf(between), law.icdf(law.cdf(y)), law.cdf(-50)

    log_prob, cdf, cdf_between, back, far = run(0.3)
    assert_allclose(log_prob, exact.logpmf(k), rtol=1e-5)
    assert_allclose([cdf, cdf_between], [exact.sf(k - 1), exact.sf(k)], rtol=1e-5)
    assert_allclose(back, y, rtol=1e-6)
    assert far < 1e-7


def test_heavy_tails_where_the_standard_variable_overflows():
    x, scale = np.float32([1e15, 1e21, 1e23, 1e28, 1e37]), np.float32(1e-10)

    @jit
    def run(scale):
        laws = mc.Cauchy(0, scale), mc.StudentT(0.5, 0, scale)
        return [(law.log_prob(x), law.log_sf(x)) for law in laws], laws[1].isf(laws[1].sf(x))

    found, back = run(scale)
    for (log_prob, log_sf), df in zip(found, (1, 0.5), strict=True):
        exact = stats.t(df, scale=float(scale))
        assert_allclose(log_prob, exact.logpdf(x.astype(float)), rtol=1e-6)
        assert_allclose(log_sf, exact.logsf(x.astype(float)), rtol=1e-6)
    assert_allclose(back, x, rtol=1e-4)


SLOPES_AT_ZERO = [
    (lambda p: mc.Categorical(jnp.stack([p, 1 - p])).log_prob(1), -1),
    (lambda p: mc.Categorical(jnp.stack([0.2, p, 0.8 - p])).cdf(1), 1),
    (lambda p: mc.Categorical(jnp.stack([0.8 - p, 0.2, p])).log_sf(0), 5),
    (lambda p: mc.Bernoulli(p).log_prob(0), -1),
    (lambda p: mc.Binomial(3, p).log_prob(0), -3),
    (lambda p: mc.Binomial(3, 1 - p).log_prob(3), -3),
    (lambda p: mc.Geometric(1 - p).log_prob(1), -1),
    (lambda p: mc.NegativeBinomial(2, 1 - p).log_prob(0), -2),
    (lambda rate: mc.Poisson(rate).log_prob(0), -1),
    (lambda w: mc.Mixture(jnp.stack([w, 1]), mc.Uniform(0, [1, 2])).log_prob(0.5), 1),
    (mc.Weibull(2, 1).log_prob, -0.5),
    (mc.Exponential(2).log_prob, -2),
    (mc.Gamma(1, 2).log_prob, -2),
    (mc.ChiSquared(2).log_prob, -0.5),
    (mc.Beta(1, 3).log_prob, -2),
    (lambda t: mc.Beta(3, 1).log_prob(1 - t), -2),
    (lambda t: mc.Pareto(1, 2).log_prob(1 + t), -3),
    (lambda t: mc.Dirichlet([1, 2, 3]).log_prob(jnp.stack([t, 0.5 - t, 0.5])), -2),
    (lambda t: mc.Dirichlet([1, 2, 3]).log_prob(jnp.array([0.25, 0.25, 0.5]).at[1].add(t)), 4),
]


def test_slopes_at_the_end_of_a_range():
    functions, exact = zip(*SLOPES_AT_ZERO, strict=True)
    assert_allclose(jit(lambda t: [jax.grad(f)(t) for f in functions])(0.0), exact, rtol=1e-5)


def test_an_impossible_point_has_the_slope_zero():
    """So that a caller can mask it, as a mixture does, even where the formula overflows."""

    def log_probs(t):
        laws_and_points = [
            (mc.Normal(t, 1e-30 * t), 1e10),
            (mc.Laplace(t, 1e-30 * t), inf),
            (mc.StudentT(t, t, 1e-30 * t), -inf),
            (mc.Gamma(t, t), 0),
            (mc.Beta(t, t), 1),
            (mc.Binomial(3, t / 2), 2),
            (mc.Poisson(t - 2), 1),
        ]
        return jnp.stack([law.log_prob(x) for law, x in laws_and_points])

    values, slopes = jit(lambda t: (log_probs(t), jax.jacrev(log_probs)(t)))(2.0)
    assert_array_equal(values, -inf)
    assert_array_equal(slopes, 0)


HESSIANS = {
    "Gamma": (lambda a, b, x: a * mpmath.log(b * x) - mpmath.log(x * mpmath.gamma(a)) - b * x),
    "Beta": lambda a, b, x: mpmath.log(x ** (a - 1) * (1 - x) ** (b - 1) / mpmath.beta(a, b)),
    "Weibull": lambda s, k, x: mpmath.log(k / s * (x / s) ** (k - 1)) - (x / s) ** k,
}


@pytest.mark.parametrize("name", HESSIANS)
def test_second_derivatives_next_to_zero(name):
    points = np.float32([[2, 1, 1e-12], [2.5, 3, 1e-6], [0.5, 2.5, 0.3]])
    hessian = jax.hessian(lambda t: getattr(mc, name)(t[0], t[1]).log_prob(t[2]))
    orders = np.eye(3, dtype=int)
    for point, found in zip(points.tolist(), jit(jax.vmap(hessian))(points), strict=True):
        with mpmath.workdps(80):
            exact = [[mpmath.diff(HESSIANS[name], point, i + j) for j in orders] for i in orders]
        assert_allclose(found, np.array(exact, float), rtol=1e-4, atol=1e-5)


def test_the_support_of_a_truncated_count_is_whole():
    assert_array_equal(mc.Truncated(mc.Geometric(0.5), 1.5, 4.5).support, (2, 4))


def test_limits_that_miss_every_component_of_a_mixture():
    with pytest.raises(ValueError, match="enclose some probability"):
        mc.Truncated(mc.Mixture([1, 1], [mc.Uniform(), mc.Uniform(0, 2)]), 5, 6)


@pytest.mark.slow
def test_a_jump_of_the_density_next_to_a_limit():
    """A hundredth of the mass lies on (1, 2), and the limit is just past the step down to it."""
    steps = scaled(mc.Mixture([99, 1], [mc.Uniform(), mc.Uniform(1, 2)]), 1.0)
    high, p = np.float32(1.001), np.linspace(1e-6, 4e-5, 40, dtype="f")
    x = np.asarray(jit(lambda law: mc.Truncated(law, high=high).isf(p))(steps), float)
    beyond = 0.99 * np.maximum(1 - x, 0) + 0.01 * (high - np.maximum(x, 1))
    assert_allclose(beyond / (0.99 + 0.01 * (high - 1)), p, atol=3 * np.finfo("f").eps)
