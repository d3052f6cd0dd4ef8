"""The classic worked examples: their values, and the variances that textbooks compare."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within

N = 2**16


def assert_matches(estimate, value, variance, kurtosis=9.0):
    """A sample variance has the relative error √((kurtosis - 1) / n)."""
    assert_estimates(estimate, value)
    assert_within(estimate.variance, variance, variance * np.sqrt((kurtosis - 1) / estimate.n))


def part(estimate, name):
    """One entry of an estimate whose value is a dict."""

    class Part:
        value = estimate.value[name]
        stderr = estimate.stderr[name]
        variance = estimate.variance[name]
        n = estimate.n

    return Part


def quarter_circle(x):
    return jnp.sqrt(1 - x * x)


class Parabola(NamedTuple):
    """The density proportional to 1 - βx² on (0, 1), inverted by the cubic's sine formula."""

    beta: float

    def sample(self, key, shape):
        root = jnp.sqrt(self.beta)
        u = mc.random.uniform(key, shape)
        return 2 / root * jnp.sin(jnp.arcsin(1.5 * root * u * (1 - self.beta / 3)) / 3)

    def log_prob(self, x):
        return jnp.log((1 - self.beta * x * x) / (1 - self.beta / 3))


def test_plain_means(key):
    def f(u):
        normal = mc.Normal().icdf(u[0])
        exponential = -jnp.log(u[1])
        return {
            "Buffon": u[0] < 0.5 * jnp.sin(jnp.pi * u[1]),
            "circle": quarter_circle(u[0]),
            "Cauchy tail": jnp.tan(jnp.pi * (u[0] - 0.5)) > 2,
            "peak": 10 * jnp.exp(-2 * jnp.abs(10 * u[0] - 5)),
            "race": exponential > jnp.abs(normal),
            "call": np.exp(-0.05) * jnp.maximum(100 * jnp.exp(0.03 + 0.2 * normal) - 100, 0),
        }

    estimate = mc.expect(key, f, mc.Uniform(jnp.zeros(2)), 10**6)
    assert estimate.n == 10**6
    assert_matches(part(estimate, "Buffon"), 1 / np.pi, (1 - 1 / np.pi) / np.pi)
    assert_matches(part(estimate, "circle"), np.pi / 4, 0.049816)
    assert_matches(part(estimate, "Cauchy tail"), 0.1475836, 0.125803)
    assert_matches(part(estimate, "peak"), 0.9999546, 2.00002**2)
    assert_matches(part(estimate, "race"), 0.5231566, 0.249464)
    assert_estimates(part(estimate, "call"), 10.450584)


def test_quarter_circle_with_a_proposal_and_its_tuning(key):
    for beta, variance in ((0.5, 0.011108), (0.74, 0.0029439)):
        estimate = mc.integrate(key, quarter_circle, 0, 1, N, proposal=Parabola(beta))
        assert_matches(estimate, np.pi / 4, variance, kurtosis=70)
    best = mc.tune_proposal(key, quarter_circle, mc.Uniform(), Parabola, 0.3, n=2**18)
    assert best == pytest.approx(0.738, abs=0.002)


def test_cauchy_tail_with_a_proposal_that_covers_only_the_event(key):
    def tail(threshold):
        proposal = mc.Pareto(2, 1)
        return mc.expect(key, jnp.greater, mc.Cauchy(), N, proposal=proposal, args=(threshold,))

    assert_matches(tail(2.0), 0.1475836, 9.5525e-5)
    with pytest.warns(mc.ReliabilityWarning, match="misses part of the target"):
        assert not tail(1.0).ok


def test_normal_tail_is_sound_though_its_weights_are_not(key):
    estimate = mc.expect(key, lambda x: x > 6, mc.Normal(), 10**6, proposal=mc.Normal(6))
    assert_estimates(estimate, 9.865876e-10)
    assert estimate.ok
    assert estimate.ess < 100
    assert estimate.stderr < 0.003 * estimate.value


@pytest.fixture(scope="module")
def u():
    return np.random.default_rng(0).random(10**6)


