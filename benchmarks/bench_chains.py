"""Chains against BlackJAX, step for step, and against NumPyro and nutpie, by effective draws.

Each sampler makes 32,000 draws of each posterior after its own usual warm-up, in a process of its
own with no cache of compiled code. A peer runs a chain on each core, with whichever metric did
better in a pilot run. Its time to an ESS of 400 is that of a run of just the right length, which a
user would have to guess. The row "cores" is jaxmc with a device for each core, as NumPyro has;
the ratios are for its defaults. nutpie is timed only if it and PyMC are installed.

    python -m benchmarks.bench_chains POSTERIOR SAMPLER    # one row, as JSON
"""

import functools
import importlib.util
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.posteriors import POSTERIORS
from benchmarks.timing import Case, verdict

TOTAL, PILOT, ENOUGH = 32_000, 2000, 400
CORES = min(os.cpu_count(), 16)
TARGETS = {"nutpie": (2, 0.5), "NumPyro": (4, 1.5)}  # for the geometric mean, and for the least
CHAINS, SIZE, DRAWS, THIN, SCALE = 1024, 10, 32, 64, 0.75


def normal(x):
    return -jnp.sum(x**2) / 2


@jax.jit
def blackjax_walk(key):
    import blackjax

    kernel = blackjax.additive_step_random_walk.normal_random_walk(normal, SCALE)

    def step(states, key):
        return jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)[0], None

    def draw(states, key):
        states, _ = jax.lax.scan(step, states, jax.random.split(key, THIN))
        return states, states.position

    states = jax.vmap(kernel.init)(jnp.zeros((CHAINS, SIZE)))
    return jax.lax.scan(draw, states, jax.random.split(key, DRAWS))[1]


def random_walk() -> Case:
    key, kernel = jax.random.key(0), mc.mcmc.RandomWalk(SCALE)
    sizes = {"chains": CHAINS, "warmup": 0, "draws": DRAWS, "thin": THIN}
    return Case(
        "random-walk Metropolis, 1,024 chains in 10 dimensions",
        CHAINS * DRAWS * THIN,
        lambda: mc.mcmc.sample(key, normal, np.zeros(SIZE), kernel=kernel, **sizes),
        {
            "BlackJAX": functools.partial(blackjax_walk, key),
            "BlackJAX, Philox": functools.partial(
                blackjax_walk, jax.random.key(0, impl="philox4x32")
            ),
        },
        {"BlackJAX": 6, "BlackJAX, Philox": 4},
    )


def timed(work, *args):
    start = time.perf_counter()
    return jax.block_until_ready(work(*args)), time.perf_counter() - start


def least_ess(draws):
    return min(float(x.min()) for x in jax.tree.leaves(mc.mcmc.ess(draws)))


def time_jaxmc(posterior, on_mesh=False):
    def run(seed, **options):
        key = jax.random.key(seed)
        options["mesh"] = jax.make_mesh((CORES,), ("cores",)) if on_mesh else None
        return mc.mcmc.sample(key, posterior.log_density, posterior.start(), chains=16, **options)

    short, enough = timed(functools.partial(run, 0, ess=ENOUGH))
    jax.clear_caches()
    _, cold = timed(run, 1)
    chains, warm = timed(run, 1)
    setting = ("a mesh" if on_mesh else "defaults") if short.ok and chains.ok else "NOT OK"
    figures = {"ess": least_ess(chains.draws), "warm": warm, "cold": cold, "enough": enough}
    return figures | {"setting": setting}


def time_peer(settings):
    """Each setting is a `run(draws)`, which gives draws and seconds, and its compile time."""

    def promise(name):
        run = settings[name][0]
        (draws, pilot), (_, warmup) = run(PILOT), run(2 * CORES)
        return least_ess(draws) / (warmup + max(pilot - warmup, 0) * TOTAL / PILOT)

    best = max(settings, key=promise)
    run, compiling = settings[best]
    draws, warm = run(TOTAL)
    ess = least_ess(draws)
    enough = compiling + run(min(math.ceil(TOTAL * ENOUGH / ess), TOTAL))[1]
    return {"ess": ess, "warm": warm, "cold": compiling + warm, "enough": enough, "setting": best}


