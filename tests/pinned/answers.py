"""One call of each driver with a fixed key, and the figures that are read from its result.

`stored/0.2/answers.json` holds what release 0.2.0 gave. The calls use public names alone.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from tests.pinned import runs

SHORT_RUN = {"chains": 4, "warmup": 30, "draws": 4}


def figures(estimate):
    return {"value": estimate.value, "stderr": estimate.stderr}


def payoff(z, spot=100.0):
    return jnp.maximum(spot * jnp.exp(0.2 * z) - 100, 0)


def bell(x):
    return -jnp.sum((x - 3) ** 2) / 2


def variates(key):
    return {
        "normal": mc.random.normal(key, (4,)),
        "gamma": mc.random.gamma(key, 2.5, (4096,))[::512],
        "poisson": mc.random.poisson(key, 40.0, (4096,))[::512],
        "truncated": mc.Truncated(mc.Normal(), 2.0).sample(key, (4,)),
    }


def expect(key):
    return figures(mc.expect(key, payoff, mc.Normal(), 2**18))


def expect_with_everything(key):
    options = {"proposal": mc.Normal(0.5, 1.5), "controls": (runs.identity, 0.0)}
    return figures(mc.expect(key, payoff, mc.Normal(), 2**12, method="sobol", **options))


def derivative(key):
    def price(spot):
        return mc.expect(key, payoff, mc.Normal(), 2**12, args=(spot,)).value

    return jax.grad(price)(100.0)


def simulate(key):
    return figures(mc.simulate(key, runs.path_end_squared, 2**10, args=(1 / 16,)))


def adaptive(key):
    return figures(mc.integrate(key, lambda x: jnp.exp(-50 * x**2), -1, 1, proposal="adaptive"))


def tally(key):
    found = mc.tally(key, jnp.exp, mc.Normal(), 2**16, edges=[0, 1, 3])
    return {"quantile": figures(found.quantile(0.9)), "histogram": figures(found.histogram)}


def rejection_sample(key):
    return mc.rejection_sample(key, runs.gaussian, mc.Cauchy(), 8, log_bound=3.0).samples


def sir(key):
    return mc.sir(key, runs.gaussian, mc.Cauchy(), 8).samples


def chains(kernel):
    """The run is short, since an accept test would in time turn rounding into another path."""

    def draws(key):
        return mc.mcmc.sample(key, bell, np.zeros(2), kernel=kernel(), **SHORT_RUN).draws

    return draws


def smc(key):
    found = mc.smc(key, bell, mc.Normal(np.zeros(2), 10), 2048)
    return {"log_normalizer": found.log_normalizer, "mean": figures(found.expect())}


def rare_event(key):
    return figures(mc.rare_event(key, jnp.sum, mc.Normal(), 3, 2048))


CALLS = {
    "variates": variates,
    "expect": expect,
    "expect_with_everything": expect_with_everything,
    "derivative": derivative,
    "simulate": simulate,
    "adaptive": adaptive,
    "tally": tally,
    "rejection_sample": rejection_sample,
    "sir": sir,
    "hmc": chains(mc.mcmc.HMC),
    "random_walk": chains(mc.mcmc.RandomWalk),
    "slice": chains(mc.mcmc.Slice),
    "smc": smc,
    "rare_event": rare_event,
}
