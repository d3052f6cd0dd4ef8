"""Ising sweeps against the checkerboard that one would write in plain JAX."""

import functools

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.timing import Case

SIDE, SWEEPS, TEMPERATURE = 256, 128, 3.0


@functools.partial(jax.jit, static_argnames="move")
def checkerboard(key, spins, temperature, move):
    black = jnp.indices((SIDE, SIDE)).sum(0) % 2 == 0

    def sweep(spins, key):
        for colour, colour_key in zip((black, ~black), jax.random.split(key), strict=True):
            around = sum(jnp.roll(spins, by, axis) for axis in (1, 2) for by in (1, -1))
            gain = -2 * spins * around / temperature
            chance = jnp.exp(gain) if move == "metropolis" else jax.nn.sigmoid(gain)
            flips = colour & (jax.random.uniform(colour_key, spins.shape) < chance)
            spins = jnp.where(flips, -spins, spins)
        return spins, spins.mean((1, 2))

    return jax.lax.scan(sweep, spins, jax.random.split(key, SWEEPS))[1]


@functools.partial(jax.jit, static_argnames=("move", "chains"))
def sweeps(key, model, move, chains):
    return mc.mcmc.sample(
        key,
        model.log_density,
        jnp.ones(model.shape, jnp.int8),
        kernel=mc.lattice.Sweep(move=move),
        chains=chains,
        warmup=0,
        draws=SWEEPS,
        keep=model.magnetization,
    )


def cases():
    model, key = mc.lattice.Ising((SIDE, SIDE), TEMPERATURE), jax.random.key(0)
    keys = {"plain JAX": key, "plain JAX, Philox": jax.random.key(0, impl="philox4x32")}
    for move, chains in (("metropolis", 1), ("heat-bath", 1), ("heat-bath", 4)):
        spins = jnp.ones((chains, SIDE, SIDE), jnp.int8)
        yield Case(
            f"Ising {SIDE} x {SIDE}, {move}, {chains} chains",
            SIDE**2 * SWEEPS * chains,
            functools.partial(sweeps, key, model, move, chains),
            {
                name: functools.partial(checkerboard, key, spins, TEMPERATURE, move)
                for name, key in keys.items()
            },
            {"plain JAX": 5},
        )
