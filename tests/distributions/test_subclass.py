"""Laws written outside the library, with public names alone."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxmc as mc
from tests.distributions.contract import Case, Contract
from tests.distributions.tools import jit
from tests.helpers import assert_estimates, assert_mean


class Kumaraswamy(mc.Distribution):
    a: jax.Array
    b: jax.Array = 1.0
    support = (0.0, 1.0)

    @property
    def valid(self):
        return (self.a > 0) & (self.b > 0)

    def log_density(self, x):
        a, b = self.a, self.b
        return jnp.log(a * b) + (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-(x**a))

    def log_tails(self, x):
        log_upper = self.b * jnp.log1p(-(x**self.a))
        return jnp.log(-jnp.expm1(log_upper)), log_upper

    def quantile(self, lower, upper):
        log_upper = jnp.where(lower < upper, jnp.log1p(-lower), jnp.log(upper))
        return (-jnp.expm1(log_upper / self.b)) ** (1 / self.a)


def moment(n, a, b):
    return b * special.beta(1 + n / a, b)


class RootOfBeta:
    """If X has Kumaraswamy's law, Xᵃ has the law Beta(1, b)."""

    def __init__(self, a, b):
        law = stats.beta(1, b)
        self.cdf, self.sf = (lambda x, f=f: f(np.maximum(x, 0) ** a) for f in (law.cdf, law.sf))
        self.ppf, self.isf = (lambda p, f=f: f(p) ** (1 / a) for f in (law.ppf, law.isf))
        self.logpdf = lambda x: law.logpdf(x**a) + np.log(a * x ** (a - 1))
        self.mean, self.support = lambda: moment(1, a, b), law.support
        self.var = lambda: moment(2, a, b) - self.mean() ** 2


class TestKumaraswamy(Contract):
    cases = (
        Case(
            "Kumaraswamy",
            Kumaraswamy,
            RootOfBeta,
            rows=[(2.0, 3.0), (0.7, 5.0)],
            invalid=[(-1.0, 1.0)],
            least_tail=1e-7,
            costly=True,
            variant=True,
        ),
    )


def test_it_gets_sobol_points_and_gradients(key):
    def estimate(key, a):
        return mc.expect(key, lambda x: x, Kumaraswamy(a, 3), 2**12, method="sobol")

    found = estimate(key, 2.0)
    assert_estimates(found, moment(1, 2, 3))
    assert found.stderr < 0.1 * 0.2 / 2**6
    slope = (moment(1, 2.0001, 3) - moment(1, 1.9999, 3)) / 0.0002
    assert_estimates(mc.gradient(key, estimate, 2.0), slope)


def test_it_is_a_part_of_other_laws(key):
    law, exact = Kumaraswamy(2, 3), RootOfBeta(2, 3)
    mixed = mc.Mixture([1, 3], [mc.Truncated(law, high=0.5), law])
    below = integrate.quad(lambda x: x * np.exp(exact.logpdf(x)), 0, 0.5)[0] / exact.cdf(0.5)
    draws, cdf = jax.jit(lambda law: (law.sample(key, 2**14), law.cdf(0.3)))(mixed)
    assert_mean(draws, (below + 3 * exact.mean()) / 4)
    assert_allclose(cdf, exact.cdf(0.3) * (1 / exact.cdf(0.5) + 3) / 4, rtol=1e-5)


class Walk(mc.Distribution):
    """A plain `__init__`, a static size, and hooks that are written for one draw."""

    def __init__(self, scale, steps):
        self.scale, self.event_shape = scale, (steps,)

    def log_density(self, x):
        return jnp.sum(mc.Normal(0, self.scale).log_prob(jnp.diff(x, prepend=0)))

    def from_uniforms(self, lower, upper):
        return jnp.cumsum(mc.Normal(0, self.scale).icdf(lower))


