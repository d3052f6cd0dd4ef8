"""The reductions against NumPy, SciPy and ArviZ, at extreme scales and on bad input."""

import warnings

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.estimators import build_estimate, format_estimate

N = 4000
Z = np.random.default_rng(0).standard_normal((3, N)).astype("f4")


def self_normalized(log_weights, **options):
    return mc.estimators.importance(Z[0], log_weights, self_normalized=True, **options)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e4, 1), (0, 1e-30), (1e37, 1e35), (0.1, 0)])
def test_moments_at_any_scale(shift, scale):
    x = np.float32(shift) + np.float32(scale) * Z[0]
    estimate = mc.estimators.mean(x)
    exact = x.astype(float)
    assert estimate.value == pytest.approx(exact.mean(), rel=2e-7, abs=1e-7 * scale)
    assert estimate.stderr == pytest.approx(exact.std(ddof=1) / np.sqrt(N), rel=1e-5, abs=0)


def test_each_output_has_its_own_scale_and_float64_is_kept(x64):
    x = Z.T.astype(float) * [1e-200, 1, 1e200]
    estimate = mc.estimators.mean(x)
    np.testing.assert_allclose(estimate.value, x.mean(0), rtol=1e-12)
    np.testing.assert_allclose(estimate.stderr / np.array([1e-200, 1, 1e200]), stats.sem(Z.T), 1e-6)


def test_controls_match_least_squares_and_may_be_collinear():
    y = np.exp(Z[0] / 2) + Z[1]
    design = np.column_stack([np.ones(N), Z[0], Z[1]]).astype(float)
    fitted, (squares,), *_ = np.linalg.lstsq(design, y)
    stderr = np.sqrt(squares / (N - 3) * np.linalg.inv(design.T @ design)[0, 0])
    controls = np.column_stack([Z[0], 2 * Z[0], Z[1], Z[0] - Z[1], np.ones(N, "f4")])
    estimate = mc.estimators.control_variates(y, controls, [0, 0, 0, 0, 1])
    assert (estimate.value, estimate.stderr) == pytest.approx((fitted[0], stderr), rel=1e-5)
    with pytest.warns(mc.ReliabilityWarning, match="from its known mean"):
        mc.estimators.control_variates(y, controls, [1, 2, 0, 1, 1])


def test_weights_stay_in_logs():
    log_weights = Z[1] / 2 - 1000
    weights = special.softmax(log_weights.astype(float))
    estimate = self_normalized(log_weights)
    value = weights @ Z[0]
    assert estimate.value == pytest.approx(value, abs=1e-5)
    assert estimate.stderr == pytest.approx(np.linalg.norm(weights * (Z[0] - value)), rel=1e-3)
    assert estimate.ess == pytest.approx(1 / np.sum(weights**2), rel=1e-4)
    assert estimate.log_normalizer == pytest.approx(special.logsumexp(log_weights) - np.log(N))


def arviz_smoothed(log_weights):
    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it takes log likelihoods


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
@pytest.mark.parametrize("spread", [0.5, 1.5, 4])
def test_pareto_k_and_smoothing_match_arviz(spread):
    logs, k = arviz_smoothed(spread * Z[1].astype(float))
    estimate = self_normalized(spread * Z[1], smooth=True)
    assert estimate.pareto_k == pytest.approx(k, abs=2e-3)
    assert estimate.value == pytest.approx(np.exp(logs) @ Z[0], abs=2e-4)


def test_wild_weights_are_flagged_and_equal_ones_are_not():
    with pytest.warns(mc.ReliabilityWarning, match="A few weights dominate"):
        assert 0.7 < self_normalized(100 * Z[1]).pareto_k < np.inf
    equal = self_normalized(np.full(N, 3, "f4"))
    assert (equal.ok, equal.pareto_k, equal.ess) == (True, 0, pytest.approx(N))


def spoiled(value, rest=Z[0]):
    return np.where(np.arange(N) == 7, np.float32(value), rest)


