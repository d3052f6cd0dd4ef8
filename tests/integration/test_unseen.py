"""An error bar allows for what no draw has shown, and a warning says where the fault is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates

WIDE = pytest.mark.exhaustive


def for_keys(estimator, count=50):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(lambda: jax.lax.map(estimator, keys))()


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (lambda x: x > 0.999, {"n": 2**15, "method": "sobol"}),
        (lambda x: jax.nn.sigmoid(1e7 * (x - 0.999)), {"n": 2**15, "method": "lhs"}),
        pytest.param(lambda x: x > 0.999, {"rtol": 0.01, "method": "sobol"}, marks=WIDE),
    ],
)
def test_a_step_just_inside_a_stratum(step, options):
    found = for_keys(lambda key: mc.integrate(key, lambda x: x * step(x), 0, 1, **options))
    assert found.ok.all()
    assert_estimates(found, (1 - 0.999**2) / 2)


def test_a_control_that_no_early_draw_tells_from_the_function():
    def estimator(key):
        controls = (lambda u: u[0] > 3, 0.001349898)
        law = mc.Normal(jnp.zeros(2))
        return mc.expect(
            key, lambda u: u[0] > 3 + 0.01 * u[1] ** 2, law, controls=controls, rtol=4e-3
        )

    found = for_keys(estimator, 10)
    assert found.ok.all()
    assert_estimates(found, 0.00130749)


def test_pairs_and_arrays_that_agree_on_every_draw(key):
    paired = mc.expect(key, lambda z: z > 1e-4, mc.Normal(), 2**12, method="antithetic")
    assert paired.value == 0.5
    assert_estimates(paired, stats.norm.sf(1e-4))
    z = np.random.default_rng(0).standard_normal(2**12)
    for options in ({}, {"coefficients": 1.0}):
        found = mc.estimators.control_variates(z > 2, z > 2.001, stats.norm.sf(2.001), **options)
        assert_estimates(found, stats.norm.sf(2))


def test_a_smooth_function_keeps_its_small_error(key):
    def error(n):
        return mc.integrate(
            key, lambda x: jnp.exp(x.sum()), [0, 0], [1, 1], n, method="sobol"
        ).stderr

    assert error(2**20) <= error(2**18) < 1e-6
    assert (
        mc.expect(key, lambda z: 2 * z + 1, mc.Normal(), 256, controls=(lambda z: z, 0)).stderr
        < 1e-7
    )


def test_zero_hits_bound_a_probability(key):
    cells = np.arange(-8, 8)
    found = mc.expect(key, lambda z: jnp.floor(z) == cells, mc.Normal(), atol=1e-2)
    assert found.ok
    assert found.n < 10**5
    assert_estimates(found, np.diff(stats.norm.cdf(np.arange(-8, 9))))
    assert found.interval()[1][0] == pytest.approx(3 / found.n, rel=0.05)


def test_tuning_keeps_both_regions_of_an_event():
    def failed(x):
        return abs(x.sum()) / 20**0.5 > 5

    def family(parameters):
        return mc.Normal(parameters[0], jnp.exp(parameters[1]))

    law = mc.Normal(jnp.zeros(20))
    initial = (jnp.zeros(20), jnp.full(20, 0.7))
    for seed in range(2):
        loc, _ = mc.tune_proposal(jax.random.key(seed), failed, law, family, initial)
        assert abs(loc.mean()) < 0.3  # either region alone is at ±1.15


@pytest.mark.parametrize(
    ("words", "f", "options"),
    [
        (r"NaN or infinite.*`loss\[1\]`", lambda z: {"loss": jnp.log(jnp.array([9, 0]) + z)}, {}),
        (r"rare event.*`value\[1\]`", lambda z: z > jnp.array([0, 6]), {}),
        (r"looks infinite.*`b`", lambda z: {"a": z, "b": 1 / z}, {}),
        (r"reached its cap.*`value\[0\]`", lambda z: (z, z + 9), {"rtol": 0.01}),
        (r"known mean.*`controls\[1\]`", jnp.exp, {"controls": (lambda z: (z, z * z), (0, 2))}),
    ],
)
def test_a_warning_names_the_element(key, words, f, options):
    with pytest.warns(mc.ReliabilityWarning, match=words):
        mc.expect(key, f, mc.Normal(), 2**12, **options)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("4,096.*20,000", lambda key: mc.expect(
            key, jnp.sum, mc.Normal(jnp.zeros(20_000)), controls=(lambda z: z, 0)
        )),
        ("`resamples`.*1,000,000,000", lambda key: mc.estimators.bootstrap(
            key, jnp.mean, [1.0, 2.0], resamples=1e9
        )),
        ("`n`.*1,000,000,000", lambda key: mc.tune_proposal(
            key, jnp.exp, mc.Normal(), mc.Normal, 0.0, n=1e9
        )),
        ("parameters in `initial`.*100,000", lambda key: mc.tune_proposal(
            key, jnp.sum, mc.Normal(np.zeros(10**5)), mc.Normal, np.zeros(10**5)
        )),
    ],
)  # fmt: skip
def test_a_request_that_cannot_fit_is_refused(key, words, call):
    with pytest.raises(ValueError, match=words):
        call(key)


def test_a_misspelt_option_blames_the_function_called(key):
    with pytest.raises(
        TypeError, match=r"integrate\(\) got an unexpected keyword argument 'rtoll'"
    ):
        mc.integrate(key, jnp.sin, 0, 1, rtoll=0.1)