def test_a_law_of_vectors_with_a_plain_init(key):
    law = pickle.loads(pickle.dumps(Walk(2.0, 3)))
    assert jax.tree.leaves(law) == [2.0]
    assert (law.batch_shape, repr(law)) == ((), "Walk(scale=2.0, event_shape=(3,))")
    x = law.sample(key, (4, 2))
    exact = stats.multivariate_normal(cov=4 * np.minimum.outer([1, 2, 3], [1, 2, 3]))
    assert_allclose(law.log_prob(x), exact.logpdf(x), rtol=1e-5)

    def variance(law):
        return mc.expect(key, lambda x: x[-1] ** 2, law, 2**13, method="sobol").value

    assert_allclose(jax.grad(variance)(law).scale, 12, rtol=0.01)
    with pytest.raises(AttributeError, match="immutable"):
        law.scale = 1.0


@dataclasses.dataclass(frozen=True)
class Failures(mc.Distribution):
    """A discrete law that gives no quantile."""

    p: float
    discrete, support = True, (0, jnp.inf)

    def log_density(self, k):
        return k * jnp.log1p(-self.p) + jnp.log(self.p)

    def log_tails(self, k):
        log_upper = (k + 1) * jnp.log1p(-self.p)
        return jnp.log(-jnp.expm1(log_upper)), log_upper


def test_a_discrete_law_from_its_tails(key):
    law, exact, x = Failures(0.3), stats.geom(0.3, loc=-1), np.array([-1, 0, 0.5, 4])
    assert_allclose(law.log_prob(x), exact.logpmf(x), rtol=1e-6)
    assert_allclose(law.cdf(x), exact.cdf(x), rtol=1e-6)
    assert law.icdf([0, 0.2, 0.9]).tolist() == [0, 0, 6]
    slope = mc.gradient(key, lambda key, p: mc.expect(key, lambda k: k, Failures(p), 2**13), 0.3)
    assert_estimates(slope, -1 / 0.3**2)


def test_a_hook_of_a_built_in_law_can_be_overridden(key):
    class Shifted(mc.Gamma):
        def quantile(self, lower, upper):
            return super().quantile(lower, upper) + 5

    assert_mean(Shifted(2.0).sample(key, 1000), 7)


def test_a_shortcut_lapses_with_the_hook_that_it_refines():
    class Doubled(mc.Exponential):
        def log_density(self, x):
            return super().log_density(x / 2) - jnp.log(2)

        def log_tails(self, x):
            return super().log_tails(x / 2)

        def quantile(self, lower, upper):
            return 2 * super().quantile(lower, upper)

    law, exact, x = Doubled(1.0), stats.expon(scale=2), np.array([-1.0, 3.0])
    found = jit(lambda law: (law.log_prob(x), law.cdf(x), law.entropy))(law)
    assert_allclose(found[:2], [exact.logpdf(x), exact.cdf(x)], rtol=1e-6)
    assert_allclose(found[2], exact.entropy(), rtol=1e-4)


@pytest.mark.parametrize("family", [mc.Normal, mc.Gamma, mc.Weibull])
def test_a_subclass_may_narrow_the_support(family):
    narrowed = type("Narrowed", (family,), {"support": (0.0, 1.0)})
    inside, outside = narrowed(2.0, 1.0).log_prob([0.5, 1.5])
    assert inside > outside == -np.inf


def test_a_missing_hook_is_named(key):
    class Empty(mc.Distribution):
        a: float

    calls = {
        "log_density": lambda law: law.log_prob(0.0),
        "log_tails": lambda law: law.cdf(0.0),
        "quantile": lambda law: law.icdf(0.5),
        "from_uniforms": lambda law: mc.expect(key, jnp.sin, law, 64),
        "moments": lambda law: law.mean,
    }
    for hook, call in calls.items():
        with pytest.raises(NotImplementedError, match=f"Empty.*`{hook}"):
            call(Empty(1))
    with pytest.raises(TypeError, match=r"Empty\(a\): missing"):
        Empty()
    with pytest.raises(TypeError, match=r"\(self, lower, upper\)"):
        type("Short", (mc.Distribution,), {"quantile": lambda self, u: u})
