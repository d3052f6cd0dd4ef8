"""`proposal="adaptive"`, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._core.bits import Uniforms
from jaxmc.integration.adaptive._map import VegasMap
from tests.helpers import assert_estimates, assert_within, interrupted

N = 2**16


def peaks(x, centres, widths, masses, level=0.0):
    """Normal densities on the diagonal, above a constant."""
    z = (x - centres[:, None]) / widths[:, None]
    logs = -(z**2).sum(-1) / 2 - len(x) * jnp.log(widths * math.sqrt(2 * math.pi))
    return level + jnp.sum(masses * jnp.exp(logs))


def over_cube(key, dimension, *shape, n=N, method="sobol", proposal="adaptive"):
    """The estimate for `peaks` of this shape, and the exact integral."""
    centres, widths, masses, level = args = tuple(np.array(x, float) for x in shape)
    inside = stats.norm.cdf((1 - centres) / widths) - stats.norm.cdf(-centres / widths)
    low = np.zeros(dimension)
    high = np.ones(dimension)
    estimate = mc.integrate(key, peaks, low, high, n, args=args, proposal=proposal, method=method)
    return estimate, level + np.sum(masses * inside**dimension)


ONE = (0.3, 0.7), (0.03, 0.03), (1, 0), 0
TWO = (1 / 3, 2 / 3), (0.07, 0.07), (0.5, 0.5), 0
UNEQUAL = (0.25, 0.75), (0.05, 0.05), (0.95, 0.05), 0
FLAT = (0.5, 0.5), (1, 1), (0, 0), 1


def tail(key, threshold=5.0, n=N, **options):
    def is_beyond(z):
        return z.sum() / math.sqrt(3) > threshold

    return mc.expect(key, is_beyond, mc.Normal(jnp.zeros(3)), n, proposal="adaptive", **options)


@pytest.mark.parametrize(("shape", "error"), [(ONE, 1e-3), (TWO, 1e-2), (UNEQUAL, 1e-2)])
def test_peaks(key, shape, error):
    estimate, exact = over_cube(key, 4, *shape)
    assert_estimates(estimate, exact)
    assert estimate.stderr < error
    assert estimate.n == N


def test_a_constant_stays_exact(key):
    estimate, _ = over_cube(key, 4, *FLAT)
    np.testing.assert_allclose(estimate.value, 1, atol=1e-6)
    assert estimate.stderr < 1e-6


def test_a_rare_event_under_a_law(key):
    estimate = tail(key, 3.5)
    assert_estimates(estimate, stats.norm.sf(3.5))
    assert estimate.stderr < 0.03 * estimate.value


def test_a_map_keeps_the_measure_and_some_weight_everywhere(dtype):
    """Also when it has closed in on an end of an axis, or on the middle, where the signs change."""
    vegas = VegasMap.identity(3, 64, dtype)
    refine = jax.jit(VegasMap.refine)
    for _ in range(8):
        masses = np.full((3, 64), 1e-9, dtype)
        middle = jax.jit(VegasMap.bin_of_image)(vegas, np.full((1, 3), 0.5, dtype))[0, 1]
        masses[0, 0] = masses[1, middle] = masses[2, -1] = 1
        vegas = refine(vegas, masses)
    widths = np.asarray(vegas.widths, float)
    np.testing.assert_allclose(widths.sum(1), 1, atol=4 * np.finfo(dtype).eps)
    assert max(widths[0, 0], widths[2, -1]) < 1e-10
    assert widths[1].min() < 1e-6
    assert widths.max() <= 1
    u = np.tile((np.arange(64, dtype=dtype)[:, None] + 0.5) / 64, 3)
    images = jax.jit(VegasMap.image)(vegas, Uniforms(u, 1 - u).signed())
    lower, upper = Uniforms.from_signed(images)
    np.testing.assert_allclose(lower[:, 0], (widths.cumsum(1) - widths / 2)[0], 1e-5)
    np.testing.assert_allclose(upper[:, 2], (widths[2, ::-1].cumsum()[::-1] - widths[2] / 2), 1e-5)
    np.testing.assert_array_equal(
        jax.jit(VegasMap.bin_of_image)(vegas, images)[:, 2], np.arange(64)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: tail(key, n=500), "`n` must be at least 1,024"),
        (lambda key: mc.integrate(key, jnp.sin, 0, 1, proposal="vegas"), 'or "adaptive"; got'),
        (lambda key: mc.expect(key, jnp.sin, jnp.cos, proposal="adaptive"), "be a distribution"),
        (lambda key: mc.tally(key, jnp.sin, mc.Normal(), proposal="adaptive"), "mc.expect"),
        (lambda key: mc.simulate(key, jax.random.normal, proposal="adaptive"), "on the noise"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)


def test_another_library_s_law_is_refused(key):
    numpyro = pytest.importorskip("numpyro")
    with pytest.raises(ValueError, match="function of uniforms"):
        mc.expect(key, jnp.sin, numpyro.distributions.Normal(), proposal="adaptive")


# An interval from replicates is wide on purpose, and covers about 96.5% of the time. It takes more
# runs to tell that from 98%.
@pytest.mark.parametrize(
    ("method", "repeats"),
    [
        pytest.param("iid", 400, marks=pytest.mark.slow),
        pytest.param("stratified", 1600, marks=pytest.mark.exhaustive),
    ],
)
def test_intervals_cover(key, method, repeats):
    keys = jax.random.split(key, repeats)

    @jax.jit
    def runs(*shape):
        def run(key):
            options = {"args": shape, "proposal": "adaptive", "method": method}
            return mc.integrate(key, peaks, jnp.zeros(3), jnp.ones(3), 2**14, **options)

        return jax.lax.map(run, keys)

    for shape in (ONE, TWO, UNEQUAL):
        centres, widths, masses, _ = shape = [np.array(x, float) for x in shape]
        inside = stats.norm.cdf((1 - centres) / widths) - stats.norm.cdf(-centres / widths)
        estimates = runs(*shape)
        exact = np.sum(masses * inside**3)
        (low, high) = estimates.interval()
        ok = np.asarray(estimates.ok)
        assert ok.mean() > 0.9
        assert 0.9 <= np.mean(((low <= exact) & (exact <= high))[ok]) <= 0.98
        values = np.asarray(estimates.value, float)
        assert_within(values.mean(), exact, values.std() / math.sqrt(len(keys)))


@pytest.mark.slow
def test_a_peak_that_was_seen_is_kept_or_reported(key):
    """Two far peaks in ten dimensions are more than a separable map can serve."""
    shape = [np.array(x) for x in TWO[:3]]

    def run(key):
        return mc.integrate(
            key, peaks, jnp.zeros(10), jnp.ones(10), 2**17, args=tuple(shape), proposal="adaptive"
        )

    estimates = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, 20))
    ok = np.asarray(estimates.ok)
    assert_within(estimates.value[ok], 1, estimates.stderr[ok])


@pytest.mark.slow
def test_infinite_limits_a_pole_and_a_far_tail_in_float64(key, x64):
    def f(x):
        return jnp.exp(-((x[0] - 40) ** 2) - x[1]) / jnp.sqrt(x[1])

    estimate = mc.integrate(key, f, [-np.inf, 0], np.inf, N, proposal="adaptive", method="lhs")
    assert estimate.value.dtype == np.float64
    assert_estimates(estimate, math.pi)
    assert estimate.stderr < 5e-3


@pytest.mark.slow
def test_a_tolerance_with_controls_several_outputs_and_a_joint_law(key):
    law = mc.Joint({"count": mc.Poisson(2.0), "z": mc.Normal()})

    def f(x):
        return {"growth": jnp.exp(4 * x["z"]), "many": (x["count"] > 8) * 1e-6}

    control = (lambda x: jnp.exp(3.9 * x["z"]), math.exp(3.9**2 / 2))
    estimate = mc.expect(
        key, f, law, proposal="adaptive", controls=control, rtol=0.01, method="antithetic"
    )
    assert_within(estimate.value["growth"], math.exp(8), estimate.stderr["growth"])
    assert_within(estimate.value["many"], 1e-6 * stats.poisson(2).sf(8), estimate.stderr["many"])
    assert estimate.n < 10**6


@pytest.mark.slow
def test_a_pathwise_gradient_in_a_limit_and_in_the_integrand(key):
    def area(key, parameters):
        width, high = parameters

        def f(x):
            return jnp.exp(-(((x - 0.5) / width) ** 2) / 2)

        return mc.integrate(key, f, 0, high, 2**12, proposal="adaptive")

    width = 0.01
    z = 1.0
    exact = math.sqrt(2 * math.pi) * np.array(
        [stats.norm.cdf(z) - z * stats.norm.pdf(z), stats.norm.pdf(z)]
    )
    assert_estimates(mc.gradient(key, area, jnp.array([width, 0.5 + z * width])), exact)


@pytest.mark.slow
def test_a_score_gradient_under_vmap(key):
    @jax.jit
    def chance(loc, key):
        return mc.expect(key, lambda x: x > 3, mc.Normal(loc), 2**14, proposal="adaptive").value

    slopes = jax.vmap(jax.grad(chance), (None, 0))(0.0, jax.random.split(key, 32))
    assert_within(slopes.mean(), stats.norm.pdf(3), slopes.std() / math.sqrt(32))
    assert slopes.std() < 0.02 * stats.norm.pdf(3)


@pytest.mark.slow
def test_a_nan_met_while_learning_is_reported(key):
    with pytest.warns(mc.ReliabilityWarning, match="NaN or infinite"):
        over_cube(key, 4, ONE[0], ONE[1], (1, np.nan), 0)


@pytest.mark.slow
def test_an_interrupted_run_resumes(key, tmp_path):
    whole = tail(key, 3.0, 2**19)
    with interrupted():
        tail(key, 3.0, 2**19, checkpoint=tmp_path)
    resumed = tail(key, 3.0, 2**19, checkpoint=tmp_path)
    assert (resumed.value, resumed.stderr, resumed.n) == (whole.value, whole.stderr, whole.n)
    with pytest.raises(ValueError, match="`proposal` was 'adaptive'"):
        mc.expect(key, jnp.sum, mc.Normal(jnp.zeros(3)), 2**19, checkpoint=tmp_path)
