"""A tour of jaxmc: five problems, each printed beside its known answer."""

import jax
import jax.numpy as jnp

import jaxmc as mc


def accept_reject(key):
    """Exact draws from a density with no name."""

    def log_density(theta):
        return 0.5 * jnp.log(theta) - theta / 4 - theta**2 / 2

    proposal, log_bound = mc.Exponential(1.686141), jnp.log(2.095313)
    draws = mc.rejection_sample(key, log_density, proposal, 100_000, log_bound=log_bound)
    return [("Posterior mean, by accept-reject", mc.estimators.mean(draws.samples), 0.950578)]


def rare_event(key):
    """A one-in-a-billion event, from draws that are aimed at it."""
    tail = mc.expect(key, lambda x: x > 6, mc.Normal(), 2**16, proposal=mc.Normal(6, 1))
    return [("P(normal > 6), by importance sampling", tail, 9.865876e-10)]


def option(key):
    """A price, and its derivative in the spot price."""

    def price(key, spot):
        def payoff(z):
            return jnp.exp(-0.05) * jnp.maximum(spot * jnp.exp(0.03 + 0.2 * z) - 100, 0)

        return mc.expect(key, payoff, mc.Normal(), 2**18)

    return [
        ("European call", price(key, 100.0), 10.450584),
        ("Its delta", mc.gradient(key, price, 100.0), 0.636831),
    ]


def gibbs(key):
    """exp(-xy) on the unit square: each variable is a truncated exponential, given the other."""

    def given(other):
        def draw(key, point):
            rate = point[other]
            return -jnp.log1p(mc.random.uniform(key) * jnp.expm1(-rate)) / rate

        return draw

    kernel = mc.mcmc.Gibbs({"x": given("y"), "y": given("x")})
    chains = mc.mcmc.sample(key, None, {"x": 0.5, "y": 0.5}, kernel=kernel)
    return [("E x under exp(-xy), by Gibbs sampling", chains.expect(lambda p: p["x"]), 0.461812)]


def eight_schools(key):
    """The effects of coaching (Rubin, 1981), by Hamiltonian Monte Carlo."""
    effects = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_posterior(p):
        prior = mc.Normal(0, 5).log_prob(p["mu"]) + mc.Cauchy(0, 5).log_prob(p["tau"])
        schools = mc.Normal(p["mu"] + p["tau"] * p["z"], errors).log_prob(effects)
        return prior + jnp.sum(mc.Normal().log_prob(p["z"]) + schools)

    start = {"mu": 0.0, "tau": 1.0, "z": jnp.zeros(8)}
    chains = mc.mcmc.sample(key, log_posterior, start, bounds={"tau": (0, jnp.inf)})
    means = chains.expect(lambda p: jnp.stack([p["mu"], p["tau"]]))
    return [("Eight schools: mu and tau", means, "4.41, 3.60")]


problems = [accept_reject, rare_event, option, gibbs, eight_schools]
for problem, key in zip(problems, jax.random.split(jax.random.key(0), len(problems)), strict=True):
    for name, estimate, known in problem(key):
        print(f"{name:40}{estimate!s:48}known: {known}")
