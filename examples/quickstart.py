"""A tour of jaxmc: five problems, each printed beside its known answer."""

import jax
import jax.numpy as jnp

import jaxmc as mc

keys = iter(jax.random.split(jax.random.key(0), 6))


def show(name, estimate, known):
    print(f"{name:40}{estimate!s:48}known: {known}")


# Exact draws from a density with no name, by accept-reject.
def log_density(theta):
    return 0.5 * jnp.log(theta) - theta / 4 - theta**2 / 2


proposal, log_bound = mc.Exponential(1.686141), jnp.log(2.095313)
draws = mc.rejection_sample(next(keys), log_density, proposal, 100_000, log_bound=log_bound)
show("Posterior mean, by accept-reject", mc.estimators.mean(draws.samples), 0.950578)

# A one-in-a-billion event, from a million draws aimed at it.
tail = mc.expect(next(keys), lambda x: x > 6, mc.Normal(), proposal=mc.Normal(6, 1))
show("P(normal > 6), by importance sampling", tail, 9.865876e-10)


# An option's price, and its derivative in the spot price.
def price(key, spot):
    def payoff(z):
        return jnp.exp(-0.05) * jnp.maximum(spot * jnp.exp(0.03 + 0.2 * z) - 100, 0)

    return mc.expect(key, payoff, mc.Normal(), 2**18)


show("European call", price(next(keys), 100.0), 10.450584)
show("Its delta", mc.gradient(next(keys), price, 100.0), 0.636831)


# Gibbs sampling of exp(-xy) on the unit square, from its exact conditionals.
def given(other):
    return lambda key, point: mc.Truncated(mc.Exponential(point[other]), 0, 1).sample(key)


gibbs = mc.mcmc.Gibbs({"x": given("y"), "y": given("x")})
chains = mc.mcmc.sample(next(keys), None, {"x": 0.5, "y": 0.5}, kernel=gibbs)
show("E x under exp(-xy), by Gibbs sampling", chains.expect(lambda point: point["x"]), 0.461812)

# Coaching effects in eight schools (Rubin, 1981), by Hamiltonian Monte Carlo.
effects = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_posterior(p):
    prior = mc.Normal(0, 5).log_prob(p["mu"]) + mc.Cauchy(0, 5).log_prob(p["tau"])
    schools = mc.Normal(p["mu"] + p["tau"] * p["z"], errors).log_prob(effects)
    return prior + jnp.sum(mc.Normal().log_prob(p["z"]) + schools)


start = {"mu": 0.0, "tau": 1.0, "z": jnp.zeros(8)}
chains = mc.mcmc.sample(next(keys), log_posterior, start, bounds={"tau": (0, jnp.inf)})
show(
    "Eight schools: mu and tau",
    chains.expect(lambda p: jnp.stack([p["mu"], p["tau"]])),
    "4.41, 3.60",
)
