"""What does dependence add to the price of reinsurance?

An insurer knows the law of its yearly wind and flood losses, and that their correlation is 0.6.
A reinsurer pays whatever their total exceeds 40 million by, up to 60 million more.
"""

import jax
import jax.numpy as jnp

import jaxmc as mc

losses = mc.LogNormal(loc=[1.5, 0.5], scale=[0.7, 1.1])  # wind and flood, in millions


def payout(loss):
    return jnp.clip(loss.sum() - 40, 0, 60)


for correlation in (0.0, 0.6):
    year = mc.GaussianCopula(losses, correlation)
    price = mc.expect(jax.random.key(0), payout, year)
    latent = float(year.latent_correlation[0, 1])
    print(f"correlation {correlation} (latent {latent:z.3f}): expected payout {price}")

# Skewed losses cannot be strongly opposed, whatever joins them.
try:
    mc.GaussianCopula(losses, -0.6)
except ValueError as error:
    print(error)
