import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, jit
from tests.helpers import assert_follows, assert_frequencies, assert_mean

inf = np.inf

# loc, low, high: central, remote, narrow, and remote with a limit at 0.
NORMALS = np.float32(
    [
        (0, -1, 2),
        (0, 0, inf),
        (0, -inf, inf),
        (0, 5.5, 1e6),
        (0, 4, inf),
        (0, 100, 101),
        (0, -inf, -30),
        (0, -1e-6, 1e-6),
        (3, 0, 1e-4),
        (3, 0, 1e-2),
        (-30, 0, inf),
        (-1e3, 0, inf),
        (1e6, -inf, 0),
    ]
).T


class ExactNormal:
    """A truncated unit normal in 60 digits."""

    def __init__(self, loc, low, high):
        self.loc, self.a, self.b = (mpmath.mpf(float(x)) for x in (loc, low, high))
        self.mass = self.between(self.a, self.b)

    def between(self, a, b):
        a, b = a - self.loc, b - self.loc
        return mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)

    def cdf(self, x):
        return float(self.between(self.a, mpmath.mpf(float(x))) / self.mass)

    def log_prob(self, x):
        return float(mpmath.log(mpmath.npdf(float(x) - self.loc) / self.mass))

    def moments(self):
        ends = [(z - self.loc, s) for z, s in ((self.a, 1), (self.b, -1)) if mpmath.isfinite(z)]
        first = sum(s * mpmath.npdf(z) for z, s in ends) / self.mass
        second = sum(s * z * mpmath.npdf(z) for z, s in ends) / self.mass
        return float(self.loc + first), float(1 + second - first**2)


@pytest.fixture(autouse=True)
def _digits():
    with mpmath.workdps(60):
        yield


@pytest.mark.slow
def test_normal_however_remote_or_narrow(dtype):
    p = np.array([1e-12, 1e-5, 0.01, 0.3, 0.5, 0.9, 0.999], dtype)[:, None]

    @jit
    def measure(loc, low, high):
        law = mc.Truncated(mc.Normal(loc), low, high)
        x = law.icdf(p)
        return x, law.cdf(x), law.log_prob(x), law.mean, law.variance

    results = measure(*NORMALS.astype(dtype))
    assert {x.dtype for x in results} == {dtype}
    eps = np.finfo(dtype).eps
    for row, (x, cdf, log_prob, mean, variance) in zip(
        NORMALS.T, zip(*(np.asarray(r).T for r in results), strict=True), strict=True
    ):
        exact = ExactNormal(*row)
        true_cdf, true_log_prob = (np.array([f(y) for y in x]) for f in (exact.cdf, exact.log_prob))
        # The documented bound: the square root of the precision, at the worst distance.
        tolerance = 4 * eps**0.5
        spacing = 2 * eps * abs(x) * np.exp(true_log_prob)
        assert np.all(abs(true_cdf - p[:, 0]) <= tolerance * p[:, 0] + spacing), row
        assert np.all(abs(cdf - true_cdf) <= tolerance * true_cdf + spacing), row
        assert_allclose(log_prob, true_log_prob, atol=tolerance, err_msg=str(row))
        true_mean, true_variance = exact.moments()
        assert abs(mean - true_mean) <= tolerance * true_variance**0.5 + eps * abs(mean), row
        assert_allclose(variance, true_variance, rtol=tolerance, err_msg=str(row))


def test_draws_and_their_derivatives(key):
    """The derivatives are those of the exact mean."""

    def draws(loc, scale, low, high):
        return mc.Truncated(mc.Normal(loc, scale), low, high).sample(key, (N,))

    loc, low, high = NORMALS
    point = loc, np.ones_like(loc), low, high

    @jit
    def run(*point):
        x, pull = jax.vjp(draws, *point)
        return x, pull(jnp.full_like(x, 1 / N))

    x, slopes = jax.device_get(run(*point))
    assert np.all((x >= low) & (x <= high))
    for i, row in enumerate(NORMALS.T):
        exact = ExactNormal(*row)
        mean, variance = exact.moments()
        assert_mean(x[:, i], mean)
        edges = np.quantile(x[:, i], [0.001, 0.1, 0.5, 0.9, 0.999], method="lower")
        edges = edges + abs(np.spacing(edges)).astype(float) / 2
        cells = np.diff([0, *map(exact.cdf, edges), 1])
        assert_frequencies(np.bincount(np.searchsorted(edges, x[:, i])), cells)
        at_low, at_high = (
            np.exp(exact.log_prob(end)) * abs(mean - end) if abs(end) < inf else 0
            for end in row[1:]
        )
        # Each draw's slope lies between 0 and 1, which bounds its variance by its mean.
        for slope, true in zip((slopes[0], *slopes[2:]), (variance, at_low, at_high), strict=True):
            assert abs(slope[i] - true) < 4.5 * (true / N) ** 0.5 + 1e-5, row
    assert np.isfinite(slopes).all()
    assert abs(slopes[1][1] - 0.797885) < 4.5 * 0.603 / N**0.5


@pytest.mark.slow
def test_gamma_far_in_its_tail(key):
    @jit
    def run(low):
        law = mc.Truncated(mc.Gamma(2.5), low)
        return law.sample(key, (N,)), law.mean

    x, mean = run(200.0)
    assert_allclose(mean, 201.00748, atol=1e-4)
    assert_mean(x, 201.00748)
    assert_follows(x, lambda x: -np.expm1(stats.gamma.logsf(x, 2.5) - stats.gamma.logsf(200, 2.5)))


