"""The Greeks of a call and of a digital option, with error bars.

The market's parameters are in the law of the final price, and not in the payoffs. So a payoff's
jump stays put, and its gradient can come from the score function. The call has only a kink, and
gets the less noisy pathwise gradient. Neither has to be asked for.
"""

import jax
import jax.numpy as jnp

import jaxmc as mc

STRIKE, RATE = 100.0, 0.05


def call(price):
    return jnp.exp(-RATE) * jnp.maximum(price - STRIKE, 0)


def digital(price):
    return jnp.exp(-RATE) * (price > STRIKE)


def worth(key, market, payoff):
    drift = RATE - market["volatility"] ** 2 / 2
    final_price = mc.LogNormal(jnp.log(market["spot"]) + drift, market["volatility"])
    return mc.expect(key, payoff, final_price, 2**15, method="antithetic")


market = {"spot": 100.0, "volatility": 0.2}
for payoff, delta, vega in ((call, 0.636831, 37.524035), (digital, 0.018762, -0.656671)):
    greeks = mc.gradient(jax.random.key(0), worth, market, args=(payoff,))
    print(f"{payoff.__name__}: {greeks}")
    print(f"  Black and Scholes: delta (spot) {delta}, vega (volatility) {vega}")
