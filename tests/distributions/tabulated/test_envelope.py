"""`find_envelope`: the hat covers the density closely, and the draws follow SciPy's laws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_follows, assert_mean

INF = np.inf
N = 100_000

# A log density, the limits that are given, and the law.
CONCAVE = {
    "half-normal": (lambda x: jnp.where(x > 0, -(x**2) / 2, -INF), -INF, INF, stats.halfnorm()),
    "gamma": (lambda x: 4 * jnp.log(x) - x, 0, INF, stats.gamma(5)),
    "gamma, NaN below zero": (lambda x: 19 * jnp.log(x) - x, -INF, INF, stats.gamma(20)),
    "gamma that cancels": (lambda x: 999 * jnp.log(x) - x - 5905, 0, INF, stats.gamma(1000)),
    "Cauchy": (lambda x: -jnp.log1p(x**2), -INF, INF, stats.cauchy()),
    "Student, which underflows": (lambda x: jnp.log((1 + x**2 / 3) ** -2), -INF, INF, stats.t(3)),
    "far": (lambda x: -((x - 1000) ** 2) / 2, -INF, INF, stats.norm(1000)),
    "narrow": (lambda x: -((x * 1e12) ** 2) / 2, -INF, INF, stats.norm(0, 1e-12)),
    "kink": (lambda x: -abs(x - 0.3), -INF, INF, stats.laplace(0.3)),
    "flat": (lambda x: 0 * x, 2, 3, stats.uniform(2, 1)),
    "cut far out": (lambda x: -(x**2) / 2, 30, INF, stats.truncnorm(30, INF)),
    "cliffs": (lambda x: -(x**100), -INF, INF, stats.gennorm(100)),
    "Gumbel": (lambda x: -x - jnp.exp(-x), -INF, INF, stats.gumbel_r()),
    "on the border": (lambda x: -2 * jnp.log(x), 1, INF, stats.pareto(1)),
}
REFUSED = {
    "two modes": (lambda x: jnp.logaddexp(-((x - 1.5) ** 2) / 2, -((x + 1.5) ** 2) / 2), -INF),
    "a small far mode": (lambda x: jnp.logaddexp(-(x**2) / 2, -((x - 50) ** 2) / 2 - 12), -INF),
    "heavy tails": (lambda x: -0.85 * jnp.log1p(x**2), -INF),
    "a pole": (lambda x: -0.5 * jnp.log(x) - x, 0),
    "a jump": (lambda x: jnp.where(x > 1, -1.0, 0.0) - x**2 / 2, -INF),
    "a gap": (lambda x: jnp.where(abs(x) > 1, -(x**2) / 2, -INF), -INF),
    "no logarithm": (lambda x: jnp.exp(-(x**2) / 2), -INF),
    "no mode": (lambda x: x, 0),
}
OTHERS = {
    "NaN or": lambda x: jnp.sqrt(x) - x**2,
    "zero wherever": lambda x: x - INF,
    "too coarse": lambda x: -((x - 1e7) ** 2) / 2,
}
DENSITIES = [x[0] for x in (*CONCAVE.values(), *REFUSED.values())] + list(OTHERS.values())


def any_density(x, index):
    """One program for all, so that it compiles once."""
    return jax.lax.switch(index, DENSITIES, x)


def posterior(t, rate):
    return 0.5 * jnp.log(t) - rate * t - t**2 / 2


def posterior_mean(rate):
    def moment(power):
        return integrate.quad(lambda t: t ** (power + 0.5) * np.exp(-rate * t - t * t / 2), 0, INF)

    return moment(1)[0] / moment(0)[0]


def check_draws(key, name):
    log_density, low, high, law = CONCAVE[name]
    args = (DENSITIES.index(log_density),)
    hat = mc.find_envelope(any_density, low, high, args=args)
    result = mc.rejection_sample(key, any_density, hat, N, args=args)
    assert result.ok
    assert result.acceptance_rate > 0.99
    assert result.evaluations < 0.01 * N
    assert_follows(result.samples, law.cdf)
    tails = np.geomspace(1e-12, 0.5, 2000)
    x = jnp.asarray(np.concatenate([law.ppf(tails), law.isf(tails)]))
    inside = (x > hat.support[0]) & (x < hat.support[1])
    exact = log_density(x)
    assert inside.mean() > 0.5
    assert np.all((exact <= hat.log_bound + hat.log_prob(x))[inside])
    assert np.all((hat.log_squeeze(x) <= exact)[inside])


@pytest.mark.parametrize("name", CONCAVE)
def test_the_hat_is_close_and_the_draws_are_exact(key, name):
    check_draws(key, name)


@pytest.mark.slow
def test_in_float64(key, x64):
    for name in CONCAVE:
        check_draws(key, name)


@pytest.mark.parametrize("name", REFUSED)
def test_a_density_that_is_not_concave_is_refused(name):
    log_density, low = REFUSED[name]
    with pytest.raises(ValueError, match=r"not concave enough.*mc\.from_density"):
        mc.find_envelope(any_density, low, args=(DENSITIES.index(log_density),))


@pytest.mark.parametrize("message", OTHERS)
def test_other_faults_are_named(message):
    with pytest.raises(ValueError, match=message):
        mc.find_envelope(any_density, args=(DENSITIES.index(OTHERS[message]),))


def test_limits_must_be_in_order():
    with pytest.raises(ValueError, match="`high` must be above `low`"):
        mc.find_envelope(jnp.negative, 2, 1)


def test_the_hat_is_a_law(key):
    hat = pickle.loads(pickle.dumps(mc.find_envelope(any_density, 0, args=(1,))))
    assert_follows(hat.sample(key, (N,)), lambda x: np.asarray(hat.cdf(x)))
    grid = np.linspace(1, 30, 200_001)
    mass = integrate.trapezoid(np.exp(np.asarray(hat.log_prob(grid), float)), grid)
    np.testing.assert_allclose(mass, hat.cdf(30.0) - hat.cdf(1.0), rtol=1e-5)
    tails = np.geomspace(1e-20, 0.5, 50)
    np.testing.assert_allclose(hat.sf(hat.isf(tails)), tails, rtol=1e-4)
    np.testing.assert_allclose(hat.log_bound, np.log(24), atol=3e-3)


def test_the_hat_of_another_density_is_reported(key):
    hat = mc.find_envelope(any_density, 0, args=(1,))
    with pytest.warns(mc.ReliabilityWarning, match="wrong law"):
        assert not mc.rejection_sample(key, any_density, hat, N, args=(2,)).ok


@pytest.mark.slow
def test_the_bound_and_the_squeeze_may_be_passed_by_hand(key):
    hat = mc.find_envelope(posterior, 0, args=(0.25,))

    def samples(**options):
        return mc.rejection_sample(key, posterior, hat, N, args=(0.25,), **options).samples

    own = samples()
    assert_mean(own, 0.950578)
    np.testing.assert_array_equal(
        own, samples(log_bound=hat.log_bound, log_squeeze=hat.log_squeeze)
    )
    assert_mean(samples(log_bound=hat.log_bound + 1), 0.950578)


@pytest.mark.slow
def test_many_hats_at_once_and_a_traced_refusal(key):
    def draws(key, power):
        def log_density(x):
            return power * jnp.log(x) - x

        hat = mc.find_envelope(log_density, 0)
        return hat, mc.rejection_sample(key, log_density, hat, 10_000)

    powers = jnp.array([0.0, 9.0, -0.5])
    hats, result = jax.jit(jax.vmap(draws))(jax.random.split(key, 3), powers)
    assert result.ok.tolist() == hats.ok.tolist() == [True, True, False]
    assert "from_density" in result.warnings[0]
    assert np.isnan(result.samples[2]).all()
    for power, samples in zip(powers[:2], result.samples, strict=False):
        assert_follows(samples, stats.gamma(power + 1).cdf)
    np.testing.assert_allclose(hats.cdf(3.0)[:2], stats.gamma([1, 10]).cdf(3), atol=2e-3)


@pytest.mark.slow
def test_gradients(key):
    def mean(key, rate, low=0.0):
        hat = mc.find_envelope(posterior, low, args=(rate,))
        return mc.rejection_sample(key, posterior, hat, 10_000, args=(rate,)).expect(lambda t: t)

    slope = (posterior_mean(0.2501) - posterior_mean(0.2499)) / 2e-4
    assert_estimates(mc.gradient(key, mean, 0.25), slope)
    with pytest.raises(TypeError, match="support moves"):
        jax.jit(jax.grad(lambda low: mean(key, 0.25, low).value)).trace(0.5)
