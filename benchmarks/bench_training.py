"""A training step's value and gradient against the same loss written by hand in plain JAX."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc as mc
from benchmarks.timing import Case

BATCH, PIXELS, HIDDEN, LATENT = 128, 784, 256, 16
ROLLOUTS, HORIZON, STATES, ACTIONS = 4096, 50, 20, 4
GENERATOR = np.random.default_rng(0)
IMAGES = jnp.array(GENERATOR.random((BATCH, PIXELS)) < 0.2, float)
SUCCESSORS = jnp.array(GENERATOR.integers(0, STATES, (STATES, ACTIONS)))
REWARDS = jnp.array(GENERATOR.random(STATES), float)


def layers(*sizes: int) -> list[jax.Array]:
    shapes = itertools.pairwise(sizes)
    return [jnp.array(GENERATOR.standard_normal(x) / x[0] ** 0.5, float) for x in shapes]


def network(weights: list[jax.Array], x: jax.Array) -> jax.Array:
    return jax.nn.relu(x @ weights[0]) @ weights[1]


def posterior(model: Any, image: jax.Array) -> tuple[jax.Array, jax.Array]:
    loc, log_scale = jnp.split(network(model["encoder"], image), 2, -1)
    return loc, jnp.exp(log_scale)


def misfit(z: jax.Array, model: Any, image: jax.Array) -> jax.Array:
    logits = network(model["decoder"], z)
    return jnp.sum(jax.nn.softplus(logits) - image * logits, -1)


def vae_by_hand(model: Any, key: jax.Array, n: int) -> jax.Array:
    loc, scale = posterior(model, IMAGES)
    return misfit(loc + scale * jax.random.normal(key, (n, *loc.shape)), model, IMAGES).mean()


def vae_of(images: jax.Array, model: Any, key: jax.Array, n: int) -> jax.Array:
    law = mc.Normal(*posterior(model, images))
    return mc.expect(key, misfit, law, n, args=(model, images)).value.mean()


def vae_by_vmap(model: Any, key: jax.Array, n: int) -> jax.Array:
    each = jax.vmap(lambda image, key: vae_of(image, model, key, n))
    return each(IMAGES, jax.random.split(key, BATCH)).mean()


def policy_by_hand(logits: jax.Array, key: jax.Array) -> jax.Array:
    def act(state: jax.Array, key: jax.Array) -> Any:
        action = jax.random.categorical(key, logits[state])
        log_prob = jnp.take_along_axis(jax.nn.log_softmax(logits[state]), action[:, None], 1)
        return SUCCESSORS[state, action], (REWARDS[state], log_prob[:, 0])

    start, keys = jnp.zeros(ROLLOUTS, int), jax.random.split(key, HORIZON)
    returns, scores = (x.sum(0) for x in lax.scan(act, start, keys)[1])
    return jnp.sum((returns - returns.mean()) * scores) / (ROLLOUTS - 1)


def policy(logits: jax.Array, key: jax.Array) -> jax.Array:
    def act(state: jax.Array, key: jax.Array) -> Any:
        return SUCCESSORS[state, mc.random.categorical(key, logits[state])], REWARDS[state]

    def rollout(key: jax.Array) -> jax.Array:
        return lax.scan(act, 0, mc.random.split(key, HORIZON))[1].sum()

    return mc.simulate(key, rollout, ROLLOUTS).value


def step(loss: Callable[..., jax.Array], weights: Any, *options: Any) -> Callable[[], Any]:
    both = jax.jit(jax.value_and_grad(lambda weights, key: loss(weights, key, *options)))
    return functools.partial(both, weights, jax.random.key(0))


def cases() -> Iterator[Case]:
    model = {
        "encoder": layers(PIXELS, HIDDEN, 2 * LATENT),
        "decoder": layers(LATENT, HIDDEN, PIXELS),
    }
    forms = {"vmap of expect": vae_by_vmap, "a vector f": functools.partial(vae_of, IMAGES)}
    for n in (1, 8, 256):
        for name, loss in forms.items():
            peers = {"plain JAX": step(vae_by_hand, model, n)}
            targets = {"plain JAX": 0.8} if n < 256 else {}
            yield Case(f"a VAE by {name}, n = {n}", 1, step(loss, model, n), peers, targets)
    logits = jnp.zeros((STATES, ACTIONS))
    peers = {"plain JAX": step(policy_by_hand, logits)}
    yield Case("a policy gradient", 1, step(policy, logits), peers, {"plain JAX": 0.8})
