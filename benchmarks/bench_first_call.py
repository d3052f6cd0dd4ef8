"""The first call of a fresh process: with no cache, and with JAX's persistent cache filled.

python -m benchmarks.bench_first_call JOB [CACHE]    # one process, as JSON
"""

import collections
import json
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.timing import seconds


def price(key, spot):
    def payoff(z):
        return jnp.exp(-0.05) * jnp.maximum(spot * jnp.exp(0.03 + 0.2 * z) - 100, 0)

    return mc.expect(key, payoff, mc.Normal(), method="sobol")


def log_peak(x):
    return -100 * jnp.sum((x - 0.5) ** 2)


JOBS = {
    "normal draws": lambda key: mc.random.normal(key, (1000,)),
    "the README's estimate": lambda key: price(key, 100.0),
    "its gradient": lambda key: jax.grad(lambda spot: price(key, spot).value)(100.0),
    "its chains": lambda key: mc.mcmc.sample(key, lambda p: -(p["x"] ** 4), {"x": 0.0}).summary(),
    "an adaptive integral": lambda key: mc.integrate(
        key, lambda x: jnp.exp(log_peak(x)), jnp.zeros(4), jnp.ones(4), proposal="adaptive"
    ),
    "from_density": lambda key: mc.from_density(log_peak).sample(key, 1000),
    "smc": lambda key: mc.smc(key, log_peak, mc.Normal(jnp.zeros(4))),
}


def in_a_new_process(*arguments):
    command = [sys.executable, "-m", "benchmarks.bench_first_call", *arguments]
    return json.loads(subprocess.check_output(command))


def first_calls() -> None:
    print(f"{'Seconds':26}first call   in XLA   from the cache   later calls")
    for name in JOBS:
        with tempfile.TemporaryDirectory() as cache:
            cold, cached = (in_a_new_process(name, cache) for _ in range(2))
        line = f"  {name:24}{cold['first']:10.2f}{cold['compiling']:9.2f}"
        print(f"{line}{cached['first']:17.2f}{cached['later']:14.4f}", flush=True)


def cases():
    return [first_calls]


if __name__ == "__main__":
    job, key, spent = JOBS[sys.argv[1]], jax.random.key(0), collections.Counter()
    jax.config.update("jax_compilation_cache_dir", sys.argv[2] if sys.argv[2:] else None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: spent.update({event: duration})
    )
    first = seconds(lambda: job(key))
    compiling = spent["/jax/core/compile/backend_compile_duration"]
    later = min(seconds(lambda: job(key)) for _ in range(3))
    print(json.dumps({"first": first, "compiling": compiling, "later": later}))
