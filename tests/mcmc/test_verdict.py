"""Runs that are wrong are flagged with their likely cause, and sound ones are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_estimates

pytestmark = pytest.mark.slow
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def normal(x, loc=0.0, scale=1.0):
    return -jnp.sum(((x - loc) / scale) ** 2) / 2


def centred_schools(p):
    prior = normal(p["mu"], 0, 5) - jnp.log1p((p["tau"] / 5) ** 2) - 8 * jnp.log(p["tau"])
    return prior + normal(p["theta"], p["mu"], p["tau"]) + normal(EFFECTS, p["theta"], ERRORS)


def test_a_funnel_is_flagged_and_named():
    start, bounds = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, {"tau": (0, None)}
    for key in jax.random.split(jax.random.key(0), 4):
        with pytest.warns(mc.ReliabilityWarning, match="non-centred") as caught:
            assert not mc.mcmc.sample(key, centred_schools, start, bounds=bounds).ok
        assert "`tau`" in str(caught[0].message)


@pytest.mark.parametrize(("chains", "draws"), [(4, 400), (512, 100)])
def test_a_sound_run_is_ok_though_short(key, chains, draws):
    found = mc.mcmc.sample(key, normal, np.zeros(3), chains=chains, draws=draws, warmup=300)
    assert_estimates(found.expect(), 0)


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_the_verdict_is_never_kinder_than_rhat_and_ess(key):
    """The walks' scales put their figures on both sides of the limits."""
    verdicts = []
    for i, scale in enumerate(np.geomspace(0.2, 2, 30)):
        options = {"kernel": mc.mcmc.RandomWalk(scale), "chains": 4, "draws": 2000}
        found = mc.mcmc.sample(jax.random.fold_in(key, i), normal, np.zeros(2), **options)
        least = np.minimum(found.ess, mc.mcmc.ess(found.draws, kind="tail")).min()
        assert not found.ok or (found.rhat.max() <= 1.01 and least >= 400)
        verdicts.append(bool(found.ok))
    assert 5 < sum(verdicts) < 25


def test_a_huge_scale_is_learned(key):
    for own in jax.random.split(key, 5):
        found = mc.mcmc.sample(own, normal, 1e10, args=(1e10, 1e9))
        assert_estimates(found.expect(lambda x: (x / 1e9 - 10) ** 2), 1)


def test_a_tiny_scale_is_learned(key):
    x = np.linspace(-1, 1, 100)
    y = 1 + 2 * x + 1e-4 * np.random.default_rng(0).normal(size=100)
    for own in jax.random.split(key, 5):
        found = mc.mcmc.sample(own, lambda w: normal(y, w[0] + w[1] * x, 1e-4), np.zeros(2))
        assert found.ok
        # Rounding in the residuals is a hundredth of the posterior's width, which is 1e-5.
        np.testing.assert_allclose(
            found.draws.std((0, 1)), [1e-5, 1e-4 / (x @ x) ** 0.5], rtol=0.05
        )


def test_strong_factors_in_many_dimensions_take_few_steps(key):
    factors = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 10)))[0]

    def log_density(x):  # the variance is 900 along each factor, and 1 elsewhere
        return -(x @ x - (1 - 1 / 900) * jnp.sum((x @ factors) ** 2)) / 2

    found = mc.mcmc.sample(key, log_density, np.zeros(300), draws=500)
    assert_estimates(found.expect(lambda x: (x @ factors) ** 2), 900)
    assert found.tuning["steps"] < 30  # a diagonal metric needs hundreds
