"""Numerical inversion. Densities are picked by an index in `args`, so that all share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import special, stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_follows, assert_mean, compilations

INF = np.inf
SHAPES = {
    "normal": lambda x, a, b: -(((x - a) / b) ** 2) / 2,
    "gamma": lambda x, a, b: jax.scipy.special.xlogy(a - 1, abs(x - b)) - abs(x - b),
    "beta": lambda x, a, b: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
    "t": lambda x, a, b: -(a + 1) / 2 * jnp.log1p((x / b) ** 2 / a),
    "box": lambda x, a, b: jnp.where(abs(x - a) < b, 0.0, -INF),
    "pair": lambda x, a, b: jnp.logaddexp(-(x**2) / 2, -(((x - a) / b) ** 2) / 2 - jnp.log(b)),
    "power": lambda x, a, b: a * jnp.log(x) + b,
    "comb": lambda x, a, b: jnp.floor(a * x) % 2,
}


def shape(x, index, a, b):
    return jax.lax.switch(index, list(SHAPES.values()), x, a, b)


def build(name, a, b, low=-INF, high=INF, point=0.0):
    args = (list(SHAPES).index(name), float(a), float(b))
    return mc.from_density(shape, low, high, args=args, points=[point])


def pair(a, b):
    return stats.Mixture([stats.Normal(), stats.Normal(mu=a, sigma=b)])


LAWS = [
    (("normal", 0, 1), stats.norm()),
    (("normal", 1e6, 1e6), stats.norm(1e6, 1e6)),
    (("normal", 2**-20, 2**-20), stats.norm(2**-20, 2**-20)),
    (("normal", -1e6, 1), stats.norm(-1e6)),
    (("normal", 1, 2**-19), stats.norm(1, 2**-19)),
    (("normal", 0, 1, 5.5, 1e6), stats.truncnorm(5.5, 1e6)),
    (("normal", 0, 1, 100, 101), stats.truncnorm(100, 101)),
    (("normal", 0, 1, -INF, -30), stats.truncnorm(-INF, -30)),
    (("gamma", 2.5, 0, 0), stats.gamma(2.5)),
    (("gamma", 0.25, 0, 0), stats.gamma(0.25)),
    (("gamma", 100, 0, 0), stats.gamma(100)),
    (("gamma", 1, 0.75), stats.laplace(0.75)),
    (("gamma", 0.5, 0), stats.dgamma(0.5)),
    (("gamma", 0.5, 0.75), stats.dgamma(0.5, 0.75)),
    (("gamma", 3, 0.75), stats.dgamma(3, 0.75)),
    (("beta", 0.5, 0.5, 0, 1), stats.beta(0.5, 0.5)),
    (("beta", 2, 3, 0, 1), stats.beta(2, 3)),
    (("t", 1, 2**-20), stats.cauchy(0, 2**-20)),
    (("t", 0.5, 1), stats.t(0.5)),
    (("t", 3, 1e6), stats.t(3, 0, 1e6)),
    (("box", 5, 1), stats.uniform(4, 2)),
    (("pair", 30, 1), pair(30, 1)),
    (("pair", -1000, 0.5), pair(-1000, 0.5)),
    (("pair", 1, 2**-7), pair(1, 2**-7)),
    (("pair", 1.125, 2**-14, -INF, INF, 1.125), pair(1.125, 2**-14)),
    (("power", -2.5, 0, 1), stats.pareto(1.5)),
    (("comb", 16, 0, 0, 1), stats.rv_histogram((np.exp(np.arange(16) % 2), np.arange(17) / 16))),
]


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def assert_inverts(law, cdf, dtype):
    """Each quantile is right to the promised u-error, or to within two floats."""
    u = np.linspace(0, 1, 4001)[1:-1].astype(dtype)
    x = np.asarray(law.icdf(u))
    goal = {"float32": 2e-6, "float64": 1e-10}[dtype.name]
    gap = 2 * abs(np.spacing(x)).astype(float)
    least, exact, most = (cdf(x.astype(float) + step) for step in (-gap, 0, gap))
    assert law.ok
    assert np.all((least - goal <= u) & (u <= most + goal))
    assert abs(exact - u).max() <= 1.5 * law.u_error
    assert abs(law.cdf(x) - exact).max() <= 1.5 * law.u_error
    return x


@pytest.mark.slow
def test_accuracy(dtype, subtests):
    for arguments, reference in LAWS:
        with subtests.test(str(arguments)):
            law = build(*arguments)
            x = assert_inverts(law, reference.cdf, dtype)
            assert x.dtype == dtype
            exact = reference.logpdf(x.astype(float))
            np.testing.assert_allclose(law.log_prob(x)[exact < 9], exact[exact < 9], 1e-5, 1e-3)


def test_an_ordinary_density_meets_its_goal_and_keeps_its_tails(key, dtype):
    law = build("gamma", 2.5, 0, 0)
    reference = stats.gamma(2.5)
    assert law.u_error <= {"float32": 2e-6, "float64": 1e-10}[dtype.name]
    assert law.log_normalizer == pytest.approx(special.gammaln(2.5), abs=float(law.u_error))
    tails = np.logspace(-25, -1, 3999).astype(dtype)
    np.testing.assert_allclose(reference.cdf(np.asarray(law.icdf(tails), float)), tails, 1e-3)
    np.testing.assert_allclose(reference.sf(np.asarray(law.isf(tails), float)), tails, 1e-3)
    np.testing.assert_allclose(law.log_sf(reference.isf(tails)), np.log(tails), 1e-4)
    assert_follows(law.sample(key, (10**6,)), reference.cdf)


def test_moments():
    exact = {
        ("normal", 0, 1, 5.5, 1e6): (5.671410, 0.0278618),
        ("normal", 0, 1, 100, 101): (100.009998, 9.994e-5),
        ("normal", 1e6, 1): (1e6, 1),
        ("gamma", 2.5, 0, 200): (201.00748, 1.014962),
        ("t", 3, 1): (0, 3),
        ("t", 2, 1): (0, INF),
        ("t", 1, 1): (np.nan, np.nan),
        ("power", -2, 0, 1): (INF, INF),
    }
    for arguments, (mean, variance) in exact.items():
        law = build(*arguments)
        np.testing.assert_allclose(law.mean, mean, 1e-6, 1e-6, err_msg=str(arguments))
        np.testing.assert_allclose(law.variance, variance, 2e-3, err_msg=str(arguments))


def test_draws_cross_a_gap_and_stay_in_the_support(key):
    draws = build("pair", 30, 1).sample(key, (10**6,))
    assert_follows(draws, pair(30, 1).cdf)
    assert not np.any(abs(np.asarray(draws) - 15) < 9)
    assert np.all(abs(np.asarray(build("box", 5, 1).sample(key, (10**6,))) - 5) < 1)
    assert np.max(build("beta", 0.5, 0.5, 0, 1).sample(key, (10**6,))) < 1


def test_composition_from_unnormalised_pieces(key):
    pieces = [build("power", k, np.log(c), 0, 1) for k, c in enumerate([0.6, 0.6, 0.3])]
    weights = np.exp([piece.log_normalizer for piece in pieces])
    np.testing.assert_allclose(weights, [0.6, 0.3, 0.1], 2e-6)
    for k, piece in enumerate(pieces):
        assert_follows(piece.sample(key, (10**6,)), lambda x, k=k: x ** (k + 1))
    assert weights @ np.array([piece.mean for piece in pieces]) == pytest.approx(0.575, rel=1e-5)


@pytest.mark.slow
def test_a_mixture_of_numerical_laws(key):
    mixture = mc.Mixture([0.6, 0.3, 0.1], [build("power", k, 0, 0, 1) for k in range(3)])
    assert mixture.mean == pytest.approx(0.575, rel=1e-5)
    assert_mean(mixture.sample(key, (1000,)), 0.575)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("power", -1, 0, 1), "not integrable"),
        (("power", 1, 0, 0), "not integrable"),
        (("box", 0, INF), "not a density"),
        (("power", -1, 0, 0, 1), "not integrable at x = 0"),
        (("gamma", -0.5, 1), "not integrable at x = 1"),
        (("beta", 2, 3), "NaN or \\+inf"),
        (("normal", np.nan, 1), "NaN or \\+inf"),
        (("box", 0, -1), "zero wherever"),
        (("normal", 0, 1, 1, 1), "`high` must be above"),
        (("normal", 0, 1, np.nan), "`low` must be"),
        (("normal", 0, 1, -INF, INF, INF), "`points` must be finite"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("comb", 500, 0, 0, 1), "missed its accuracy"),
        (("power", 1, -1e8, 0, 1), "cannot resolve"),
        (("gamma", 0.01, 0, 0), "too coarse"),
    ],
)
def test_a_missed_accuracy_is_reported(arguments, message):
    with pytest.warns(mc.ReliabilityWarning, match=message):
        assert not build(*arguments).ok


def test_new_data_compiles_nothing(key):
    build("normal", 0, 1).sample(key, (10**6,))
    with compilations() as seen:
        build("t", 4, 2, -1, 3).sample(key, (10**6,))
    assert not seen


def test_mistakes():
    for kind, message, arguments in [
        (TypeError, "from_scipy", (stats.norm(),)),
        (TypeError, "log_prob", (mc.Normal(),)),
        (TypeError, "order of the arguments", (0, 1, jnp.sin)),
        (TypeError, "traced by JAX", (stats.norm.logpdf,)),
        (TypeError, "traced by JAX", (lambda x: -x if x > 0 else x,)),
        (ValueError, "jnp.sum", (lambda x: -((x - np.arange(3)) ** 2),)),
        (ValueError, "jax.vmap", (jnp.sin, [0, 1])),
    ]:
        with pytest.raises(kind, match=message):
            mc.from_density(*arguments)
    with pytest.raises(TypeError, match="in `points`"):
        jax.eval_shape(jax.grad(lambda t: mc.from_density(lambda x: 1.0 * (x < t), 0, 1).mean), 0.5)


@pytest.mark.slow
def test_implicit_gradients(key):
    """In a shape, a scale, an end and a named jump, under `vmap`, and NaN for an invalid law."""

    def draws(parameters):
        a, rate, high, jump = parameters

        def log_density(x):
            return (a - 1) * jnp.log(x) - rate * x + (x < jump)

        return mc.from_density(log_density, 0, high, points=[jump]).icdf(u)

    def exact(a, rate, high, jump):
        law = stats.gamma(a, scale=1 / rate)
        first = np.e * law.cdf(jump)
        level = u * (first + law.cdf(high) - law.cdf(jump))
        return law.ppf(np.where(level < first, level / np.e, level - first + law.cdf(jump)))

    u = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.999])
    rows = np.array([[2.5, 1, 6, 2], [0.5, 2, INF, 0.1], [2.5, -1, INF, 1]])
    slopes = jax.jit(jax.vmap(jax.jacrev(draws)))(rows)
    for row, found in zip(rows[:2], slopes, strict=False):
        steps = 1e-6 * np.eye(4)
        expected = np.stack([exact(*row + h) - exact(*row - h) for h in steps], 1) / 2e-6
        np.testing.assert_allclose(
            found / exact(*row)[:, None], expected / exact(*row)[:, None], 1e-3, 1e-4
        )
    assert np.isnan(slopes[2][:, :2]).all()


@pytest.mark.slow
def test_gradients_through_expect(key):
    def moment(theta):
        law = mc.from_density(lambda x, theta: -theta * x**4, args=(theta,))
        return mc.expect(key, lambda x: x**2, law).value

    assert jax.jit(jax.grad(moment))(1.0) == pytest.approx(-0.168995, rel=5e-3)


@pytest.mark.slow
def test_many_laws_at_once(key):
    def law(loc):
        return mc.from_density(lambda x: -((x - loc) ** 2) / 2)

    locs = np.append(np.nan, np.linspace(-50, 50, 999))
    laws = jax.jit(jax.vmap(law))(locs)
    np.testing.assert_array_equal(laws.ok, locs == locs)
    np.testing.assert_allclose(laws.mean, locs, atol=1e-5)
    draws = laws.sample(key, (200,))
    assert np.isnan(draws[:, 0]).all()
    assert_follows((draws - locs)[:, 1:], stats.norm.cdf)
    np.testing.assert_allclose(laws.log_prob(draws), stats.norm.logpdf(draws - locs), atol=1e-4)


@pytest.mark.slow
def test_a_law_keeps_the_values_that_it_was_built_with(key):
    loc = 1.0
    law = mc.from_density(lambda x: -abs(x - loc))
    loc = 2.0
    assert law.log_prob(1.0) == pytest.approx(-np.log(2), abs=1e-6)
    assert_estimates(mc.expect(key, lambda x: x, mc.Truncated(law, 11), 2**16, method="sobol"), 12)


@pytest.mark.slow
def test_from_cdf_refuses_what_is_not_one(dtype):
    functions = [
        jax.nn.sigmoid,
        jax.nn.log_sigmoid,
        lambda x: (jax.nn.sigmoid(x) + (x > 1)) / 2,
        lambda x: jnp.exp(-(x**2)),
        lambda x: jax.nn.sigmoid(-x),
    ]

    def cdf(x, index):
        return jax.lax.switch(index, functions, x)

    assert_inverts(mc.from_cdf(cdf, args=(0,)), special.expit, dtype)
    assert_inverts(mc.from_cdf(cdf, 0, args=(0,)), stats.halflogistic.cdf, dtype)
    for index in range(1, len(functions)):
        with pytest.raises(ValueError, match=r"`cdf` must rise|not integrable"):
            mc.from_cdf(cdf, args=(index,))


SCIPY_LAWS = """alpha 3.5, anglit, arcsine, argus 1, beta 2.3 0.625, betaprime 5 6, burr 10.5 4.3,
cauchy, chi 78, chi2 1, cosine, crystalball 2 3, dweibull 2, expon, exponnorm 1.5, f 29 18,
fatiguelife 29, fisk 3, foldcauchy 4.7, gamma 0.25, genextreme -0.1, gennorm 1.3, genpareto 0.1,
gompertz 0.9, gumbel_l, halfcauchy, hypsecant, invgamma 4, invgauss 0.15, johnsonsb 4.3 3.2,
johnsonsu 2.5 2.2, laplace_asymmetric 2, levy, loggamma 0.4, logistic, loglaplace 3.2, lognorm 2,
loguniform 0.01 1.25, lomax 1.9, maxwell, moyal, nakagami 5, ncx2 21 1, norm 1e6 1e5, norm 0 1e-6,
pareto 2.6, powerlaw 0.6, rayleigh, rice 0.8, semicircular, skewnorm 4, t 2.7, trapezoid 0.2 0.8,
triang 0.16, truncnorm -1 2.7, uniform, vonmises 4, wald, weibull_max 2.9, weibull_min 0.5"""


@pytest.mark.slow
def test_continuous_laws_of_scipy(dtype, subtests):
    for name, *parameters in map(str.split, SCIPY_LAWS.split(",")):
        with subtests.test(name):
            reference = getattr(stats, name)(*map(float, parameters))
            law = mc.from_scipy(reference)
            x = assert_inverts(law, reference.cdf, dtype)
            exact = reference.logpdf(x.astype(float))
            np.testing.assert_allclose(law.log_prob(x), exact, 1e-5, 1e-5 + law.u_error)


def test_from_scipy_refuses_what_it_cannot_use():
    for kind, law in [
        (TypeError, stats.gamma),
        (TypeError, stats.multivariate_normal([0, 0])),
        (TypeError, mc.Normal()),
        (ValueError, stats.norm([0, 1])),
        (ValueError, stats.gamma(-1)),
    ]:
        with pytest.raises(kind, match="`frozen`"):
            mc.from_scipy(law)


@pytest.mark.slow
def test_a_law_can_be_built_inside_shard_map(key):
    def draws_and_log_probs(rates):
        law = mc.from_density(lambda x: -rates[0] * x**2)
        draws = law.sample(key, (2048,))
        return draws, law.log_prob(draws)

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    each = PartitionSpec("i")
    mapped = jax.shard_map(draws_and_log_probs, mesh=mesh, in_specs=each, out_specs=each)
    draws, log_probs = jax.jit(mapped)(np.array([0.5]))
    assert_follows(draws, stats.norm.cdf)
    np.testing.assert_allclose(log_probs, stats.norm.logpdf(draws), atol=1e-5)


def test_a_large_request_begins_with_the_draws_of_a_small_one(key):
    law = mc.from_density(lambda x: -abs(x))
    many = law.sample(key, (2**20 + 1,))
    np.testing.assert_allclose(many[:5000], law.sample(key, (5000,)), 1e-6, 1e-6)
    assert_follows(many, stats.laplace.cdf)
