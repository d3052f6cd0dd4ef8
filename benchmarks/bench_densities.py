"""`log_prob` against `jax.scipy.stats`, alone and with its gradient in the parameters."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxmc as mc
from benchmarks.timing import Case

POINTS = 2**20
LAWS: dict[str, tuple[Callable[..., Any], tuple[float, ...]]] = {
    "Normal": (stats.norm.logpdf, (0.3, 2.0)),
    "Uniform": (lambda x, low, high: stats.uniform.logpdf(x, low, high - low), (-0.3, 2.0)),
    "Exponential": (lambda x, rate: stats.expon.logpdf(x, scale=1 / rate), (2.0,)),
    "Laplace": (stats.laplace.logpdf, (0.3, 2.0)),
    "Cauchy": (stats.cauchy.logpdf, (0.3, 2.0)),
    "Logistic": (stats.logistic.logpdf, (0.3, 2.0)),
    "Gamma": (lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate), (2.5, 2.0)),
    "Beta": (stats.beta.logpdf, (2.5, 2.0)),
    "StudentT": (stats.t.logpdf, (4.0, 0.3, 2.0)),
    "Bernoulli": (stats.bernoulli.logpmf, (0.3,)),
    "Poisson": (stats.poisson.logpmf, (4.0,)),
    "Binomial": (lambda x, p: stats.binom.logpmf(x, 30, p), (0.3,)),
}


def with_gradient(log_prob: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda parameters, x: log_prob(parameters, x).sum())


def cases() -> Iterator[Case]:
    key = jax.random.key(0)
    spread = jnp.asarray(np.linspace(0.5, 1.5, POINTS), float)
    for name, (peer, values) in LAWS.items():
        law = functools.partial(mc.Binomial, 30) if name == "Binomial" else getattr(mc, name)
        pair = (lambda p, x, law=law: law(*p).log_prob(x), lambda p, x, peer=peer: peer(x, *p))
        single = tuple(map(jnp.asarray, values))
        for whose, parameters in {
            "one law": single,
            "a law each": [x * spread for x in single],
        }.items():
            x = law(*parameters).sample(key, POINTS if whose == "one law" else ())
            for what, functions in {"": pair, " and gradient": map(with_gradient, pair)}.items():
                ours, theirs = (functools.partial(jax.jit(f), parameters, x) for f in functions)
                peers, targets = {"jax.scipy.stats": theirs}, {"jax.scipy.stats": 0.67}
                yield Case(f"{name}.log_prob{what}, {whose}", POINTS, ours, peers, targets)