def time_numpyro(posterior):
    from numpyro.infer import NUTS

    def chain(key, count, dense):
        """As `MCMC.run`, but one compiled program serves every `count` of draws."""
        kernel = NUTS(potential_fn=lambda q: -posterior.log_density(q), dense_mass=dense)
        state = kernel.init(key, 1000, jax.tree.map(jnp.asarray, posterior.start()), (), {})

        def step(i, carry):
            state, row = kernel.sample(carry[0], (), {}), jnp.maximum(i - 1000, 0)
            return state, jax.tree.map(lambda rows, x: rows.at[row].set(x), carry[1], state.z)

        rows = jax.tree.map(lambda x: jnp.zeros((TOTAL // CORES, *x.shape)), state.z)
        return jax.lax.fori_loop(0, 1000 + count, step, (state, rows))[1]

    def compiled(dense):
        keys = jax.random.split(jax.random.key(1), CORES)
        chains = jax.pmap(functools.partial(chain, dense=dense))
        program, compiling = timed(lambda: chains.lower(keys, np.zeros(CORES, np.int32)).compile())

        def run(total):
            draws, seconds = timed(program, keys, np.full(CORES, total // CORES, np.int32))
            return jax.tree.map(lambda x: np.asarray(x)[:, : total // CORES], draws), seconds

        return run, compiling

    size = sum(x.size for x in posterior.start().values())
    metrics = {"diagonal": False} | ({"dense": True} if size < 500 else {})  # or it takes minutes
    return time_peer({name: compiled(dense) for name, dense in metrics.items()})


def time_nutpie(posterior):
    import nutpie

    model, compiling = timed(nutpie.compile_pymc_model, posterior.in_pymc())

    def run(total, low_rank):
        options = {"chains": CORES, "seed": 1, "progress_bar": False, "save_warmup": False}
        options |= {"draws": total // CORES, "low_rank_modified_mass_matrix": low_rank}
        trace, seconds = timed(lambda: [nutpie.sample(model, **options)])
        return {name: trace[0].posterior[name].values for name in posterior.shapes}, seconds

    metrics = {"diagonal": False, "low rank": True}
    return time_peer(
        {k: (functools.partial(run, low_rank=x), compiling) for k, x in metrics.items()}
    )


SAMPLERS = {
    "jaxmc": time_jaxmc,
    "cores": functools.partial(time_jaxmc, on_mesh=True),
    "NumPyro": time_numpyro,
    "nutpie": time_nutpie,
}


def measured(posterior, sampler):
    command = [sys.executable, "-m", "benchmarks.bench_chains", posterior, sampler]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def posteriors(measure=measured) -> None:
    has_nutpie = all(map(importlib.util.find_spec, ("nutpie", "pymc")))
    ratios = {peer: [] for peer in TARGETS if peer != "nutpie" or has_nutpie}
    for name in POSTERIORS:
        print(f"{name:32}least ESS/s warm    with compiling    seconds to ESS {ENOUGH}")
        rates = {}
        for sampler in ("jaxmc", "cores", *ratios):
            row = measure(name, sampler)
            rates[sampler] = row["ess"] / row["warm"]
            line = f"  {sampler + ', ' + row['setting']:30}{rates[sampler]:16,.0f}"
            line += f"{row['ess'] / row['cold']:18,.0f}{row['enough']:22.1f}"
            if sampler in ratios:
                ratios[sampler].append(rates["jaxmc"] / rates[sampler])
                line += "  " + verdict(ratios[sampler][-1], TARGETS[sampler][1])
            print(line, flush=True)
    for peer, found in ratios.items():
        mean = statistics.geometric_mean(found)
        print(f"against {peer}, warm, as a geometric mean: {verdict(mean, TARGETS[peer][0])}")
    if not has_nutpie:
        print("nutpie was left out. Run `pip install nutpie pymc` to time it too.")


def cases() -> Iterator:
    yield random_walk()
    yield posteriors


if __name__ == "__main__":
    name, sampler = sys.argv[1:]
    jax.config.update("jax_enable_compilation_cache", False)
    if sampler in ("NumPyro", "cores"):
        jax.config.update("jax_num_cpu_devices", CORES)
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        print(json.dumps(SAMPLERS[sampler](POSTERIORS[name]())))
