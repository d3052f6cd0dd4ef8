"""Targets whose normalisers are known."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc as mc


def kaufman(rows, columns, temperature):
    """log Z of a periodic Ising grid (Kaufman, "Crystal statistics II", 1949)."""
    k, order = 1 / temperature, np.arange(2 * columns)
    gamma = np.arccosh(np.cosh(2 * k) / np.tanh(2 * k) - np.cos(np.pi * order / columns))
    gamma[0] = 2 * k + np.log(np.tanh(k))
    terms = [2 * f(rows * gamma[odd::2] / 2) for odd in (0, 1) for f in (np.cosh, np.sinh)]
    logs, signs = np.log(np.abs(terms)).sum(1), np.sign(terms).prod(1)
    return rows * columns / 2 * np.log(2 * np.sinh(2 * k)) + special.logsumexp(logs, b=signs / 2)


class Regression:
    """y = X w + noise, with correlated columns and a normal prior on w."""

    def __init__(self, rows, size, *, spread=3.0, noise=0.5):
        rng = np.random.default_rng(0)
        self.x = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
        self.y = self.x @ rng.normal(size=size) + noise * rng.normal(size=rows)
        self.spread, self.noise, self.prior = spread, noise, mc.Normal(np.zeros(size), spread)
        self.covariance = np.linalg.inv(self.x.T @ self.x / noise**2 + np.eye(size) / spread**2)
        self.mean = self.covariance @ self.x.T @ self.y / noise**2
        self.evidence = self.evidence_at(noise)

    def evidence_at(self, noise):
        covariance = self.spread**2 * self.x @ self.x.T + noise**2 * np.eye(len(self.y))
        return stats.multivariate_normal(cov=covariance).logpdf(self.y)

    def log_density(self, w, noise=None):
        likelihood = mc.Normal(jnp.asarray(self.x) @ w, self.noise if noise is None else noise)
        return self.prior.log_prob(w).sum() + likelihood.log_prob(self.y).sum()


def two_modes(x):
    """A normalised density with 20% of its mass at 5, narrowly, and the rest at -5."""
    minor, major = mc.Normal(5, 0.5).log_prob(x).sum(), mc.Normal(-5, 1).log_prob(x).sum()
    return jnp.logaddexp(np.log(0.2) + minor, np.log(0.8) + major)


def scaled_sum(x):
    """A standard normal, if the elements of `x` are."""
    return x.sum() / np.sqrt(x.size)


def normals(size):
    return mc.Normal(np.zeros(size))


def assert_covers(low, high, exact, ok):
    """95% intervals cover in 90% to 98% of the runs that are ok, which are nearly all."""
    ok = np.asarray(ok)
    assert ok.mean() > 0.95
    assert 0.9 <= np.mean(np.asarray((low <= exact) & (exact <= high))[ok]) <= 0.98
