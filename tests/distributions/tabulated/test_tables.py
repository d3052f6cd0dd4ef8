"""Laws from probabilities, grids and quantile functions, and the contract for every builder."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import integrate, stats

import jaxmc as mc
from tests.distributions.contract import Case, Contract
from tests.helpers import assert_follows, assert_frequencies

INF = np.inf
U = np.linspace(0, 1, 2003)[1:-1].astype(np.float32)
WEIGHTS = [
    lambda k, a: k * jnp.log(a) - gammaln(k + 1),
    lambda k, a: k * jnp.log1p(-a),
    lambda k, a: -a * jnp.log(k),
    lambda k, a: -abs(k - a) / 4,
    lambda k, a: jnp.where(k % 2 == 0, -k / a, -INF),
]


def log_pmf(k, index, a):
    return jax.lax.switch(index, WEIGHTS, k, a)


def build(index, a, low=0):
    return mc.from_pmf(log_pmf, low, args=(index, float(a)))


def assert_inverts(law, reference):
    k = np.asarray(law.icdf(U))
    assert law.ok
    assert law.u_error <= 2e-6
    assert np.all((reference.cdf(k - 1) < U + 2e-6) & (reference.cdf(k) >= U - 2e-6))
    np.testing.assert_allclose(law.cdf(k), reference.cdf(k), atol=2e-6)
    np.testing.assert_allclose(law.log_prob(k), reference.logpmf(k), atol=2e-5)
    np.testing.assert_allclose(law.mean, reference.mean(), 1e-5, 1e-6)


def test_from_pmf(key):
    assert_inverts(build(0, 4), stats.poisson(4))
    assert_inverts(build(1, 2**-20, 1), stats.geom(2**-20))
    assert_inverts(build(2, 2, 1), stats.zipf(2))
    assert_inverts(build(3, -(10**6), -INF), stats.dlaplace(0.25, loc=-(10**6)))
    draws = build(0, 4).sample(key, (10**6,))
    assert_frequencies(np.bincount(draws, minlength=30), stats.poisson.pmf(np.arange(30), 4))
    assert_frequencies(np.bincount(build(1, 2**-24).sample(key, (10**6,)) % 16), np.ones(16))
    assert not np.any(np.asarray(build(4, 20).sample(key, (10**6,))) % 2)


def test_from_pmf_reports_what_it_cannot_do():
    with pytest.warns(mc.ReliabilityWarning, match="missed its accuracy"):
        assert not build(4, 1e4).ok
    with pytest.warns(mc.ReliabilityWarning, match="missed its accuracy"):
        assert build(2, 1.5, 1).u_error == pytest.approx(stats.zipf.sf(2**20, 1.5) / 32, rel=0.1)
    for arguments, message in [
        ((2, 1, 1), "no finite sum"),
        ((2, 2, 0), "NaN or \\+inf at k = 0"),
        ((0, np.nan), "NaN or \\+inf"),
        ((0, 4, 0.5), "`low` must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(*arguments)


def test_a_table_look_up_gets_integers(key):
    table = jnp.log(jnp.array([1.0, 0.0, 3.0]))
    law = jax.jit(lambda: mc.from_pmf(lambda k: table[k], 0, 2))()
    np.testing.assert_allclose(np.exp(law.log_prob([0, 1, 2, 3, 0.5])), [0.25, 0, 0.75, 0, 0], 1e-6)


@pytest.mark.parametrize(
    "reference",
    [
        stats.poisson(0.6),
        stats.poisson(1e6),
        stats.geom(1e-3),
        stats.skellam(15, 8),
        stats.yulesimon(11),
        stats.binom(5, 0.4),
        stats.randint(-7, 31),
        stats.rv_discrete(values=([0.5, 7], [0.2, 0.8])),
    ],
)
def test_discrete_laws_of_scipy(reference):
    assert_inverts(mc.from_scipy(reference), reference)


def test_grids_converge_to_the_true_law(key):
    """At first order in the spacing, and at second with interpolation. The grid is uneven."""
    reference = stats.gamma(3)
    x = np.linspace(-1, 31, 3001)

    @jax.jit
    def tails(grid, values):
        return [mc.from_grid(grid, values, interpolate=flag).cdf(x) for flag in (False, True)]

    errors = []
    for size in (101, 1001):
        # Far points with no density keep the shapes equal.
        grid = np.append(30 * np.linspace(0, 1, size) ** 2, 31 + np.arange(1001 - size))
        found = tails(grid, reference.logpdf(grid))
        errors.append([abs(cdf - reference.cdf(x)).max() for cdf in found])
        # The interpolated law is that of the trapezoid rule, so its error is the rule's own.
        both = np.union1d(grid, x)
        areas = integrate.cumulative_trapezoid(np.interp(both, grid, reference.pdf(grid), 0), both)
        np.testing.assert_allclose(found[1], np.interp(x, both[1:], areas / areas[-1]), atol=2e-6)
    np.testing.assert_array_less(errors[1], [3e-3, 1e-5])
    np.testing.assert_allclose(np.divide(*errors), [10, 100], 0.3)


def test_a_grid_draws_its_own_points(key):
    grid = np.linspace(0, 1, 5)
    draws = mc.from_grid(grid, jnp.log(grid)).sample(key, (10**5,))
    counts = (np.asarray(draws)[:, None] == grid).sum(0)
    assert counts.sum() == 10**5
    assert_frequencies(counts, grid)
    for arguments in [([0, 0, 1], [0, 0, 0]), ([0, 1], [0]), ([0], [0]), (grid, grid * np.nan)]:
        with pytest.raises(ValueError, match=r"`grid`|`log_density`"):
            mc.from_grid(*arguments)


QUANTILES = [
    lambda u: jnp.tan(np.pi * (u - 0.5)),
    lambda u: u + (u > 0.3),
    lambda u: -jnp.log(u),
    lambda u: jnp.floor(4 * u),
]


def test_from_icdf(key):
    def icdf(u, index):
        return jax.lax.switch(index, QUANTILES, u)

    cauchy, gapped = (mc.from_icdf(icdf, args=(index,)) for index in (0, 1))
    assert_follows(cauchy.sample(key, (10**5,)), stats.cauchy.cdf)
    x = np.array([0.1, 0.8, 1.5, 3])
    np.testing.assert_allclose(cauchy.log_prob(x), stats.cauchy.logpdf(x), 1e-5)
    np.testing.assert_array_equal(gapped.log_prob(x), [0, -INF, 0, -INF])
    for index in (2, 3):
        with pytest.raises(ValueError, match="strictly increasing"):
            mc.from_icdf(icdf, args=(index,))


def gamma(a, rate):
    return mc.from_density(lambda x: (a - 1) * jnp.log(x) - rate * x, 0)


def poisson(rate):
    return mc.from_pmf(WEIGHTS[0], args=(rate,))


def exponential(rate):
    return mc.from_icdf(lambda u: -jnp.log1p(-u) / rate, isf=lambda p: -jnp.log(p) / rate)


def triangle(peak, width):
    grid = jnp.stack([0, peak, 1]) * width
    return mc.from_grid(grid, np.array([-INF, 0, -INF]), interpolate=True)


NUMERICAL = {"rtol": 2e-5, "least_tail": 1e-15, "broadcasts": False, "costly": True}


@pytest.mark.slow
class TestContract(Contract):
    """`from_cdf` and `from_scipy` build the same classes as `from_density` and `from_pmf`."""

    exhaustive = (True,)
    cases = (
        Case("from_density", gamma, lambda a, rate: stats.gamma(a, scale=1 / rate),
             [(2.5, 1.0), (0.5, 1e3)], [(2.5, -1.0), (-1.0, 1.0)], **NUMERICAL),
        Case("from_pmf", poisson, stats.poisson, [(4.0,), (0.01,)], [(-1.0,)], **NUMERICAL),
        Case("from_icdf", exponential, lambda rate: stats.expon(scale=1 / rate),
             [(2.0,)], [(-1.0,)], **NUMERICAL),
        Case("from_grid", triangle, lambda peak, width: stats.triang(peak, 0, width),
             [(0.25, 2.0)], [(1.5, 1.0)], **NUMERICAL | {"least_tail": 1e-7}),
    )  # fmt: skip


def laplace_cdf(x, loc):
    return 0.5 - jnp.sign(x - loc) * jnp.expm1(-abs(x - loc)) / 2


def test_a_cdf_far_from_zero():
    for loc in (1e4, -1e5):
        law = mc.from_cdf(laplace_cdf, args=(loc,))
        spacing = abs(np.spacing(np.float32(loc)))
        p = np.array([0.01, 0.3, 0.5, 0.9])
        np.testing.assert_allclose(law.icdf(p), stats.laplace.ppf(p, loc), atol=2 * spacing, rtol=0)
        assert law.u_error < spacing


@pytest.mark.parametrize("end", [np.inf, -np.inf])
def test_a_support_cannot_start_and_end_at_one_infinity(end):
    with pytest.raises(ValueError, match="or a whole number"):
        mc.from_pmf(jnp.negative, end, end)
    assert not jax.jit(lambda end: mc.from_pmf(jnp.negative, end, end, pieces=1024).ok)(end)


def test_scipys_derived_variables():
    z = stats.Normal()
    for given, same in [
        (stats.truncate(z, 1, 3), stats.truncnorm(1, 3)),
        (stats.exp(z), stats.lognorm(1)),
        (stats.abs(z), stats.halfnorm()),
        (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), stats.beta(2, 4)),
    ]:
        x = same.ppf([0.001, 0.3, 0.99])
        np.testing.assert_allclose(mc.from_scipy(given).cdf(x), same.cdf(x), atol=2e-6)


def falling(x, rate=1.0):
    return -rate * x


def waiting(u, rate):
    return -jnp.log1p(-u) / rate


BUILDERS = {
    "density": lambda rate: mc.from_density(falling, 0, args=(rate,)),
    "cdf": lambda rate: mc.from_cdf(laplace_cdf, args=(rate,)),
    "icdf": lambda rate: mc.from_icdf(waiting, args=(rate,)),
    "pmf": lambda rate: mc.from_pmf(functools.partial(falling, rate=np.float32([rate])), 0, 9),
    "scipy": lambda rate: mc.from_scipy(stats.expon(0, rate)),
    "batch": lambda rate: jax.vmap(BUILDERS["icdf"])(jnp.array([rate, 1, 5])),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_law_can_be_pickled_and_copied(name):
    law = BUILDERS[name](2.0)
    x = jnp.array([0.0, 1, 2])
    for twin in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law)):
        assert twin.ok.all()
        assert np.array_equal(twin.log_prob(x), law.log_prob(x))


RATE = 1.0


def waiting_at_a_global_rate(u):
    return waiting(u, RATE)


def test_a_pickle_holds_the_laws_own_function_as_it_was(monkeypatch):
    anonymous = mc.from_icdf(lambda u: waiting(u, 1.0))  # it shares the next one's compiled set-up
    law = mc.from_icdf(waiting_at_a_global_rate)
    assert pickle.loads(pickle.dumps(law)).icdf(0.5) == copy.deepcopy(anonymous).icdf(0.5)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    with pytest.raises(pickle.PicklingError, match="no longer computes"):
        pickle.dumps(law)
