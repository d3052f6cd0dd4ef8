"""The textbook cases, the known pitfalls, and the interface that the laws share."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._core.bits import Bits, Uniforms
from jaxmc.distributions import draw_at, draw_from_rows
from jaxmc.distributions._quantiles import quantile_of_logs
from tests.helpers import assert_frequencies, assert_mean, compilations, scratch_bytes


def test_poisson_by_inversion():
    law = mc.Poisson(4.0)
    counts = np.arange(20)
    cdf = law.cdf(counts)
    np.testing.assert_allclose(cdf[:4], [0.018316, 0.091578, 0.238103, 0.433470], atol=1e-6)
    found = law.icdf(np.append(cdf[:17], [0.324, 0, 1]).astype("f"))
    np.testing.assert_array_equal(found, [*counts[:17], 3, 0, 2**31 - 1])


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda: mc.Exponential(2.0), stats.expon(scale=0.5)),
        (lambda: mc.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (lambda: mc.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (lambda: mc.Rayleigh(2.0), stats.rayleigh(scale=2)),
        (lambda: mc.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (lambda: mc.Uniform(2.0, 5.0), stats.uniform(2, 3)),
        (lambda: mc.DiscreteUniform(-2, 8), stats.randint(-2, 8)),
    ],
    ids=["exponential", "laplace", "cauchy", "rayleigh", "pareto", "uniform", "integers"],
)
def test_closed_forms_through_the_public_methods(law, reference):
    p, x = np.array([1e-6, 0.05, 0.25, 0.5, 0.75, 0.96875]), np.array([-1, 0.5, 2.5, 4.0])
    calls = [("icdf", p), ("isf", p), ("cdf", x), ("sf", x), ("log_cdf", x), ("log_sf", x)]
    found = jax.jit(lambda: [getattr(law(), name)(at) for name, at in calls])()
    for (name, at), value in zip(calls, found, strict=True):
        exact = getattr(reference, name.replace("_", "").replace("icdf", "ppf"))(at)
        np.testing.assert_allclose(value, exact, 2e-6, err_msg=name)


@pytest.mark.slow
def test_beta_with_a_closed_form():
    u = np.array([0, 1e-30, 0.01, 0.5, 0.99, 1])
    x, slope = jax.jit(lambda a: jax.jvp(lambda a: mc.Beta(a, 1.0).icdf(u), (a,), (1.0,)))(5.0)
    np.testing.assert_allclose(x, u**0.2, 2e-6)
    np.testing.assert_allclose(slope, -special.xlogy(u**0.2, u) / 25, 1e-4)


def test_quantiles_inside_shard_map():
    mesh = jax.sharding.AbstractMesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
    rows = jax.P("rows")
    quantiles = lambda p: mc.Gamma(p).icdf(0.3) + mc.Poisson(2.0).icdf(p)  # noqa: E731
    mapped = jax.shard_map(quantiles, mesh=mesh, in_specs=rows, out_specs=rows)
    assert jax.eval_shape(mapped, jnp.full(4, 0.5)).shape == (4,)


def test_extreme_bits_reach_far_and_stay_finite():
    words = jnp.array([0, 2**32 - 1], "uint32")[:, None]
    u = Uniforms.from_words(words, words, "float32")
    laws = [mc.Normal(), mc.Exponential(), mc.Cauchy(), mc.Gumbel(), mc.Bernoulli(1e-10)]
    normal, exponential, *rest, coin = jax.jit(lambda u: [draw_from_rows(law, u) for law in laws])(
        u
    )
    np.testing.assert_allclose(normal, stats.norm.ppf(2.0**-65) * np.array([1, -1]), 1e-6)
    np.testing.assert_allclose(exponential, [2.0**-65, 65 * np.log(2)], 1e-6)
    assert np.isfinite(rest).all()
    np.testing.assert_array_equal(coin, [0, 1])


def test_tails_in_logs_far_beyond_underflow():
    laws = [mc.Normal(), mc.Logistic(), mc.Cauchy(), mc.HalfNormal(), mc.Weibull(1.0, 2.0)]
    points = [-1e4, 1e4, 1e35, 100.0, 1e-30]

    def there_and_back(law, x):
        log_tails = law.log_cdf(x), law.log_sf(x)
        return jnp.minimum(*log_tails), quantile_of_logs(law, *log_tails)

    found = np.array(jax.jit(lambda *x: list(map(there_and_back, laws, x)))(*points))
    exact = [stats.norm.logcdf(-1e4), -1e4, -np.log(np.pi * 1e35)]
    exact += [stats.norm.logsf(100) + np.log(2), 2 * np.log(1e-30)]
    np.testing.assert_allclose(found[:, 0], exact, 1e-6)
    np.testing.assert_allclose(found[:, 1], points, 2e-5)


def test_counts_that_float32_cannot_hold():
    """Neighbouring counts have their own probabilities, and each tail steps by one of them."""
    steps = np.array([[-(10**5)], [-1001], [0], [3], [30001]]) + np.arange(2)
    n, p, rate, size = 2 * 10**9 + 1, float(np.float32(0.3)), 1e8, 7e8
    counts = [steps + 10**8, steps + int(n * p), steps + int(size * (1 - p) / p)]

    @jax.jit
    def evaluate(rate, n, size, p, counts):
        laws = mc.Poisson(rate), mc.Binomial(n, p), mc.NegativeBinomial(size, p)
        return [law.log_prob(k) for law, k in zip(laws, counts, strict=True)], laws[1].cdf(
            counts[1]
        )

    log_probs, cdf = evaluate(rate, n, size, p, counts)
    with mp.workdps(30):
        q, choose = 1 - mp.mpf(p), lambda n, k: mp.log(mp.binomial(n, k))
        formulas = [
            lambda k: k * mp.log(rate) - rate - mp.loggamma(k + 1),
            lambda k: choose(n, k) + k * mp.log(p) + (n - k) * mp.log(q),
            lambda k: choose(k + size - 1, k) + size * mp.log(p) + k * mp.log(q),
        ]
        for found, formula, k in zip(log_probs, formulas, counts, strict=True):
            np.testing.assert_allclose(
                found.ravel(), [float(formula(int(x))) for x in k.flat], 1e-6
            )
    np.testing.assert_allclose(cdf, stats.binom(n, p).cdf(counts[1]), 1e-5)


def test_a_large_poisson_has_odd_counts(key):
    draws = np.asarray(mc.Poisson(1e8).sample(key, (10**5,)))
    assert_mean(np.stack([draws % 2, (draws - 1e8) ** 2], 1), [0.5, 1e8])


def test_the_whole_range_of_integers():
    law = mc.DiscreteUniform(1 - 2**31, 2**31 - 1)
    found = jax.jit(lambda: (law.sf(2**31 - 3), law.icdf([0, 1e-9, 1]), law.mean))()
    np.testing.assert_allclose(found[0], 2.0**-32, 1e-5)
    np.testing.assert_array_equal(found[1], [1 - 2**31, 5 - 2**31, 2**31 - 2])
    assert found[2] == -0.5


def test_discrete_laws_between_the_integers():
    law, x = mc.Geometric(0.5), np.array([0.5, 1.5, 2.0, 1e20])
    np.testing.assert_allclose(law.log_prob(x), np.log(0.5) * np.array([np.inf, np.inf, 2, 1e20]))
    np.testing.assert_allclose(law.cdf(x), [0, 0.5, 0.75, 1], 1e-6)


def test_large_and_narrow_logits(key):
    logits = jnp.array([[-1e8] * 4, [3, 3, 3, 3], [0, -1e3, -np.inf, -2e3]], "bfloat16")
    law = mc.Categorical(logits=logits)
    draws = np.asarray(law.sample(key, (10**5,)))
    for column, probabilities in zip(draws.T, [[1.0] * 4, [1.0] * 4, [1.0, 0, 0, 0]], strict=True):
        assert_frequencies(np.bincount(column, minlength=4), probabilities)
    np.testing.assert_allclose(law.log_sf(1), [np.log(0.5), np.log(0.5), -2e3], 1e-6)


def test_many_classes_of_which_half_are_impossible(key):
    def draw(weights):
        law = mc.Categorical(weights)
        return law.sample(key, (10**5,)), law.icdf(jnp.linspace(0, 1, 10**5))

    weights = np.arange(2**16) % 2 * np.random.default_rng(0).random(2**16)
    draw = jax.jit(draw)
    draws, quantiles = map(np.asarray, draw(weights))
    assert np.all(draws % 2 == 1)
    assert np.all(quantiles % 2 == 1)
    assert_frequencies(np.bincount(draws // 2**10), weights.reshape(64, -1).sum(1))
    exact = np.searchsorted(np.cumsum(weights) / weights.sum(), np.linspace(0, 1, 10**5))
    assert abs(np.cumsum(weights)[quantiles[:-1]] - np.cumsum(weights)[exact[:-1]]).max() < 2


def test_memory_is_of_draws_plus_classes(key):
    law = jax.eval_shape(mc.Categorical, jnp.ones(10**4))
    assert scratch_bytes(lambda law: law.sample(key, (10**4,)), law) < 10**6


def test_gradient_of_a_mean_in_the_logits():
    mean = jax.jit(jax.grad(lambda t: mc.Categorical(logits=[0.0, t, -np.inf]).mean))
    assert mean(0.0) == pytest.approx(0.25)


def test_an_invalid_parameter_spoils_the_gradient():
    def total(scale):
        law = mc.Normal(0.0, scale)
        return jnp.stack(
            [law.sample(jax.random.key(0)), law.log_prob(1.0), law.icdf(0.3), law.mean]
        )

    assert np.isnan(jax.jit(jax.jacrev(total))(-1.0)[:3]).all()
    assert np.isnan(jax.jit(mc.Normal().icdf)(jnp.array([-0.1, 1.1, np.nan]))).all()


def test_second_derivatives_at_the_centre_and_the_ends():
    def curvatures(x):
        laws = mc.Logistic(), mc.StudentT(3.0), mc.Gamma(1.0, 2.0)
        return [jax.grad(jax.grad(law.log_prob))(x) for law in laws]

    np.testing.assert_allclose(jax.jit(curvatures)(0.0), [-0.5, -4 / 3, 0], atol=1e-6)


def test_draws_depend_on_their_index_alone(key):
    law = mc.Geometric([0.1, 0.5])
    at = jax.jit(lambda: draw_at(law, Bits.from_key(key).at(jnp.array([7, 2]))))()
    np.testing.assert_array_equal(at, law.sample(key, 10)[np.array([7, 2])])


def test_new_parameters_compile_nothing(key):
    mc.Laplace(0, 1).sample(key, 3)
    with compilations() as seen:
        mc.Laplace(np.float32(2), 3.5).sample(key, (3.0,))
    assert not seen


def test_types_follow_the_parameters(x64, key):
    def dtypes():
        narrow, wide = mc.Gamma(jnp.float32(2), 3.0), mc.Gamma(2, 3)
        values = [narrow.sample(key), narrow.cdf(0.5), narrow.icdf(0.5), narrow.mean]
        values += [narrow.log_prob(jnp.ones(())), narrow.isf(np.array([0.5]))]
        return [*values, wide.sample(key), mc.Poisson(jnp.float32(1e12)).sample(key)]

    found = [x.dtype for x in jax.eval_shape(dtypes)]
    assert found == ["float32"] * 4 + ["float64"] * 3 + ["int64"]


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: mc.Normal().sample(0), TypeError, "jax.random.key"),
        (lambda: mc.Normal().sample((3,), jax.random.key(0)), TypeError, "comes first"),
        (lambda: mc.Normal("0"), TypeError, "`loc` must be a real number"),
        (lambda: mc.Normal([0, 1], [1, 2, 3]), ValueError, r"`loc` \(2,\), `scale` \(3,\)"),
        (lambda: mc.Normal([0, 1]).cdf([1, 2, 3]), ValueError, r"`x` \(3,\)"),
        (lambda: mc.Normal(0, [1, -2]), ValueError, r"`scale`.*-2.0 at index \(1,\)"),
        (lambda: mc.Normal().icdf(95), ValueError, "`p` must be between 0 and 1; got 95"),
        (lambda: mc.Poisson(1e10), ValueError, "`rate`.*jax_enable_x64"),
        (lambda: mc.Geometric(1e-10), ValueError, "`p`.*jax_enable_x64"),
        (lambda: mc.Binomial(0.3, 10), ValueError, "`p` must be between"),
        (lambda: mc.Binomial(2.5, 0.3), ValueError, "`n` must be a whole number"),
        (lambda: mc.Binomial(2**31, 0.3), ValueError, "`n`.*fits in int32"),
        (lambda: mc.Categorical(), TypeError, "either `probs` or `logits`"),
        (lambda: mc.Categorical(0.3), ValueError, "an entry for each class"),
        (lambda: setattr(mc.Normal(), "loc", 1), AttributeError, "immutable"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_strict_promotion_is_no_obstacle(key):
    def use(law):
        return law.log_prob(law.sample(key, (3,))), law.icdf(jnp.ones((3, 1)) / 4)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(lambda: (use(mc.Gamma([1, 2])), use(mc.Binomial([3, 4], 0.5))))
    assert {x.shape for x in jax.tree.leaves(found)} == {(3, 2)}


def test_a_traced_count_that_is_not_whole():
    means = jax.jit(lambda n: mc.Binomial(n, 0.5).mean)(jnp.array([4, 2.5, 1e10, np.nan]))
    np.testing.assert_array_equal(means, [2, np.nan, np.nan, np.nan])
