"""Is this scale biased? Variational inference with Optax, and one discrete latent variable.

A reference weight is weighed five times. Either the scale is sound, or it reads one gram high.
The weight itself is known to about half a gram. The gradient of the evidence lower bound is
pathwise in the weight and uses the score function in the discrete choice, unasked.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmc as mc

READINGS = jnp.array([0.7, 0.9, 0.4, 0.8, 0.7])  # grams above the nominal weight
NOISE, WEIGHT_SPREAD, PRIOR_BIASED = 0.3, 0.5, 0.3


def log_joint(latent):
    biased, weight = latent["biased"], latent["weight"]
    prior = mc.Bernoulli(PRIOR_BIASED).log_prob(biased) + mc.Normal(0, WEIGHT_SPREAD).log_prob(
        weight
    )
    return prior + mc.Normal(weight + biased, NOISE).log_prob(READINGS).sum()


def guide(parameters):
    def weight(earlier):
        return mc.Normal(parameters["loc"][earlier["biased"]], jnp.exp(parameters["log_scale"]))

    return mc.Joint({"biased": mc.Bernoulli(jax.nn.sigmoid(parameters["logit"])), "weight": weight})


def loss(parameters, key):
    law = guide(parameters)
    return mc.expect(key, lambda latent: law.log_prob(latent) - log_joint(latent), law, 256).value


STEPS = 1000
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


def step(state, key):
    parameters, memory = state
    updates, memory = optimizer.update(jax.grad(loss)(parameters, key), memory)
    return (optax.apply_updates(parameters, updates), memory), None


start = {"logit": jnp.zeros(()), "loc": jnp.zeros(2), "log_scale": jnp.zeros(())}
keys = jax.random.split(jax.random.key(0), STEPS)
(fitted, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys)

# This model is small enough to solve: given the choice, the mean reading is normal.
variance = WEIGHT_SPREAD**2 + NOISE**2 / len(READINGS)
log_odds = jnp.log(PRIOR_BIASED / (1 - PRIOR_BIASED)) + (READINGS.mean() - 0.5) / variance
found, exact = jax.nn.sigmoid(fitted["logit"]), jax.nn.sigmoid(log_odds)
print(f"P(the scale is biased) = {found:.3f}; exactly {exact:.3f}")