@pytest.mark.parametrize(
    ("words", "estimator"),
    [
        ("NaN or infinite", lambda: mc.estimators.mean(spoiled(np.nan))),
        ("NaN or infinite", lambda: mc.estimators.mean(spoiled(np.inf))),
        ("Only 0 draws hit", lambda: mc.estimators.mean(0 * Z[0])),
        ("Only 1 draws hit", lambda: mc.estimators.mean(spoiled(1, 0 * Z[0]))),
        ("A few terms dominate", lambda: mc.estimators.mean(spoiled(1e4))),
        ("variance looks infinite", lambda: mc.estimators.mean(Z[0] / Z[1])),
        ("weights are all zero", lambda: self_normalized(Z[1] - np.inf)),
        ("NaN or infinite", lambda: self_normalized(spoiled(np.nan))),
        ("cannot resolve", lambda: self_normalized(Z[1] - 1e8)),
        ("standard errors from zero", lambda: mc.estimators.ratio(Z[0], Z[1])),
        ("beyond the quantile", lambda: mc.estimators.quantile(Z[0], [0.5, 0.9999])),
        ("NaN or infinite", lambda: mc.estimators.quantile(spoiled(np.nan), [0.1, 0.5])),
        ("same value", lambda: mc.estimators.bootstrap(jax.random.key(0), jnp.max, Z[0, :50])),
    ],
)
def test_each_fault_gives_one_warning(words, estimator):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = estimator()
    (warning,) = [x for x in caught if x.category is mc.ReliabilityWarning]
    assert words in str(warning.message)
    assert not estimate.ok
    assert "not ok" in str(estimate)


def test_a_zero_weight_hides_an_undefined_value():
    estimate = mc.estimators.importance(spoiled(np.nan), spoiled(-np.inf, 0), self_normalized=True)
    assert estimate.value == pytest.approx(np.delete(Z[0], 7).mean(), abs=1e-6)


def test_quantiles_are_numpys():
    estimate = mc.estimators.quantile(Z[0], [0.025, 0.7])
    np.testing.assert_allclose(estimate.value, np.quantile(Z[0], [0.025, 0.7]), rtol=1e-5)


def test_reductions_are_differentiable():
    def both(scale):
        estimate = mc.estimators.mean(scale * Z[0])
        return jnp.stack([estimate.value, estimate.stderr])

    expected = [Z[0].mean(), stats.sem(Z[0])]
    np.testing.assert_allclose(jax.jit(jax.jacrev(both))(2.0), expected, rtol=1e-4)


def test_intervals_are_students():
    freedom = np.array([1, 2, 3, 4, 7, 10.67, 31, 1000, 1e9, np.inf])
    estimate = build_estimate(jnp.zeros(10), jnp.ones(10), 5, freedom=freedom)
    for level in (0.5, 0.95, 0.999):
        expected = stats.t.isf((1 - level) / 2, freedom)
        np.testing.assert_allclose(estimate.interval(level)[1], expected, rtol=2e-4)
    with pytest.raises(ValueError, match="`level` must be above 0 and below 1; got 95"):
        estimate.interval(95)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (10.450584, 0.0143, "10.451 ± 0.014"),
        (-0.0003, 0.0996, "0.00 ± 0.10"),
        (9.865876e-10, 2.5e-12, "(9.866 ± 0.025)e-10"),
        (123456.0, 2345.0, "(1.235 ± 0.023)e+05"),
        (0.1, 0.0, "0.1 ± 0"),
    ],
)
def test_digits_follow_the_error(value, stderr, text):
    assert format_estimate(np.float32(value), np.float32(stderr)) == text


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("`values` must have the same number", lambda: mc.estimators.mean([])),
        ("`values` must have the same number", lambda: mc.estimators.mean((Z[0], Z[0, :5]))),
        ("`log_weights` must hold one number", lambda: mc.estimators.importance(Z[0], Z.T)),
        ("`control_means` must match", lambda: mc.estimators.control_variates(Z[0], Z.T, [0, 0])),
        ("`mirrored` must be shaped", lambda: mc.estimators.antithetic(Z[0], Z.T)),
        ("`denominators` must be one number", lambda: mc.estimators.ratio(Z[0], Z.T)),
        ("`q` must be above 0", lambda: mc.estimators.quantile(Z[0], 50)),
    ],
)
def test_bad_input(words, call):
    with pytest.raises(ValueError, match=words):
        call()
