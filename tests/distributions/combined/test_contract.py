"""The contract of every distribution, and the drivers, on the laws built from others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmc as mc
from tests.distributions.contract import Case, Contract
from tests.distributions.tools import jit
from tests.helpers import assert_estimates

pytestmark = pytest.mark.slow
inf, nan = np.inf, np.nan


class Normals:
    """A multivariate normal with the names that the contract reads."""

    def __init__(self, loc, covariance):
        law = stats.multivariate_normal(loc, covariance)
        self.logpdf, self.rvs = law.logpdf, law.rvs
        self.mean, self.var = lambda: loc, lambda: np.diag(covariance)


class Students:
    """A multivariate t law, likewise."""

    def __init__(self, df, loc, scale):
        law = stats.multivariate_t(loc, scale, df)
        self.logpdf, self.rvs = law.logpdf, law.rvs
        self.mean, self.var = lambda: loc, lambda: np.diag(scale) * df / (df - 2)


class Counts:
    """A multinomial law, from weights."""

    def __init__(self, n, weights):
        law = stats.multinomial(n, weights / weights.sum())
        self.logpmf, self.rvs, self.mean = law.logpmf, law.rvs, law.mean
        self.var = lambda: np.diag(law.cov())


class Shares:
    """A Dirichlet law that forgives the rounding of its points."""

    def __init__(self, a):
        law = stats.dirichlet(a)
        self.logpdf = lambda x: law.logpdf(x / x.sum())
        self.rvs, self.mean, self.var = law.rvs, law.mean, law.var


class TwoNormals:
    """N(0, 1) with weight 1, and N(loc, scale²) with weight w."""

    def __init__(self, w, loc, scale):
        def mixed(name):
            first, second = (getattr(law, name) for law in (stats.norm(), stats.norm(loc, scale)))
            return lambda *x: (first(*x) + w * second(*x)) / (1 + w)

        def inverse(tail):
            def solve(p):
                return optimize.brentq(lambda x: tail(x) - p, -200, 200, xtol=1e-14, rtol=1e-15)

            return np.vectorize(solve)

        self.cdf, self.sf, self.mean = mixed("cdf"), mixed("sf"), mixed("mean")
        self.ppf, self.isf = inverse(self.cdf), inverse(self.sf)
        self.logpdf = lambda x: np.log(mixed("pdf")(x))
        self.var = lambda: mixed("moment")(2) - self.mean() ** 2
        self.support = lambda: (-inf, inf)


COVARIANCE = [[2.0, 0.6], [0.6, 1.0]]


def regression(loc, slope, scale):
    """A `Joint` of dependent variables, as the vector that the contract reads."""
    law = mc.Joint({"x": mc.Normal(loc), "y": lambda x: mc.Normal(slope * x, scale)})
    return mc.Transformed(
        law, lambda p: jnp.stack([p["x"], p["y"]]), lambda v: {"x": v[0], "y": v[1]}
    )


class TestBuiltLaws(Contract):
    cases = (
        Case(
            "MultivariateNormal",
            mc.MultivariateNormal,
            Normals,
            rows=[([1.0, -2.0], COVARIANCE), ([1.0, 1e3], [[1e-2, 0.5], [0.5, 1e2]])],
            invalid=[([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]]), ([nan, 0.0], COVARIANCE)],
        ),
        Case(
            "MultivariateStudentT",
            mc.MultivariateStudentT,
            Students,
            rows=[(9.0, [1.0, -2.0], COVARIANCE), (300.0, [1.0, 1e3], [[1e-2, 0.5], [0.5, 1e2]])],
            invalid=[(0.0, [0.0, 0.0], COVARIANCE), (9.0, [0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]])],
        ),
        Case(
            "BrownianMotion",
            mc.BrownianMotion,
            lambda times: Normals(0 * times, np.minimum.outer(times, times)),
            rows=[([0.5, 0.75, 3.0],), ([1e-6, 1.0, 1e3],)],
            invalid=[([1.0, 1.0, 2.0],), ([-1.0, 1.0, 2.0],), ([1.0, 2.0, inf],)],
        ),
        Case(
            "Multinomial",
            mc.Multinomial,
            Counts,
            rows=[(20, [1.0, 2.0, 5.0]), (10**4, [1e-3, 1.0, 1.0]), (1, [3.0, 1.0, 1.0])],
            invalid=[(-1, [1.0, 1.0, 1.0]), (5, [1.0, -1.0, 1.0])],
        ),
        Case(
            "Dirichlet",
            mc.Dirichlet,
            Shares,
            rows=[([2.0, 3.0, 1.5],), ([0.5, 1.0, 0.7],), ([30.0, 10.0, 20.0],)],
            invalid=[([1.0, 0.0, 1.0],), ([1.0, inf, 1.0],)],
        ),
        Case(
            "GaussianCopula",
            lambda loc, r: mc.GaussianCopula(mc.Normal(loc), r, kind="latent"),
            lambda loc, r: Normals(loc, np.array([[1, r], [r, 1]])),
            rows=[([1.0, -2.0], 0.5), ([3.0, 1.0], -0.8)],
            invalid=[([1.0, 1.0], 1.5)],
            broadcasts=False,
        ),
        Case(
            "Truncated",
            lambda loc, scale, low, high: mc.Truncated(mc.Normal(loc, scale), low, high),
            lambda m, s, low, high: stats.truncnorm((low - m) / s, (high - m) / s, m, s),
            rows=[(0.5, 2.0, -1.0, 3.0), (1.0, 1.0, 0.0, inf), (1.0, 1.0, 7.0, 9.0)],
            invalid=[(0.0, 1.0, 2.0, 1.0), (0.0, -1.0, 0.0, 1.0), (0.0, 1.0, nan, 1.0)],
            rtol=3e-5,
            least_tail=1e-4,  # SciPy's own tails cancel next to a limit
        ),
        Case(
            "Transformed",
            lambda loc, scale: mc.Transformed(mc.Normal(loc, scale), jnp.exp, jnp.log),
            lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
            rows=[(0.5, 0.7), (-3.0, 2.0)],
            invalid=[(0.0, -1.0)],
        ),
        Case(
            "Mixture",
            lambda w, loc, scale: mc.Mixture(
                jnp.stack([jnp.ones_like(w), w], -1), [mc.Normal(), mc.Normal(loc, scale)]
            ),
            TwoNormals,
            rows=[(2.0, 3.0, 0.5), (1e-3, -10.0, 2.0)],
            invalid=[(-1.0, 0.0, 1.0), (1.0, 0.0, 0.0)],
        ),
        Case(
            "Joint",
            regression,
            lambda m, b, s: Normals(np.array([m, b * m]), np.array([[1, b], [b, b * b + s * s]])),
            rows=[(0.5, 2.0, 0.7), (-3.0, -0.1, 20.0)],
            invalid=[(nan, 1.0, 1.0)],
            broadcasts=False,
            moments=False,
        ),
    )


def everything(t):
    """A law with a part of each kind. The sum of a draw has the mean `exact_total(t)`."""
    return mc.Joint(
        {
            "p": mc.Truncated(mc.Uniform(), high=t[0]),
            "k": lambda p: mc.Bernoulli(p),
            "x": lambda k: mc.Mixture(jnp.array([1, t[1]]), [mc.Normal(k), mc.Exponential()]),
            "y": mc.Transformed(mc.Uniform(), lambda u: t[2] * u, lambda y: y / t[2]),
            "z": mc.MultivariateNormal(jnp.array([t[3], 0]), COVARIANCE),
        }
    )


def total(draw):
    return sum(x.sum() for x in draw.values())


def exact_total(t):
    return t[0] + (t[0] / 2 + t[1]) / (1 + t[1]) + t[2] / 2 + t[3]


@pytest.mark.parametrize("method", ["iid", "sobol"])
def test_gradient_of_an_estimate(key, method):
    def estimate(key, t):
        return mc.expect(key, total, everything(t), 2**14, method=method)

    t = jnp.array([0.8, 2, 3, 1])
    assert_estimates(mc.gradient(key, estimate, t), jax.grad(exact_total)(t))


def test_inside_shard_map(key):

    def draw(t):
        x = everything(t[0]).sample(key, (4,))
        shares = mc.Mixture([1, 1], mc.Dirichlet(t.reshape(2, 2))).sample(key, (4,))
        pairs = mc.GaussianCopula(mc.Exponential(t[0, :2]), t[0, 0] / 2).sample(key, (4,))
        return x, everything(t[0]).log_prob(x), shares, pairs

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("device",)), PartitionSpec("device")
    t = jnp.array([[0.8, 2, 3, 1]])
    mapped = jit(jax.shard_map(draw, mesh=mesh, in_specs=spec, out_specs=spec))(t)
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-5), mapped, jit(draw)(t))
