"""The drivers and tables under JAX's transformations and its debugging settings."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, stats

import jaxmc as mc
from tests.helpers import compilations

SLOW = pytest.mark.slow
EXHAUSTIVE = pytest.mark.exhaustive
M = 0.7  # the parameter at which every derivative is taken


def bell(x, m):
    return -((x - m) ** 2) / 2


def falling(k, m):
    return -k / (1 + m)


def logistic(x, m):
    return jax.nn.sigmoid(x - m)


def waiting(u, m):
    return -m * jnp.log1p(-u)


def accepted(key, m):
    return mc.rejection_sample(key, bell, mc.Cauchy(), 256, log_bound=4.0, args=(m,))


def resampled(key, m):
    return mc.sir(key, bell, mc.Cauchy(), 256, args=(m,))


def scaled_indices(key, m):
    log_weights = lax.stop_gradient(jnp.stack([m, m * m]))
    return m * mc.resample(key, log_weights, 8).astype("float32").sum()


CALLS = {
    "sir": lambda key, m: resampled(key, m).expect(jnp.square).value,
    "rejection_sample": lambda key, m: accepted(key, m).expect(jnp.square).value,
    "find_bound": lambda key, m: mc.find_bound(bell, mc.Cauchy(), args=(m,)),
    "resample": scaled_indices,
    "from_density": lambda key, m: mc.from_density(bell, args=(m,)).sample(key),
    "from_cdf": lambda key, m: mc.from_cdf(logistic, args=(m,)).sample(key),
    "from_icdf": lambda key, m: mc.from_icdf(waiting, args=(m,)).sample(key),
    "from_pmf": lambda key, m: mc.from_pmf(falling, 0, 50, args=(m,)).mean,
    "from_grid": lambda key, m: mc.from_grid(np.arange(4.0), bell, args=(m,)).mean,
    "gamma": lambda key, m: mc.random.gamma(key, m),
}


def covariance_with_score(result):
    """d E[X²] = Cov(X², X - m), over the result's own draws."""
    x = np.asarray(result.samples, float)
    return np.cov(x**2, x, bias=True)[0, 1]


def variance(values, log_weights):
    return np.cov(values, aweights=np.exp(log_weights), bias=True)


def slope_of_bound():
    """That of the log ratio, at its peak."""
    peak = optimize.minimize_scalar(lambda x: -bell(x, M) - np.log1p(x**2), bounds=(M, 5)).x
    return peak - M


def slope_of_gamma_quantile(x):
    level = stats.gamma.cdf(float(x), M)
    return (stats.gamma.ppf(level, M + 1e-6) - stats.gamma.ppf(level, M - 1e-6)) / 2e-6


# The derivative of each call at M, found with no automatic differentiation.
SLOPES = {
    "sir": lambda key: covariance_with_score(resampled(key, M)),
    "rejection_sample": lambda key: covariance_with_score(accepted(key, M)),
    "find_bound": lambda key: slope_of_bound(),
    "resample": lambda key: CALLS["resample"](key, M) / M,
    "from_density": lambda key: 1,
    "from_cdf": lambda key: 1,
    "from_icdf": lambda key: CALLS["from_icdf"](key, M) / M,
    "from_pmf": lambda key: variance(np.arange(51), falling(np.arange(51), M)) / (1 + M) ** 2,
    "from_grid": lambda key: variance(np.arange(4), bell(np.arange(4), M)),
    "gamma": lambda key: slope_of_gamma_quantile(CALLS["gamma"](key, M)),
}

# Each turns a function of one number into another.
WRAPPERS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda m: jax.vmap(f)(jnp.stack([m, m])).mean(),
    "scan": lambda f: lambda m: lax.scan(lambda m, _: (m, f(m)), m, length=1)[1][0],
    "checkpoint": jax.checkpoint,
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
}


def assert_slope_is_right(key, name, order):
    """`order` names the wrappers, from the outermost."""
    function = functools.partial(CALLS[name], key)
    for wrapper in reversed(order.split()):
        function = WRAPPERS[wrapper](function)
    np.testing.assert_allclose(jax.jit(function)(M), SLOPES[name](key), rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "stage"),
    [
        ("rejection_sample", "jit"),
        ("sir", "scan"),
        pytest.param("resample", "jit", marks=SLOW),
        pytest.param("from_icdf", "checkpoint", marks=SLOW),
        pytest.param("from_density", "jit", marks=EXHAUSTIVE),
        pytest.param("from_cdf", "scan", marks=SLOW),
        pytest.param("from_pmf", "checkpoint", marks=EXHAUSTIVE),
        pytest.param("from_grid", "scan", marks=EXHAUSTIVE),
        pytest.param("find_bound", "checkpoint", marks=EXHAUSTIVE),
        pytest.param("gamma", "scan", marks=EXHAUSTIVE),
    ],
)
def test_a_staged_batch_can_be_differentiated(key, name, stage):
    assert_slope_is_right(key, name, f"grad {stage} vmap")


@SLOW
@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("sir", "jacfwd vmap checkpoint"),
        ("rejection_sample", "vmap grad checkpoint"),
        pytest.param("from_pmf", "scan vmap jacfwd", marks=EXHAUSTIVE),
    ],
)
def test_the_order_does_not_change_the_derivative(key, name, order):
    assert_slope_is_right(key, name, order)


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(),
        jax.debug_infs(),
        jax.transfer_guard("disallow"),
        jax.checking_leaks(),
    ):
        yield


@pytest.mark.parametrize(
    "name",
    [
        "rejection_sample",
        "from_density",
        "gamma",
        pytest.param("sir", marks=EXHAUSTIVE),
        pytest.param("resample", marks=EXHAUSTIVE),
        pytest.param("from_pmf", marks=EXHAUSTIVE),
    ],
)
def test_strict_settings(key, name):
    m = jnp.float32(M)
    with strictly():
        found = CALLS[name](key, m)
    np.testing.assert_allclose(found, CALLS[name](key, m), rtol=1e-5)


def test_a_repeated_call_compiles_nothing_and_is_never_stale(key):
    state = {"centre": np.zeros(1, np.float32)}

    def results():
        def log_density(x):
            return bell(x, state["centre"]).sum()

        law = mc.from_density(log_density)
        draws = mc.rejection_sample(key, log_density, mc.Cauchy(), 10**4, log_bound=6.0)
        return law, np.array([law.mean, draws.expect(lambda x: x).value])

    law, before = results()
    peak = law.log_prob(0.0)
    state["centre"] += 3
    with compilations() as seen:
        after = results()[1]
    assert not seen
    np.testing.assert_allclose([before, after], [[0, 0], [3, 3]], atol=0.045)
    assert law.log_prob(0.0) == peak
