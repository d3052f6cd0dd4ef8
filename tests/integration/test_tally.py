"""Quantiles, shortfalls and histograms against NumPy on the same draws, and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates, interrupted, scratch_bytes

WIDE = pytest.mark.exhaustive
LEVELS = np.array([0.01, 0.5, 0.95, 0.99])


def same(x):
    return x


def normal_shortfall(q):
    return stats.norm.pdf(stats.norm.ppf(q)) / (1 - q)


def test_any_scale_and_shape_against_numpy_on_the_same_draws(key, dtype):
    def outputs(z):
        return {
            "plain": z,
            "far": 1e6 + z if dtype == np.float32 else 1e12 + z,
            "scales": jnp.stack([1e-30 * z, -1e30 * z]),
            "wide": jnp.exp(8 * z),
            "capped": jnp.clip(z, -0.3, 2.1),
            "count": jnp.floor(3 * z).astype(int),
        }

    n = 300_001
    found = mc.tally(key, outputs, mc.Normal(), n).quantile(LEVELS)
    draws = jax.vmap(outputs)(mc.Normal().sample(key, n))
    assert found.n == n
    for name, x in draws.items():
        exact = np.quantile(np.asarray(x, float), LEVELS, axis=0, method="inverted_cdf")
        # The bins cost little of the error. At an atom that shares its bin, they are all of it.
        share = np.array([2, 0.25, 0.25, 2]) if name == "capped" else 0.25
        assert np.all(abs(found.value[name] - exact) <= share * found.stderr[name]), name
    assert found.stderr["capped"][np.array([0, 3])].max() < 1e-4
    assert found.value["count"].tolist() == [-7, -1, 4, 6]
    usual = np.sqrt(LEVELS * (1 - LEVELS) / n) / stats.norm.pdf(stats.norm.ppf(LEVELS))
    np.testing.assert_allclose(found.stderr["plain"], usual, rtol=0.2)


@pytest.mark.parametrize("edges", [np.arange(-6, 7) / 2, [-np.inf, -1, 0, 0.5, 3]])
def test_the_histogram_is_numpys(key, edges):
    def rounded(z):
        return jnp.round(4 * z) / 4  # so that many values lie on an edge

    found = mc.tally(key, rounded, mc.Normal(), 10_000, edges=np.float32(edges)).histogram
    counts = np.histogram(rounded(mc.Normal().sample(key, 10_000)), edges)[0]
    np.testing.assert_allclose(found.value * 10_000, counts, atol=1e-3)


SETUPS = {
    "iid": {},
    "sobol": {"method": "sobol"},
    "antithetic": {"method": "antithetic"},
    "lhs and a proposal": {"method": "lhs", "proposal": mc.Normal(0.5, 1.5)},
    "stratified": {"method": "stratified"},
    "log density": {"proposal": mc.Normal(0.5, 1.5), "dist": lambda z: 300 - z * z / 2},
}


# One case for each formula of the error: plain, self-normalised, and from groups.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("iid", marks=pytest.mark.slow),
        pytest.param("log density", marks=WIDE),
        pytest.param("lhs and a proposal", marks=WIDE),
    ],
)
def test_intervals_cover(key, monkeypatch, name):
    # The fewest bins, which are the quickest.
    monkeypatch.setattr("jaxmc.integration._tallying._BINS_PER_OUTPUT", 2**13)
    edges = np.array([0.5, 1, 1.1, 2, 2.5])
    options = {"dist": mc.Normal()} | SETUPS[name]

    def intervals(key):
        found = mc.tally(key, lambda z: (z, jnp.exp(z / 2)), n=8192, edges=edges, **options)
        estimates = found.quantile(LEVELS), found.shortfall(LEVELS), found.histogram
        return [(x.interval(), x.ok) for x in estimates]

    z = stats.norm.ppf(LEVELS)
    log_edges = 2 * np.log(edges)
    exact = [
        (z, np.exp(z / 2)),
        (normal_shortfall(LEVELS), np.exp(1 / 8) * stats.norm.sf(z - 0.5) / (1 - LEVELS)),
        (np.diff(stats.norm.cdf(edges)), np.diff(stats.norm.cdf(log_edges))),
    ]
    found = jax.jit(lambda keys: jax.lax.map(intervals, keys))(jax.random.split(key, 1500))
    for ((low, high), ok), answer in zip(found, exact, strict=True):
        rates = np.mean(
            (np.array(low) <= np.array(answer)[:, None]) & (np.array(answer)[:, None] <= high), 1
        )
        assert rates.min() >= 0.93
        assert np.median(rates) <= (0.98 if "method" not in options else 1)
        assert ok.mean() >= 0.99


@pytest.mark.parametrize(
    "name",
    [
        "antithetic",
        "log density",
        pytest.param("lhs and a proposal", marks=pytest.mark.slow),
        pytest.param("sobol", marks=WIDE),
        pytest.param("stratified", marks=WIDE),
    ],
)
def test_methods_and_weights(key, name):
    options = {"dist": mc.Normal()} | SETUPS[name]
    found = mc.tally(key, same, n=2**19 + 70, edges=[-1, 0, 2], **options)
    assert_estimates(found.shortfall(LEVELS), normal_shortfall(LEVELS))
    assert_estimates(found.histogram, np.diff(stats.norm.cdf([-1, 0, 2])))
    assert found.shortfall(LEVELS).stderr.max() < 0.01


def test_a_proposal_reaches_a_level_that_float32_cannot_hold(key):
    found = mc.tally(key, same, mc.Normal(), 2**16, proposal=mc.Normal(6.0)).quantile(1 - 1e-9)
    assert_estimates(found, stats.norm.isf(1e-9))
    assert found.stderr < 0.003


def test_the_shortfall_of_counts_from_a_simulator(key):
    found = mc.tally(key, lambda key, rate: mc.random.poisson(key, rate), None, 2**17, args=(4.0,))
    counts = np.arange(8, 40)
    assert found.quantile(0.9).value == 7
    assert_estimates(found.shortfall(0.9), 7 + (counts - 7) @ stats.poisson.pmf(counts, 4) / 0.1)


def test_what_cannot_be_believed_is_flagged(key):
    def tally(edge):
        return mc.tally(
            key, lambda x, edge: {"a": jnp.sqrt(x + edge)}, mc.Pareto(1, 0.6), 2**16, args=(edge,)
        )

    heavy = tally(0.0)
    assert_estimates(mc.tally(key, same, mc.Cauchy(), 2**16).quantile(0.99), stats.cauchy.ppf(0.99))
    with pytest.warns(mc.ReliabilityWarning, match="variance looks infinite"):
        heavy.shortfall(0.9)
    with pytest.warns(mc.ReliabilityWarning, match="draws lie beyond"):
        assert not heavy.quantile(1 - 1e-4).ok
    with pytest.warns(mc.ReliabilityWarning, match="was NaN"):
        spoiled = tally(-1.0001)
    with pytest.warns(mc.ReliabilityWarning, match="was NaN"):
        assert np.isnan(spoiled.quantile(0.5).value["a"])
    with pytest.warns(mc.ReliabilityWarning, match="misses part of the target"):
        mc.tally(key, same, mc.Normal(), 256, proposal=mc.Exponential())


def test_under_vmap_and_grad_and_pickled(key):
    def tally(loc):
        return mc.tally(key, same, mc.Normal(loc), 4096)

    found = pickle.loads(pickle.dumps(jax.vmap(tally)(jnp.array([0.0, 100.0]))))
    assert_estimates(found.quantile(0.9), np.array([0, 100]) + stats.norm.ppf(0.9))
    with pytest.raises(TypeError, match="A tally has no derivative"):
        jax.eval_shape(jax.grad(lambda loc: tally(loc).quantile(0.9).value), 0.0)
    with pytest.raises(TypeError, match="A tally has no derivative"):
        jax.eval_shape(jax.grad(lambda q: tally(0.0).shortfall(q).value), 0.5)


def test_memory_does_not_grow_with_n(key):
    sizes = [
        scratch_bytes(lambda key, n=n: mc.tally(key, same, mc.Normal(), n), key)
        for n in (2**24, 2**40)
    ]
    assert sizes[1] < 1.1 * sizes[0] < 2e7


def test_a_run_resumes(key, tmp_path):
    def run(edges=(0, 1), **options):
        return mc.tally(key, same, mc.Normal(), 2**24, edges=edges, **options)

    with interrupted():
        run(checkpoint=tmp_path)
    assert 0 < np.load(tmp_path / "state.npz")["shared/sums/0/total"].sum() < 2**24
    with pytest.raises(ValueError, match="`edges` has other values"):
        run((0, 2), checkpoint=tmp_path)
    jax.tree.map(np.testing.assert_array_equal, run(checkpoint=tmp_path), run())


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("`edges` must be a row", lambda key: mc.tally(key, same, mc.Normal(), edges=50)),
        ("`edges` must be rising", lambda key: mc.tally(key, same, mc.Normal(), edges=[0, 2, 1])),
        ("`proposal` needs a law", lambda key: mc.tally(key, same, None, proposal=mc.Normal())),
        (
            "100,000 elements of `f` must be at most 134,217,728.*Return fewer",
            lambda key: mc.tally(key, same, mc.Normal(np.zeros(10**5))),
        ),
        ("Pass `edges`", lambda key: mc.tally(key, same, mc.Normal(), 2**16).histogram),
        ("`q` must be above 0", lambda key: mc.tally(key, same, mc.Normal(), 2**16).quantile(99)),
    ],
)
def test_bad_input(key, words, call):
    with pytest.raises(ValueError, match=words):
        call(key)
