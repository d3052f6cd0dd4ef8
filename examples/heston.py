"""The price and delta of a call under Heston's model of stochastic volatility.

The simulator makes one path, by Euler steps in which a negative variance counts as zero (Lord,
Koekkoek and van Dijk, "A comparison of biased simulation schemes for stochastic volatility
models", 2010). The error bars leave out the bias of those steps.
"""

import jax
import jax.numpy as jnp

import jaxmc as mc

STRIKE, RATE, STEPS = 100.0, 0.05, 128
MEAN_VARIANCE, REVERSION, VOLATILITY, CORRELATION = 0.04, 2.0, 0.3, -0.7
DT = 1 / STEPS


def step(state, key):
    log_return, variance = state
    z = mc.random.normal(key, (2,))
    positive = jnp.maximum(variance, 0)
    spread = jnp.sqrt(positive * DT)
    shock = CORRELATION * z[0] + (1 - CORRELATION**2) ** 0.5 * z[1]
    log_return += (RATE - positive / 2) * DT + spread * z[0]
    variance += REVERSION * (MEAN_VARIANCE - positive) * DT + VOLATILITY * spread * shock
    return (log_return, variance), None


def payoff(key, spot):
    (log_return, _), _ = jax.lax.scan(step, (0.0, MEAN_VARIANCE), mc.random.split(key, STEPS))
    return jnp.exp(-RATE) * jnp.maximum(spot * jnp.exp(log_return) - STRIKE, 0)


def price(key, spot, paths=2**13):
    return mc.simulate(key, payoff, paths, args=(spot,))


first, second = jax.random.split(jax.random.key(0))
print(f"price: {price(first, 100.0, 2**18)}")
print(f"delta: {mc.gradient(second, price, 100.0)}")
print("Heston's formula: price 10.394, delta 0.692")
