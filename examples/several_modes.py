"""The period of a star, from simulated nightly observations that leave it ambiguous.

A signal seen about once a night looks much the same at frequency f and at 1 + f cycles a day. The
posterior has a narrow peak at each such alias. One chain stays on whichever peak it meets first,
while tempering visits them all and finds their weights.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

NOISE, HIGHEST = 0.5, 3
rng = np.random.default_rng(0)
days = np.arange(20) + rng.normal(0, 0.025, 20)
brightness = np.sin(2 * np.pi * 1.3 * days) + rng.normal(0, NOISE, 20)


def log_posterior(frequency):
    return -jnp.sum((brightness - jnp.sin(2 * jnp.pi * frequency * days)) ** 2) / (2 * NOISE**2)


def band(frequency):
    return jnp.floor(frequency) == jnp.arange(HIGHEST)


chains = mc.mcmc.sample(
    jax.random.key(0),
    log_posterior,
    0.5,
    bounds=(0, HIGHEST),
    kernel=mc.mcmc.Tempering(mc.mcmc.RandomWalk()),
    thin=4,
)
weights = chains.expect(band)

# In one dimension a fine grid gives the answer too.
grid = (np.arange(30_000) + 0.5) * HIGHEST / 30_000
exact = np.exp(np.asarray(jax.jit(jax.vmap(log_posterior))(grid))).reshape(HIGHEST, -1).sum(1)

print(chains)
for alias, share in enumerate(exact / exact.sum()):
    found = f"{weights.value[alias]:.3f} ± {weights.stderr[alias]:.3f}"
    print(f"P(near {alias + 0.3} cycles a day) = {found}; on a grid, {share:.3f}")