def test_weighted_reductions(u):
    def weighted(values, density):
        return mc.estimators.importance(values.astype("f4"), -np.log(density).astype("f4"))

    x = np.where(np.arange(len(u)) % 2, u**2, 1 - u**2)
    x = np.clip(x, 1e-15, 1 - 1e-15)
    singular = weighted(1 / np.sqrt(x * (1 - x)), (x**-0.5 + (1 - x) ** -0.5) / 4)
    assert_matches(singular, np.pi, 0.101999)

    x = stats.norm.ppf(u, 5)
    peak = weighted(np.exp(-2 * abs(x - 5)) * (abs(x - 5) < 5), stats.norm.pdf(x, 5))
    assert_matches(peak, 0.9999546, 0.59805**2)

    ideal = weighted(np.sqrt(1 - u * u), np.sqrt(1 - u * u) * 4 / np.pi)
    assert ideal.value == pytest.approx(np.pi / 4, rel=3e-7)
    assert ideal.variance < 1e-12


def test_infinite_variance_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="variance looks infinite"):
        estimate = mc.integrate(key, lambda x: (x * (1 - x)) ** -0.5, 0, 1, 10**6)
    assert estimate.value == pytest.approx(np.pi, rel=0.02)


def test_exponential_moment_by_each_reduction(u):
    """Its fourth moment is infinite, so the points are even and the tolerances are one-sided."""
    u = (np.arange(len(u)) + 0.5) / len(u)
    f = u**-0.4
    mirrored = (1 - u) ** -0.4
    control = -np.log(u)
    missing = 20 / 9 - f.var()  # beyond the last point, and the same for every method
    estimates = {
        2.22222: mc.estimators.mean(f),
        1.859789: mc.estimators.antithetic(f, mirrored),
        1.0: mc.estimators.control_variates(f, control, 1.0, coefficients=1.0),
        0.987654: mc.estimators.control_variates(f, control, 1.0),
    }
    for variance, estimate in estimates.items():
        assert_estimates(estimate, 5 / 3)
        assert estimate.variance + missing == pytest.approx(variance, rel=0.01)


def test_conditioning_and_a_ratio(u):
    def conditional(v):
        return {"race": jnp.exp(-jnp.abs(v)), "density": jax.scipy.stats.norm.pdf(grid, v)}

    grid = np.array([0.0, 1.0, 2.5])
    estimate = mc.estimators.rao_blackwell(conditional, stats.norm.ppf(u))
    assert_matches(part(estimate, "race"), 0.5231566, 0.062511)
    assert_estimates(part(estimate, "density"), stats.norm.pdf(grid, scale=np.sqrt(2)))
    assert_estimates(mc.estimators.ratio(np.exp(u), 1 / (1 + u)), 2.478957)


def test_simulations(key):
    def simulator(key):
        u = mc.random.uniform(key, (4, 64))
        sample = u[0, :10]
        (x, y) = jax.scipy.special.ndtri(u[1:3, :8].clip(1e-9))
        count = jnp.floor(jnp.log(u[0, -3:]) / np.log(0.2)).sum()  # failures before three successes
        claims = jnp.where(jnp.arange(64) < count, jnp.cumprod(-jnp.log(u[3])), 0).sum()
        return {
            "average": (sample.mean() - 0.5) ** 2,
            "maximum": jnp.array([sample.max() / 2, (sample.max() / 2 - 0.5) ** 2]),
            "correlation": jnp.corrcoef(x, y)[0, 1],
            "claims": claims,
            "ruin": claims > 5,
        }

    estimate = jax.jit(lambda key: mc.simulate(key, simulator, 2**17))(key)
    assert_estimates(part(estimate, "average"), 1 / 120)
    assert_estimates(part(estimate, "maximum"), np.array([10 / 22, 1 / (2 * 11 * 12)]))
    assert_matches(part(estimate, "correlation"), 0, 1 / 7)
    assert_estimates(part(estimate, "claims"), 0.75)
    assert_estimates(part(estimate, "ruin"), 0.02343)
    # With no fourth moment, a sample variance has no standard error.
    assert estimate.variance["claims"] == pytest.approx(4.659722, rel=0.25)