@pytest.mark.slow
def test_heavy_tails_have_their_moments_or_none():
    alpha = np.array([0.5, 1, 1.1, 2, 2.1, 5], np.float32)
    moments = jit(lambda law: (law.mean, law.variance))
    mean, variance = moments(mc.Truncated(mc.Pareto(1, alpha), 3))
    assert_allclose(mean, stats.pareto.mean(alpha, scale=3), rtol=1e-4)
    assert_allclose(variance, stats.pareto.var(alpha, scale=3), rtol=1e-4)
    cauchy = mc.Truncated(mc.Cauchy(), [0, -inf, -inf, 0], [inf, 0, inf, 1e20])
    assert_allclose(moments(cauchy)[0], [inf, -inf, np.nan, np.log(1e40) / np.pi], rtol=1e-5)


@pytest.mark.slow
def test_remote_means():
    limits = np.float32([(5.5, 1e6), (4, inf), (100, 101), (-inf, -30)]).T
    mean = jit(lambda *limits: mc.Truncated(mc.Normal(), *limits).mean)(*limits)
    assert_allclose(mean, [5.671410, 4.225607, 100.009998, -30.033260], rtol=3e-7)


def test_discrete_draws_include_both_limits(key):
    @jit
    def run(p):
        law = mc.Truncated(mc.Geometric(p), 500, 503)
        return law.sample(key, (N,)), law.cdf([499, 500.5, 503])

    x, cdf = run(0.5)
    assert_allclose(cdf, [0, 8 / 15, 1], rtol=1e-4)
    assert_frequencies(np.bincount(x - 499, minlength=6), [0, 8, 4, 2, 1, 0])


@pytest.mark.slow
def test_discrete_limits_are_inside(key):
    rate, low, high = np.float32([(4, 1, inf), (4, 1.5, 6), (4, 200, inf), (1e4, 0, 9000)]).T
    k = np.arange(10_000)[:, None]

    @jit
    def run(rate):
        law = mc.Truncated(mc.Poisson(rate), low, high)
        return law.sample(key, (N,)), law.log_prob(k), law.cdf(k), law.mean, law.variance

    x, log_prob, cdf, mean, variance = run(rate)
    exact = np.where((k >= low) & (k <= high), stats.poisson.logpmf(k, rate.astype(float)), -inf)
    exact -= np.logaddexp.reduce(exact)
    pmf = np.exp(exact)
    assert x.dtype == np.int32
    assert_allclose(log_prob, exact, rtol=1e-5, atol=3e-4)
    assert_allclose(cdf, pmf.cumsum(0), atol=3e-4)
    assert_allclose(mean, (k * pmf).sum(0), rtol=1e-5)
    assert_allclose(variance, ((k - (k * pmf).sum(0)) ** 2 * pmf).sum(0), rtol=1e-3)
    for draws, probabilities in zip(x.T, pmf.T, strict=True):
        assert_frequencies(np.bincount(draws, minlength=len(k)), probabilities)


@pytest.mark.slow
def test_wide_discrete_moments():
    @jit
    def moments(p):
        law = mc.Truncated(mc.Geometric(p), 1000)
        return law.mean, law.variance

    p = np.array([1e-2, 1e-4, 1e-7])
    mean, variance = moments(p)
    assert_allclose(mean, 999 + 1 / p, rtol=1e-4)
    assert_allclose(variance, (1 - p) / p**2, rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_truncated_mixture_moves_mass_across_a_gap(key, batched):
    def law(loc):
        locs = jnp.array([loc, 50, -1e4])
        parts = mc.Normal(locs) if batched else [mc.Normal(x) for x in locs]
        return mc.Truncated(mc.Mixture([1, 1, 1], parts), 0)

    def exact(loc):
        mass = stats.norm.cdf(loc)
        return (loc * mass + stats.norm.pdf(loc) + 50) / (mass + 1)

    def surrogate(loc):
        x = law(loc).sample(key, (N,))
        score = law(loc)._score(x)
        return x * jnp.exp(score - jax.lax.stop_gradient(score))

    x, slopes = jit(lambda loc: jax.jvp(surrogate, (loc,), (1.0,)))(0.0)
    assert_mean(x, exact(0.0))
    assert_mean(slopes, (exact(1e-5) - exact(-1e-5)) / 2e-5)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: mc.Truncated(mc.Normal(), 2, 1), ValueError, "`low` must be below `high`"),
        (lambda: mc.Truncated(mc.Normal(), np.nan), ValueError, "`low` must be a number"),
        (lambda: mc.Truncated(mc.Uniform(), 2, 3), ValueError, "enclose some probability"),
        (lambda: mc.Truncated(mc.Normal(), [0, 1], [2, 3, 4]), ValueError, "broadcast"),
        (lambda: mc.Truncated(mc.Dirichlet([1, 1])), TypeError, "scalar distributions"),
        (lambda: mc.Truncated(stats.norm(), 0), TypeError, "from_scipy"),
        (lambda: mc.Truncated(mc.Normal, 0), TypeError, "Call it"),
    ],
)
def test_bad_arguments(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_traced_bad_limits_give_nan(key):
    draw = jit(lambda *limits: mc.Truncated(mc.Uniform(), *limits).sample(key))
    x = draw(np.float32([0.2, 0.7, 2, np.nan, 0.5]), np.float32([0.3, 0.6, 3, 1, 0.5]))
    assert 0.2 < x[0] < 0.3
    assert np.isnan(x[1:]).all()
