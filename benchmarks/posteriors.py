"""Four posteriors on simulated data, each as a log density in JAX and as a model in PyMC.

Scales are sampled by their logs, which is what PyMC does too, and hierarchies are not centred.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Posterior(NamedTuple):
    """`likelihood(p, exp)` gives a family, its parameters and the data, in either library.

    Entries whose name begins with "sd" are half-normal. The rest are normal, with unit scale.
    """

    shapes: dict[str, Any]
    likelihood: Callable

    def start(self):
        return {name: np.zeros(shape, np.float32) for name, shape in self.shapes.items()}

    def log_density(self, q):
        p = {name: jnp.exp(x) if name.startswith("sd") else x for name, x in q.items()}
        prior = -sum(jnp.sum(x**2) for x in p.values()) / 2
        prior += sum(x for name, x in q.items() if name.startswith("sd"))
        family, mean, y = self.likelihood(p, jnp.exp)
        if family == "normal":
            return prior - jnp.sum(((y - mean) / p["sd"]) ** 2) / 2 - y.size * q["sd"]
        normalizer = jax.nn.softplus(mean) if family == "bernoulli" else jnp.exp(mean)
        return prior + jnp.sum(y * mean - normalizer)

    def in_pymc(self):
        import pymc as pm

        with pm.Model() as model:
            p = {
                name: pm.HalfNormal(name) if name.startswith("sd") else pm.Normal(name, shape=shape)
                for name, shape in self.shapes.items()
            }
            family, mean, y = self.likelihood(p, pm.math.exp)
            if family == "normal":
                pm.Normal("y", mean, p["sd"], observed=y)
            elif family == "bernoulli":
                pm.Bernoulli("y", logit_p=mean, observed=y)
            else:
                pm.Poisson("y", pm.math.exp(mean), observed=y)
        return model


def _coins(rng, logits):
    return (logits + rng.logistic(size=logits.shape) > 0).astype(np.float32)


def regression():
    """Logistic, with 25 correlated predictors of unequal scale and 1,000 rows."""
    rng, scales = np.random.default_rng(0), np.logspace(-0.5, 1, 25)
    x = (rng.normal(size=(1000, 25)) + rng.normal(size=(1000, 1))) * scales
    y = _coins(rng, x @ (rng.normal(0, 0.3, 25) / scales))
    return Posterior({"beta": 25}, lambda p, exp: ("bernoulli", x @ p["beta"], y))


def varying_slopes():
    """An intercept and a slope for each of 80 groups of unequal size: 165 dimensions."""
    rng = np.random.default_rng(1)
    group, x = rng.choice(80, 1000, p=rng.dirichlet(np.ones(80))), rng.normal(size=1000)
    y = rng.normal(1, 0.4, 80)[group] + rng.normal(-0.5, 0.2, 80)[group] * x
    y += rng.normal(0, 0.8, 1000)

    def likelihood(p, exp):
        a, b = p["mean_a"] + p["sd_a"] * p["a"], p["mean_b"] + p["sd_b"] * p["b"]
        return "normal", a[group] + b[group] * x, y

    scalars = dict.fromkeys(["mean_a", "mean_b", "sd_a", "sd_b", "sd"], ())
    return Posterior(scalars | {"a": 80, "b": 80}, likelihood)


def item_response():
    """Two parameters for each of 20 questions, and 100 abilities: 143 dimensions."""
    rng = np.random.default_rng(2)
    gaps = rng.normal(size=(100, 1)) - rng.normal(size=20)
    y = _coins(rng, rng.lognormal(0, 0.4, 20) * gaps)

    def likelihood(p, exp):
        gaps = p["ability"][:, None] - p["mean"] - p["sd_hard"] * p["hard"]
        return "bernoulli", exp(p["sd_sharp"] * p["sharp"]) * gaps, y

    scalars = dict.fromkeys(["mean", "sd_hard", "sd_sharp"], ())
    return Posterior(scalars | {"ability": 100, "hard": 20, "sharp": 20}, likelihood)


def crossed_effects():
    """2,000 counts, with effects of 500 subjects and 30 sites: 533 dimensions."""
    rng = np.random.default_rng(3)
    subject, site = rng.integers(500, size=2000), rng.integers(30, size=2000)
    y = rng.poisson(np.exp(0.5 + rng.normal(0, 0.5, 500)[subject] + rng.normal(0, 0.3, 30)[site]))

    def likelihood(p, exp):
        effects = (p["sd_subject"] * p["subject"])[subject] + (p["sd_site"] * p["site"])[site]
        return "poisson", p["mean"] + effects, y

    scalars = dict.fromkeys(["mean", "sd_subject", "sd_site"], ())
    return Posterior(scalars | {"subject": 500, "site": 30}, likelihood)


POSTERIORS = {f.__name__: f for f in (regression, varying_slopes, item_response, crossed_effects)}
