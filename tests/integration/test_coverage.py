"""95% intervals cover in 93% to 98% of runs, and sound problems are seldom flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_mean

KEYS = 2000
WIDE = pytest.mark.exhaustive
EXACT = np.array([np.exp(0.125), stats.norm.sf(0.5 / np.sqrt(2)), 1 / np.sqrt(np.pi), np.exp(-1)])


def integrands(x):
    """Smooth, with a jump, with a kink, and oscillating."""
    total = x[0] + x[1]
    return jnp.stack([jnp.exp(x[0] / 2), total > 0.5, jnp.maximum(total, 0), jnp.cos(total)])


def repeated(estimator, key, repeats=KEYS):
    keys = jax.random.split(key, repeats)
    return jax.jit(lambda keys: jax.lax.map(estimator, keys, batch_size=20))(keys)


def assert_covers(estimates, exact):
    low, high = estimates.interval()
    rates = np.mean((low <= exact) & (exact <= high), axis=0)
    assert np.all((rates >= 0.93) & (rates <= 0.98)), rates
    assert np.mean(estimates.ok) >= 0.99, estimates.warnings


@pytest.mark.parametrize(
    "method", ["iid", "antithetic", "stratified", "sobol", pytest.param("lhs", marks=WIDE)]
)
def test_each_method(key, method):
    law = mc.Normal(jnp.zeros(2))
    estimates = repeated(lambda key: mc.expect(key, integrands, law, 2048, method=method), key)
    assert_covers(estimates, EXACT)
    assert_mean(estimates.value, EXACT)
    # The first integrand is monotone in one input, which every method exploits.
    gain = (np.exp(0.5) - np.exp(0.25)) / np.mean(estimates.variance[:, 0])
    least = {"iid": 0.98, "antithetic": 4, "stratified": 5, "lhs": 25, "sobol": 25}[method]
    assert gain > least


@pytest.mark.slow
def test_replicates_that_agree_exactly_still_give_an_error(key):
    edges = (300 + np.array([0.01, 0.03, 0.06, 0.1])) / 1024  # just inside a stratum

    def estimator(key):
        return mc.expect(key, lambda u: u < edges, mc.Uniform(), 2**15, method="sobol").interval()

    low, high = repeated(estimator, key, 300)
    assert np.mean((low <= edges) & (edges <= high), axis=0).min() >= 0.93


@pytest.mark.parametrize(
    ("method", "rtol"), [("iid", 2e-3), pytest.param("stratified", 1.5e-4, marks=WIDE)]
)
@pytest.mark.slow
def test_stopping_at_a_tolerance(key, method, rtol):
    def estimator(key):
        return mc.expect(key, lambda u: jnp.exp(u.prod()), law, rtol=rtol, method=method)

    law = mc.Uniform(jnp.zeros(2))
    estimates = repeated(estimator, key, 2000)
    assert_covers(estimates, 1.3179021514544)
    low, high = estimates.interval()
    assert np.all((high - low) / 2 <= 1.01 * rtol * estimates.value)
    assert np.median(estimates.n) > 2**14  # past the first chance to stop
    assert np.mean((high - low) / 2) > 0.3 * rtol * 1.318


@pytest.mark.parametrize(
    ("method", "normalized"),
    [
        ("lhs", False),
        pytest.param("antithetic", False, marks=WIDE),
        pytest.param("iid", True, marks=WIDE),
    ],
)
@pytest.mark.slow
def test_methods_combine_with_a_proposal_and_controls(key, method, normalized):
    dist = mc.Normal(jnp.zeros(2)) if normalized else lambda x: 7 - x @ x / 2
    options = {
        "proposal": mc.Normal(jnp.zeros(2), 1.3),
        "controls": (lambda x: (x, x.sum()), ([0, 0], 0)),  # the last is collinear
        "method": method,
    }
    estimates = repeated(lambda key: mc.expect(key, integrands, dist, 2048, **options), key)
    assert_covers(estimates, EXACT)


@pytest.mark.parametrize("chosen", [slice(-3, None), pytest.param(slice(-3), marks=WIDE)])
def test_each_reduction(key, chosen):
    def estimators(key):
        u = mc.random.uniform(key, (500,))
        reduce = mc.estimators
        x = jnp.exp(u)
        log_weights = jnp.log(0.5 + u)
        return [
            reduce.mean(x),
            reduce.importance(u, log_weights),
            reduce.importance(u, log_weights + 3, self_normalized=True, smooth=True),
            reduce.control_variates(x, u, 0.5),
            reduce.antithetic(x, jnp.exp(1 - u)),
            reduce.rao_blackwell(jnp.exp, u),
            reduce.ratio(x, 1 / (1 + u)),
            reduce.quantile(x, jnp.array([0.5, 0.9])),
            reduce.bootstrap(key, jnp.var, u[:200], resamples=100),
        ][chosen]

    mean = np.e - 1
    exact = [mean, 7 / 12, 7 / 12, mean, mean, mean, 2.478957, np.exp([0.5, 0.9]), 1 / 12]
    for estimates, value in zip(repeated(estimators, key), exact[chosen], strict=True):
        assert_covers(estimates, value)


@pytest.mark.parametrize("n", [1000, pytest.param(10**4, marks=WIDE)])
def test_false_alarms(n):
    generator = np.random.default_rng(0)
    repeats = min(2 * 10**6 // n + 100, 1000)
    z = generator.standard_normal((repeats, n), np.float32)
    exponential = generator.standard_exponential((repeats, n), np.float32)
    sound = {
        "normal": z,
        "square": z * z,
        "exponential": exponential,
        "lognormal": np.exp(z / 2),
        "call": np.maximum(np.exp(0.2 * z) - 1.2, 0),
        "event": 1.0 * (z > 1.8),
        "tail of shape 0.4": np.exp(0.4 * exponential),
    }
    judge = jax.jit(jax.vmap(lambda values: mc.estimators.mean(values).ok))
    rates = {name: 1 - float(np.mean(judge(x.astype("f4")))) for name, x in sound.items()}
    assert max(rates.values()) <= 0.03, rates
    assert np.mean(judge(np.exp(0.8 * exponential))) < 0.05  # and a real fault is seen
