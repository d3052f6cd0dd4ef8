import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within, compilations
from tests.particles.problems import assert_covers, normals, scaled_sum

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
FIVE_SIGMA = stats.norm.sf(5)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)], indirect=True)
def test_both_regions_of_failure_are_kept(key, dtype):
    estimate = mc.rare_event(key, lambda x: abs(scaled_sum(x)), normals(20), 5)
    assert_estimates(estimate, 5.733e-7)
    assert estimate.stderr < 0.07 * 5.733e-7
    assert estimate.value.dtype == dtype
    # 0.3^12 is the chance, and each level takes at least two evaluations of each particle.
    assert 24 * 2**15 < estimate.n < 1000 * 2**15


HIERARCHY = mc.Joint({"v": mc.InverseGamma(4, 4), "x": lambda v: mc.Normal(0, jnp.sqrt(v))})
EVENTS = {
    "100 dimensions": (scaled_sum, normals(100), 5, FIVE_SIGMA),
    "exponentials": (jnp.sum, mc.Exponential(np.ones(10)), 36, stats.gamma(10).sf(36)),
    "plateaus": (lambda x: jnp.floor(scaled_sum(x)), normals(4), 4.5, FIVE_SIGMA),
    "coins": (jnp.sum, mc.Bernoulli(np.full(30, 0.2)), 19, stats.binom(30, 0.2).sf(19)),
    "flat at first": (lambda x: jnp.maximum(x, 2), mc.Normal(), 5, FIVE_SIGMA),
    "flat at last": (lambda x: jnp.minimum(x, 5), mc.Normal(), 4.999, stats.norm.sf(4.999)),
    "heavy tails": (jnp.max, mc.Pareto(np.ones(5), 2), 5000, 5 / 5000**2),
    "a hierarchy": (lambda p: p["x"], HIERARCHY, 15, stats.t(8).sf(15)),
    "certain": (lambda x: 0 * x, mc.Normal(), -1, 1),
    "foreign": (jnp.sum, numpyro.distributions.Gamma(np.ones(3)), 22, stats.gamma(3).sf(22)),
}
IN_CI = ("exponentials", "plateaus", "foreign")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=slow if x in IN_CI else exhaustive) for x in EVENTS]
)
def test_an_event_with_the_defaults(key, name):
    *event, exact = EVENTS[name]
    estimate = mc.rare_event(key, *event)
    assert_estimates(estimate, exact)
    assert estimate.stderr <= 0.1 * exact


@slow
def test_intervals_cover():
    def run(key):
        return mc.rare_event(key, lambda x: abs(scaled_sum(x)), normals(2), 4, 4096)

    found = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0), 300))
    assert_covers(*found.interval(), 2 * stats.norm.sf(4), found.ok)
    assert_within(found.value.mean(), 2 * stats.norm.sf(4), found.value.std() / 300**0.5)


@slow
def test_a_tolerance_is_met_or_the_cap_is_reported(key):
    def run(rtol):
        return mc.rare_event(key, lambda x: x, mc.Normal(), 4, 2**19, rtol=rtol)

    loose, tight = run(0.2), run(0.03)
    assert_estimates(tight, stats.norm.sf(4))
    assert tight.interval()[1] - tight.value <= 0.03 * tight.value
    assert tight.n > 2 * loose.n
    with pytest.warns(mc.ReliabilityWarning, match="reached its cap"):
        capped = run(1e-3)
    assert_estimates(capped, stats.norm.sf(4))


@slow
def test_too_few_particles_for_a_far_event_are_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="disagree"):
        assert not mc.rare_event(key, lambda x: x, mc.Normal(), 11, 512).ok


def test_new_data_compiles_nothing_and_faults_in_it_are_flagged(key):
    def run(threshold, step=1e-6, top=np.inf, nan_above=np.inf):
        def f(x, step, top, nan_above):
            return jnp.where(x > nan_above, np.nan, jnp.minimum(jnp.floor(x / step) * step, top))

        return mc.rare_event(key, f, mc.Normal(), threshold, 4096, args=(step, top, nan_above))

    assert_estimates(run(3.0), stats.norm.sf(3))
    with compilations() as seen:
        run(2.0, top=9.0)
    assert not seen
    for threshold, fault, message in [
        (5.0, {"top": 4.0}, "stopped rising at 4[.]"),
        (5.0, {"step": 6.0}, "not reached"),
        (20.0, {}, "not reached"),
        (3.0, {"nan_above": 3.5}, "was NaN at"),
        (3.0, {"top": np.nan}, "NaN at every draw"),
    ]:
        with pytest.warns(mc.ReliabilityWarning, match=message):
            assert not run(threshold, **fault).ok


@slow
def test_the_gradient_in_the_law_and_invalid_traced_arguments(key):
    def chance(key, scale, threshold):
        estimate = mc.rare_event(key, scaled_sum, mc.Normal(np.zeros(2), scale), threshold, 4096)
        return estimate.value, estimate

    scales, thresholds = np.ones(34), np.full(34, 3.5)
    scales[0], thresholds[1] = -1, np.nan
    both = jax.jit(jax.vmap(jax.grad(chance, 1, has_aux=True)))
    slopes, found = both(jax.random.split(key, 34), scales, thresholds)
    assert np.isnan([slopes[:2], found.value[:2]]).all()
    assert found.ok.tolist() == [False] * 2 + [True] * 32
    exact = 3.5 * stats.norm.pdf(3.5)
    assert_within(slopes[2:].mean(), exact, slopes[2:].std(ddof=1) / 32**0.5)
    assert slopes[2:].std() < 0.2 * exact


@pytest.mark.parametrize(
    "event",
    [
        lambda t: (jnp.sum, mc.Normal(), t),
        pytest.param(lambda t: (lambda x: x - t, mc.Normal(), 3), marks=slow),
        pytest.param(lambda t: (jnp.sum, mc.Uniform(0, t), 0.99), marks=slow),
        pytest.param(
            lambda t: (
                jnp.sum,
                mc.Transformed(mc.Uniform(), lambda x: t * x, lambda y: y / t),
                0.9,
            ),
            marks=slow,
        ),
    ],
)
def test_a_gradient_that_would_be_wrong_raises(key, event):
    with pytest.raises(TypeError, match="`rare_event` has no derivative"):
        jax.eval_shape(jax.grad(lambda t: mc.rare_event(key, *event(t)).value), 1.0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": lambda x: x > 5}, TypeError, "got a boolean"),
        ({"dist": normals(2)}, ValueError, "one number"),
        ({"dist": jnp.sum}, TypeError, "`dist` must be a distribution"),
        ({"dist": numpyro.distributions.Poisson(3)}, TypeError, "must be continuous"),
        ({"threshold": np.nan}, ValueError, "`threshold` must be finite"),
        ({"threshold": [4, 5]}, ValueError, "`threshold` must be one number"),
        ({"rtol": 0}, ValueError, "`rtol` must be positive"),
        ({"n": 10}, ValueError, "at least 64"),
    ],
)
def test_bad_arguments(key, change, error, message):
    with pytest.raises(error, match=message):
        mc.rare_event(key, **{"f": lambda x: x, "dist": mc.Normal(), "threshold": 5} | change)
