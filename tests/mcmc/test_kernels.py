"""One contract for every kernel, and each kernel's own faults."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.mcmc import HMC, Gibbs, Independence, Metropolis, RandomWalk, Slice, Tempering
from tests.helpers import assert_follows, assert_frequencies

CHAINS, STEPS = 20_000, 3


def log_density(p):
    """a ~ Gamma(3), which is NaN below 0, and b ~ N(a, 1)."""
    return 2 * jnp.log(p["a"]) - p["a"] - (p["b"] - p["a"]) ** 2 / 2


def exact_draws(power=1.0, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.gamma(2 * power + 1, 1 / power, CHAINS)
    return {"a": np.float32(a), "b": np.float32(rng.normal(a, power**-0.5))}


def assert_unchanged(before, after):
    assert all(np.mean(before[name] != after[name]) > 0.4 for name in "ab")
    assert_follows(after["a"], stats.gamma(3).cdf)
    assert_follows(after["b"] - after["a"], stats.norm.cdf)


def walked(kernel, key, states, log_density=log_density):
    def chain(key, state):
        keys = jax.random.split(key, STEPS)
        return jax.lax.scan(lambda state, key: kernel.step(key, state, log_density), state, keys)

    count = len(jax.tree.leaves(states)[0])
    return jax.vmap(chain)(jax.random.split(key, count), states)


def exact_b(key, p):
    return p["a"] + mc.random.normal(key)


def slice_of_b(level, p):
    reach = jnp.sqrt(2 * (2 * jnp.log(p["a"]) - p["a"] - level))
    return p["a"] - reach, p["a"] + reach


def scaling():
    return Metropolis(
        lambda key, a: a * jnp.exp(mc.random.normal(key) / 2),
        log_proposal=lambda new, old: -2 * jnp.log(new / old) ** 2 - jnp.log(new),
    )


def shift(key, p):
    jump = mc.random.uniform(key, (2,), minval=-1.5, maxval=1.5)
    return {"a": p["a"] + jump[0], "b": p["b"] + jump[1]}


KERNELS = {
    "random walk": lambda: RandomWalk({"a": 1.0, "b": 1.5}),
    "symmetric": lambda: Metropolis(shift, symmetric=True),
    "hmc": lambda: HMC(step_size=0.8, steps=5),
    "stepping out": lambda: Slice(width=0.15),
    "limits": lambda: Slice(limits=({"a": 0, "b": -6}, 30)),
    "hastings, exact": lambda: Gibbs({"a": scaling(), "b": exact_b}),
    "independence, solved, shuffled": lambda: Gibbs(
        {"a": Independence(mc.Exponential(0.4)), "b": Slice(solve=slice_of_b)}, order="random"
    ),
    "blackjax": lambda: mc.mcmc.from_blackjax(blackjax.mala, step_size=0.5),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_leaves_its_target_unchanged(key, name):
    @jax.jit
    def run(kernel, positions):
        return walked(kernel, key, jax.vmap(lambda x: kernel.init(x, log_density))(positions))

    # Rejection waits for the thinnest slice of all the chains.
    count = CHAINS // 16 if name == "limits" else CHAINS
    before = jax.tree.map(lambda x: x[:count], exact_draws())
    states, infos = run(KERNELS[name](), before)
    assert_unchanged(before, states.position)
    assert infos.accepted.shape == (count, STEPS)


def test_tempering_leaves_the_law_of_its_whole_ladder_unchanged(key):
    kernel, before = Tempering(Gibbs({"a": scaling(), "b": exact_b}), replicas=3), exact_draws()
    powers = np.exp(-np.cumsum(kernel.init_tuning(before).gaps.value))
    hot = jax.tree.map(lambda *x: np.stack(x, 1), *map(exact_draws, powers, (1, 2)))

    @jax.jit
    def run(cold, hot):
        states = jax.vmap(lambda x: kernel.init(x, log_density))(cold)
        return walked(kernel, key, states._replace(memory=hot))[0]

    states = run(before, hot)
    assert_unchanged(before, states.position)
    hottest = jax.tree.map(lambda x: x[:, -1], states.memory)
    assert_follows(hottest["a"] * powers[-1], stats.gamma(2 * powers[-1] + 1).cdf)
    assert_follows((hottest["b"] - hottest["a"]) * powers[-1] ** 0.5, stats.norm.cdf)


def test_metropolis_leaves_a_discrete_law_unchanged(key):
    kernel = Metropolis(
        lambda key, n: n + jnp.where(mc.random.bernoulli(key, 0.7), 1, -1),
        log_proposal=lambda new, old: jnp.log(jnp.where(new > old, 0.7, 0.3)),
    )

    def poisson(n):
        return jax.scipy.stats.poisson.logpmf(n, 3.0)

    @jax.jit
    def run(counts):
        return walked(kernel, key, jax.vmap(lambda n: kernel.init(n, poisson))(counts), poisson)

    states, infos = run(np.random.default_rng(0).poisson(3, CHAINS))
    assert 0.5 < infos.accepted.mean() < 1
    frequencies = np.bincount(states.position, minlength=30)
    assert_frequencies(frequencies, stats.poisson.pmf(np.arange(30), 3))


def test_a_slice_search_ends_on_any_density(key):
    def awkward(x, case):
        offset, flat, point = -1e6 - x**2 / 2, 0.0, jnp.where(x == 0, 0, -jnp.inf)
        return jnp.array([offset, flat, point, jnp.nan])[case]

    def step(case):
        density = jax.tree_util.Partial(lambda case, x: awkward(x, case), case)
        return Slice().step(key, Slice().init(0.0, density), density)

    states, infos = jax.jit(jax.vmap(step))(jnp.arange(4))
    assert np.isfinite(states.position).all()
    assert infos.accepted[:2].all()
    assert states.position[2] == states.position[3] == 0
    assert infos.failed[3]


def test_gibbs_keeps_the_order_typed(key):
    kernel = Gibbs({"z": lambda key, p: p["a"] + 1, "a": lambda key, p: 10 * p["z"]})
    state, _ = jax.jit(lambda k: k.step(key, k.init({"a": 1, "z": 0}, None), None))(kernel)
    chex.assert_trees_all_equal(state.position, {"z": jnp.int32(2), "a": jnp.int32(20)})


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: RandomWalk(-1.0), ValueError, "`scale` must be positive"),
        (lambda: RandomWalk({"a": np.nan}), ValueError, "`scale`"),
        (lambda: HMC(step_size=0.0), ValueError, "`step_size`"),
        (lambda: HMC(step_size=[1.0, 2.0]), ValueError, "one number"),
        (lambda: HMC(steps=2.5), ValueError, "`steps`"),
        (lambda: HMC(steps=1e12), ValueError, "`steps` must be at most"),
        (lambda: Tempering(HMC(), replicas=1e9), ValueError, "`replicas` must be at most"),
        (lambda: Metropolis(shift), TypeError, "symmetric=True"),
        (lambda: Metropolis(shift, log_proposal=shift, symmetric=True), TypeError, "both"),
        (lambda: Independence(stats.norm()), TypeError, "from_scipy"),
        (lambda: Slice(limits=(0, np.inf)), ValueError, "`limits` must be finite"),
        (lambda: Slice(limits=(1, 0)), ValueError, "low < high"),
        (lambda: Slice(width=1, limits=(0, 1)), TypeError, "at most one"),
        (lambda: Gibbs({"a": RandomWalk}), TypeError, r"as in `RandomWalk\(\)`"),
        (lambda: Gibbs({"a": Tempering(HMC())}), ValueError, "around the whole `Gibbs`"),
        (lambda: Gibbs({"a": exact_b}, order="any"), ValueError, "`order`"),
        (lambda: Tempering(HMC(), replicas=1), ValueError, "`replicas`"),
        (lambda: Tempering(blackjax.mala(log_density, 0.1)), TypeError, "from_blackjax"),
    ],
)
def test_a_bad_kernel_is_refused(build, error, words):
    with pytest.raises(error, match=words):
        build()
