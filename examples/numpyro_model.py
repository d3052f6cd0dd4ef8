"""Sample a model written in NumPyro: failure rates of ten pumps at a power plant.

The data is that of Gaver and O'Muircheartaigh (1987). The rates share a gamma prior, so a pump
with a short record borrows strength from the others.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import jaxmc as mc

FAILURES = jnp.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
KILOHOURS = jnp.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])


def model(kilohours, failures):
    alpha = numpyro.sample("alpha", dist.Exponential(1.0))
    beta = numpyro.sample("beta", dist.Gamma(0.1, 1.0))
    with numpyro.plate("pumps", len(failures)):
        rate = numpyro.sample("rate", dist.Gamma(alpha, beta))
        numpyro.sample("failures", dist.Poisson(rate * kilohours), obs=failures)


chains = mc.mcmc.sample_numpyro(jax.random.key(0), model, args=(KILOHOURS, FAILURES))
means = chains.expect()
print(chains)
print(f"{'pump':>4} {'observed rate':>14} {'posterior mean':>15}")
for pump, observed in enumerate((FAILURES / KILOHOURS).tolist()):
    mean, error = means.value["rate"][pump], means.stderr["rate"][pump]
    print(f"{pump + 1:4} {observed:14.3f} {mean:8.3f} ± {error:.3f}")
