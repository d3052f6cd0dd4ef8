"""Chains against BlackJAX, step for step, and against NumPyro, by effective draws per second."""

import functools
from collections.abc import Iterator

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxmc as mc
from benchmarks.timing import Case, seconds, verdict

CHAINS, SIZE, DRAWS, THIN, SCALE = 1024, 10, 32, 64, 0.75


def normal(x):
    return -jnp.sum(x**2) / 2


@jax.jit
def blackjax_walk(key):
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


def logistic_regression() -> None:
    """One cold call each, as a user would make it: compilation and warm-up count."""
    rng, key, start = np.random.default_rng(0), jax.random.key(0), jnp.zeros(SIZE)
    features = (rng.normal(size=(500, SIZE)) + rng.normal(size=(500, 1))) * np.logspace(-1, 1, SIZE)
    signs = np.sign(features @ np.logspace(0, -2, SIZE) + rng.logistic(size=500))

    def log_posterior(beta):
        return normal(beta / 10) + jax.nn.log_sigmoid(signs * (features @ beta)).sum()

    def nuts(dense):
        kernel = NUTS(potential_fn=lambda beta: -log_posterior(beta), dense_mass=dense)
        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        run = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
        run.run(key, init_params=jnp.stack([start] * 4))
        return run.get_samples(group_by_chain=True)

    def rate(work):
        work = functools.cache(work)
        elapsed = seconds(work)
        return float(mc.mcmc.ess(work()).min()) / elapsed

    ours = rate(lambda: mc.mcmc.sample(key, log_posterior, start).draws)
    theirs = max(rate(functools.partial(nuts, dense)) for dense in (False, True))
    print("effective draws per second of a logistic regression, compilation included")
    print(f"  {'jaxmc':26}{ours:12.0f}")
    print(f"  {'NumPyro NUTS':26}{theirs:12.0f}  {verdict(ours / theirs, 6)}", flush=True)


def cases() -> Iterator:
    yield random_walk()
    yield logistic_regression
