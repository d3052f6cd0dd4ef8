"""Photons from the Sun: what share has enough energy for a silicon solar cell?

Planck's law gives the density of photon energies as a formula, with no sampler and no closed-form
CDF. A cell converts a photon above its band gap, and keeps only the gap's worth of its energy.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

BOLTZMANN = 8.617333e-5  # eV per kelvin
GAP = 1.12  # eV


def log_planck(energy, temperature):
    return 2 * jnp.log(energy) - jnp.log(jnp.expm1(energy / (BOLTZMANN * temperature)))


for source, temperature in {"the Sun": 5772.0, "a filament lamp": 2700.0}.items():
    photons = mc.from_density(log_planck, low=0, args=(temperature,))
    energies = np.asarray(photons.sample(jax.random.key(0), (10**6,)))
    usable = np.mean(energies > GAP)
    exact = 2.701178 * BOLTZMANN * temperature  # π⁴ / (30 ζ(3)) kT
    print(f"{source}: mean energy {energies.mean():.3f} eV (exactly {exact:.3f})")
    print(
        f"  {usable:.1%} of photons are usable, for at most {usable * GAP / exact:.1%} efficiency"
    )
    print(f"  the sampler's measured error in probability is {photons.u_error:.0e}")
