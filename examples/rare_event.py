"""How often does a stack of twelve machined parts overrun its housing?

Each part's length is off by a normal error, and the stack fails when the errors add up to more
than 0.45 mm. That happens about once in thirty million, which plain sampling never sees.
`rare_event` needs only the sum. Where a family of proposals suits the event, as one does here,
importance sampling is more work to set up and much cheaper to run.
"""

import math

import jax
import jax.numpy as jnp

import jaxmc as mc

SPREADS = jnp.repeat(jnp.array([0.01, 0.02, 0.035]), 4)  # mm
CLEARANCE = 0.45
errors = mc.Normal(0, SPREADS)
particles_key, tuning_key, key = jax.random.split(jax.random.key(0), 3)

exact = mc.Normal(0, math.hypot(*SPREADS)).sf(CLEARANCE)
estimate = mc.rare_event(particles_key, jnp.sum, errors, CLEARANCE)
print(f"P(overrun) = {estimate}; exactly {exact:.3e}")
print(f"Plain sampling would need {exact / estimate.stderr**2:.0e} draws for that error.")


def overruns(error):
    return error.sum() > CLEARANCE


def leaning(tilt):
    """Parts that all tend to be long, the least precise ones most."""
    return mc.Normal(tilt * SPREADS**2 / jnp.sum(SPREADS**2), SPREADS)


tilt = mc.tune_proposal(tuning_key, overruns, errors, leaning, 0.3)
estimate = mc.expect(key, overruns, errors, 2**14, proposal=leaning(tilt))
print(f"With a proposal that overruns by {tilt - CLEARANCE:.3f} mm on average: {estimate}")
