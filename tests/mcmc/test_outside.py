"""The manual's MALA, which uses public names alone, can do all that a built-in kernel can."""

import re
import subprocess
import sys
from pathlib import Path

import blackjax
import chex
import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from jaxmc._compat.chains import upgraded_outline
from jaxmc.mcmc import HMC, Gibbs, Independence, Metropolis, RandomWalk, Slice, Tempering, outline
from tests.helpers import assert_estimates, compilations, interrupted
from tests.pinned.objects import load

ROOT = Path(mc.__file__).parents[1]
SOURCE = re.search(
    r"(?s)from jax.flatten_util.*?(?=\nlangevin =)", (ROOT / "docs/chains.md").read_text()
).group()
NAMES = {"jax": jax, "jnp": jnp, "mc": mc, "__name__": __name__}
exec(SOURCE, NAMES)
MALA = NAMES["MALA"]


def log_density(p):
    """100 a ~ Gamma(3), and b ~ N(0, 0.01²)."""
    return 2 * jnp.log(p["a"]) - 100 * p["a"] - (100 * p["b"]) ** 2 / 2


def run(key, kernel, **options):
    start, bounds = {"a": 0.03, "b": 0.0}, {"a": (0, None)}
    return mc.mcmc.sample(key, log_density, start, kernel=kernel, bounds=bounds, **options)


def test_it_uses_no_private_name():
    assert not re.search(r"\b_[a-z]", SOURCE)


def test_it_tunes_each_block_on_each_rung_under_bounds(key):
    chains = run(key, Tempering(Gibbs({"a": MALA(0.8), "b": MALA(0.4)}), replicas=2))
    estimate = chains.expect(lambda p: jnp.array([p["a"], p["a"] ** 2, p["b"] ** 2]))
    assert_estimates(estimate, [0.03, 12e-4, 1e-4])
    assert abs(chains.acceptance_rate - 0.6) < 0.03
    assert jnp.isnan(chains.tuning["gradients"])  # which no block on any rung reports


def test_it_resumes_from_a_checkpoint_and_compiles_once(key, tmp_path):
    def gamma(kernel=None, **options):
        kernel, density = kernel or MALA(), lambda x: 2 * jnp.log(x) - x
        return mc.mcmc.sample(key, density, 1.0, kernel=kernel, bounds=(0, None), **options)

    whole = gamma()
    assert_estimates(whole.expect(), 3)
    with compilations() as seen:
        cautious = gamma(MALA(0.9))
    assert not seen
    assert abs(cautious.acceptance_rate - 0.9) < 0.03
    with interrupted(after_steps=6):
        gamma(checkpoint=tmp_path)
    chex.assert_trees_all_equal(gamma(checkpoint=tmp_path).draws, whole.draws)
    with pytest.raises(ValueError, match="`kernel` gives other values"):
        gamma(MALA(0.9), checkpoint=tmp_path)


def test_it_pools_warm_up_on_a_mesh():
    script = f"""
import jax, jax.numpy as jnp, numpy as np, jaxmc as mc
jax.config.update("jax_num_cpu_devices", 3)
{SOURCE}
def run(**options):
    density = lambda x: -((x - 5) / 10) ** 2 / 2
    return mc.mcmc.sample(jax.random.key(0), density, 0.0, kernel=MALA(), chains=7, **options)
one, three = run(), run(mesh=jax.make_mesh((3,), ("devices",)))
assert three.ok and abs(three.acceptance_rate - 0.574) < 0.05
assert np.mean(abs(one.draws - three.draws) < 0.1) > 0.9
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_a_repeated_call_traces_the_users_functions_and_not_the_sampler(key, monkeypatch):
    def call():
        walk = Metropolis(lambda key, x: x + 2 * mc.random.normal(key), symmetric=True)
        kernel = Gibbs({"a": walk, "b": lambda key, p: mc.random.normal(key)})
        start, options = {"a": 0.0, "b": 0.0}, {"kernel": kernel, "keep": lambda p: p["a"]}
        chains = mc.mcmc.sample(key, lambda p: -(p["a"] ** 2 + p["b"] ** 2) / 2, start, **options)
        return chains.expect(lambda a: a**2)

    first = call()
    monkeypatch.delattr(Gibbs, "step_batch")
    with compilations() as seen:
        again = call()
    assert not seen
    assert again.value == first.value
    assert_estimates(first, 1)


def test_a_count_that_an_earlier_release_did_not_report_is_nan():
    assert jnp.isnan(load("chains_subclass", "0.2").tuning["gradients"])
    assert load("chains_hmc", "0.2").tuning["gradients"] > 0


def test_kernels_keep_the_spellings_that_files_hold():
    def f(*_):
        pass

    spellings = {
        "HMC(step_size, steps, dense=True)": HMC(step_size=1.0, steps=2, dense=True),
        "RandomWalk(scale)": RandomWalk(1.0),
        "Slice(width)": Slice(width=1.0),
        "Slice(limits)": Slice(limits=(0, 1)),
        "Slice(solve=...)": Slice(solve=f),
        "Metropolis(propose=..., log_proposal=...)": Metropolis(f, log_proposal=f),
        "Tempering(kernel=Sweep(move='heat-bath'), replicas=3)": Tempering(
            mc.lattice.Sweep(), replicas=3
        ),
        "Foreign(kernel=_BlackJAX(algorithm=..., parameters, counts=(('depth', 3))))": (
            mc.mcmc.from_blackjax(blackjax.nuts, step_size=1.0, depth=3)
        ),
        "Gibbs(names=('a', 'b'), kernels=(Independence(proposal=Truncated(base=Normal(loc))), "
        "_Conditional(draw=..., label=\"blocks['b']\")), order='fixed')": Gibbs(
            {"a": Independence(mc.Truncated(mc.Normal(), 0)), "b": f}
        ),
    }
    for saved, kernel in spellings.items():
        assert outline(kernel) == upgraded_outline(saved)
