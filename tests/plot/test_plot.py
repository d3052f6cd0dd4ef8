"""Each picture holds the numbers that it claims to show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import jaxmc as mc
from tests.helpers import assert_within


@pytest.fixture
def ax():
    return Figure().subplots()


def test_histogram_of_heavy_tails_has_the_heights_of_the_density(key, ax):
    law = mc.Cauchy(0, 1)
    n = 100_000
    assert mc.plot.histogram(law.sample(key, (n,)), law, ax=ax) is ax
    heights, edges, _ = ax.patches[0].get_data()
    shares = np.diff(stats.cauchy.cdf(edges))
    assert edges[-1] < 20
    assert_within(heights * np.diff(edges), shares, np.sqrt(shares / n))
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, stats.cauchy.pdf(x), rtol=1e-5)


def test_histogram_of_counts_has_a_bar_for_each(ax):
    mc.plot.histogram([0, 1, 1, 3], mc.Poisson(1.0), ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(edges, np.arange(5) - 0.5)
    np.testing.assert_allclose(heights, [0.25, 0.5, 0, 0.25])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), stats.poisson.pmf(range(4), 1), rtol=1e-5)


def test_envelope_accepts_the_points_under_the_target(key, ax):
    n = 20_000
    rate = 0.760173
    half_normal = mc.HalfNormal().log_prob
    assert mc.plot.envelope(key, half_normal, mc.Exponential(), n, ax=ax) is ax
    accepted, rejected = (points.get_offsets() for points in ax.collections)
    assert np.all(accepted[:, 1] < stats.halfnorm.pdf(accepted[:, 0]) + 1e-6)
    assert np.all(rejected[:, 1] > stats.halfnorm.pdf(rejected[:, 0]) - 1e-6)
    assert_within(len(accepted) / n, rate, np.sqrt(rate * (1 - rate) / n))


def test_running_mean_ends_at_the_mean_and_its_interval(ax):
    values = np.random.default_rng(0).normal(1e4, 1, 5000)
    assert mc.plot.running_mean(values, exact=1e4, ax=ax) is ax
    counts, means = ax.lines[0].get_data()
    np.testing.assert_allclose(means, [values[: int(n)].mean() for n in counts], atol=1e-3)
    band = ax.collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == 5000, 1])
    np.testing.assert_allclose(width, 2 * 1.959964 * stats.sem(values), rtol=1e-3)


def test_trace_keeps_a_stray_chain(ax):
    draws = np.random.default_rng(0).normal(size=(100, 50))
    draws[37] += 100
    assert mc.plot.trace(draws, ax=ax) is ax
    assert max(line.get_ydata().mean() for line in ax.lines) > 90


def test_autocorrelation_of_an_autoregression_decays_geometrically(ax):
    draws = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(8, 20_000)))
    assert mc.plot.autocorrelation(draws, max_lag=5, ax=ax) is ax
    assert_within(ax.lines[0].get_ydata(), 0.5 ** np.arange(6), np.sqrt(5 / 3 / draws.size))


def test_lag_pairs_each_value_with_a_later_one(ax):
    assert mc.plot.lag([1, 13, 41, 21], 2, ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), [[1, 41], [13, 21]])


def test_lattice_of_aligned_spins_keeps_its_colour_scale(ax):
    assert mc.plot.lattice(np.ones((3, 4)), ax=ax) is ax
    assert ax.images[0].get_clim() == (-1, 1)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: mc.plot.trace({"mu": np.ones((2, 9))}, ax=ax), "Choose one of"),
        (lambda ax: mc.plot.trace(np.ones((2, 9, 3)), ax=ax), "one element at a time"),
        (lambda ax: mc.plot.histogram([1.0, np.nan], ax=ax), "must be finite"),
        (lambda ax: mc.plot.lag([1.0, 2.0], 2, ax=ax), "`lag`"),
        (lambda ax: mc.plot.running_mean([1.0, 2.0], level=95, ax=ax), "`level`"),
        (lambda ax: jax.jit(lambda x: mc.plot.lag(x, ax=ax))(jnp.ones(3)), "traced"),
    ],
)
def test_bad_input_is_named(draw, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(ax)


@pytest.mark.slow
def test_envelope_shows_a_hat_above_the_target_and_a_squeeze_below(key, ax):
    def log_density(x, shape):
        return (shape - 1) * jnp.log(x) - x

    hat = mc.find_envelope(log_density, 0, args=(5,))
    mc.plot.envelope(key, log_density, hat, args=(5,), ax=ax)
    assert [line.get_label() for line in ax.lines] == ["target", "envelope", "squeeze"]
    (x, target), (_, ceiling), (_, floor) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(target, 24 * stats.gamma(5).pdf(x), rtol=1e-4)
    assert np.all((floor <= target) & (target <= ceiling))
    assert floor.sum() > 0.99 * ceiling.sum()
