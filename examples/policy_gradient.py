"""A policy that learns to walk a slippery corridor, by plain `jax.grad` of a simulation.

Each step left pays a little at once. Each step at the far right end pays ten times as much. The
rollout is an ordinary `scan` with discrete draws, whose score `mc.simulate` adds by itself.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmc as mc
from jaxmc import random

CELLS, HORIZON, SLIP, STEPS = 4, 12, 0.1, 300


def move(cell, right):
    return jnp.clip(cell + 2 * right - 1, 0, CELLS - 1)


def reward(cell, right):
    return jnp.where(right, 1.0 * (cell == CELLS - 1), 0.1)


def rollout(key, logits):
    def act(cell, key):
        choose, slip = random.split(key)
        right = mc.Bernoulli(logits=logits[cell]).sample(choose)
        return move(cell, right ^ random.bernoulli(slip, SLIP)), reward(cell, right)

    return jax.lax.scan(act, 0, random.split(key, HORIZON))[1].sum()


def learn(state, key):
    logits, memory = state
    gradient = jax.grad(lambda logits: -mc.simulate(key, rollout, 256, args=(logits,)).value)
    updates, memory = optimizer.update(gradient(logits), memory)
    return (optax.apply_updates(logits, updates), memory), None


optimizer, start = optax.adam(0.1), jnp.zeros(CELLS)
key, *keys = random.split(jax.random.key(0), 3)
(learned, _), _ = jax.lax.scan(learn, (start, optimizer.init(start)), random.split(key, STEPS))

# Always stepping right is the best such policy, and dynamic programming gives its return.
cells, values = jnp.arange(CELLS), jnp.zeros(CELLS)
for _ in range(HORIZON):
    values = reward(cells, 1) + (1 - SLIP) * values[move(cells, 1)] + SLIP * values[move(cells, 0)]
print(f"before {mc.simulate(keys[0], rollout, 2**14, args=(start,))}")
print(f"after  {mc.simulate(keys[1], rollout, 2**14, args=(learned,))}; at best {values[0]:.3f}")
