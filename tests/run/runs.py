"""Runs for other processes to start, stop and resume: python -m tests.run.runs NAME FOLDER."""

import sys

import jax
import jax.numpy as jnp

import jaxmc as mc
from jaxmc._run import checkpoint, segments


def estimate(**options):
    return mc.expect(jax.random.key(1), jnp.exp, mc.Normal(), 2**26, **options)


def chains(**options):
    return mc.mcmc.sample(
        jax.random.key(1),
        lambda x, loc: -((x - loc) ** 2) / 2,
        0.0,
        kernel=mc.mcmc.RandomWalk(),
        args=(3.0,),
        draws=2000,
        thin=40,
        **options,
    )


if __name__ == "__main__":
    # Save all the time, so that a kill is likely to fall within a save.
    checkpoint._SAVE_SECONDS, checkpoint._COST_SHARE, segments._SEGMENT_SECONDS = (
        0,
        float("inf"),
        0.002,
    )
    {"estimate": estimate, "chains": chains}[sys.argv[1]](checkpoint=sys.argv[2])
