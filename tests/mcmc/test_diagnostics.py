import arviz
import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxmc as mc

CHAINS, DRAWS = 4, 501


def autoregression(coefficient, seed=0):
    noise = np.random.default_rng(seed).normal(size=(CHAINS, DRAWS))
    return signal.lfilter([1], [1, -coefficient], noise)


PLAIN = autoregression(0.0)
SOUND = {
    "independent": PLAIN,
    "sticky": autoregression(0.95),
    "alternating": autoregression(-0.9),
    "apart": PLAIN + np.arange(CHAINS)[:, None],
    "unequal spreads": PLAIN * np.arange(1, CHAINS + 1)[:, None],
    "heavy": PLAIN / autoregression(0.5, seed=1),
    "ties": np.round(2 * autoregression(0.7)),
    "a rare event that one chain missed": (PLAIN > 2.5) * (np.arange(CHAINS) > 0)[:, None],
    "offset": 1e4 + autoregression(0.5),
}
UNSOUND = {
    "zeros": 0 * PLAIN,
    "one stuck chain": PLAIN * (np.arange(CHAINS) > 0)[:, None],
    "one stuck coin": (PLAIN > 0) * (np.arange(CHAINS) > 0)[:, None],
    "one infinity": np.where(PLAIN.max() == PLAIN, np.inf, PLAIN),
    "one NaN": np.where(PLAIN.max() == PLAIN, np.nan, PLAIN),
}
SCALED = {"tiny": 1e-25 * PLAIN, "huge": 1e25 * PLAIN}
TABLE = np.stack(list((SOUND | UNSOUND | SCALED).values()), axis=-1).astype(np.float32)

PAIRS = {
    "rhat": (mc.mcmc.rhat, arviz.rhat),
    "bulk": (mc.mcmc.ess, arviz.ess),
    "tail": (
        lambda x: mc.mcmc.ess(x, kind="tail"),
        lambda x: arviz.ess(x, method="tail", prob=(0.05, 0.95)),
    ),
    "mcse": (mc.mcmc.mcse, arviz.mcse),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_diagnostic_agrees_with_arviz_and_never_reassures_in_vain(name):
    ours, theirs = PAIRS[name]
    sound, unsound, scaled = np.split(ours(TABLE), [len(SOUND), -len(SCALED)])
    expected = [np.squeeze(theirs(TABLE[..., i].astype(float))) for i in range(len(SOUND))]
    np.testing.assert_allclose(sound, expected, rtol=2e-3)
    assert np.isnan(unsound).all()
    units = np.array([1e-25, 1e25]) if name == "mcse" else 1
    np.testing.assert_allclose(scaled / units, sound[0], rtol=1e-3)


def test_autocorrelation_is_the_lagged_sum():
    x = SOUND["sticky"][0] - SOUND["sticky"][0].mean()
    expected = np.correlate(x, x, "full")[DRAWS - 1 :] / (x @ x)
    found = mc.mcmc.autocorrelation({"x": SOUND["sticky"]})["x"]
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


def test_a_stuck_chain_spoils_its_own_autocorrelation_alone():
    found = mc.mcmc.autocorrelation({"x": np.where(np.arange(CHAINS)[:, None], PLAIN, 0.1)})["x"]
    assert np.isnan(found).all(1).tolist() == [True, False, False, False]


def test_nested_rhat_follows_its_definition():
    x = np.random.default_rng(0).normal(size=(8, 16, 3)) + np.arange(8)[:, None, None] / 4
    z = stats.norm.ppf((stats.rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))
    within = z.mean(2).var(1, ddof=1) + z.var(2, ddof=1).mean(1)
    expected = np.sqrt(1 + z.mean((1, 2)).var(ddof=1) / within.mean())
    np.testing.assert_allclose(mc.mcmc.nested_rhat(x.reshape(-1, 3), 8), expected, rtol=1e-5)


def test_diagnostics_keep_the_shapes_of_a_pytree():
    draws = {"a": np.zeros((4, 10, 2, 3)), "n": np.zeros((4, 10), int)}
    shapes = jax.tree.map(np.shape, jax.eval_shape(mc.mcmc.ess, draws))
    assert shapes == {"a": (2, 3), "n": ()}


def test_bad_draws_are_refused():
    with pytest.raises(ValueError, match=r"draws\[None\]"):
        mc.mcmc.rhat(np.zeros(100))
    with pytest.raises(ValueError, match="must divide the 4 chains"):
        mc.mcmc.nested_rhat(PLAIN, 3)
    with pytest.raises(ValueError, match="`kind`"):
        mc.mcmc.ess(PLAIN, kind="median")
