"""Accept-reject and the search for its bound. Problems are picked by an index in `args`, so that
many share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.sharding import PartitionSpec
from scipy import integrate, stats

import jaxmc as mc
from tests.helpers import (
    assert_estimates,
    assert_follows,
    assert_frequencies,
    assert_mean,
    assert_within,
    compilations,
)

N = 200_000


def positive(x, value):
    return jnp.where(x > 0, value, -jnp.inf)


TARGETS = {
    "half-normal": lambda x, a: positive(x, jstats.norm.logpdf(x) + np.log(2) + a),
    "arc": lambda x, a: jnp.where((x >= 0) & (x <= 1), jnp.log(4 / np.pi / (1 + x**2)), -jnp.inf),
    "gamma": lambda x, a: jstats.gamma.logpdf(x, a),
    "steps": lambda x, a: jstats.poisson.logpmf(jnp.floor(x), a),
    "normal": lambda x, a: jstats.norm.logpdf(x, a),
    "cauchy": lambda x, a: jstats.cauchy.logpdf(x, 0, a),
    "posterior": lambda x, a: positive(x, 0.5 * jnp.log(x) - x / 4 - x**2 / 2 + a),
    "tail": lambda x, a: jnp.where(x > a, jstats.norm.logpdf(x), -jnp.inf),
    "pole": lambda x, a: -0.2 * jnp.log(abs(x**2 - 2)) - x**2,
    "unguarded": lambda x, a: jnp.log(x) - x**2,
    "density": lambda x, a: jnp.exp(-(x**2) / 2),
}


def target(x, index, a):
    return jax.lax.switch(index, list(TARGETS.values()), x, a)


def pick(name, a=0.0):
    return list(TARGETS).index(name), float(a)


class Proposal(tuple):
    """Five laws as one. It is also a foreign law, with only `sample` and `log_prob`."""

    def sample(self, key, shape):
        index, loc, scale = self
        u = jax.random.uniform(key, shape, minval=1e-7)
        normal = jax.scipy.special.ndtri(u)
        draws = [-jnp.log(u), u, jnp.tan(np.pi * (u - 0.5)), normal, abs(normal)]
        return loc + scale * jnp.stack(draws)[index]

    def log_prob(self, x):
        index, loc, scale = self
        z = (x - loc) / scale
        logs = [law.logpdf(z) for law in (jstats.expon, jstats.uniform, jstats.cauchy, jstats.norm)]
        return jnp.stack([*logs, positive(z, logs[-1] + np.log(2))])[index] - jnp.log(scale)


jax.tree_util.register_pytree_node(Proposal, lambda p: (tuple(p), None), lambda _, p: Proposal(p))
EXPONENTIAL, UNIFORM, CAUCHY, NORMAL, HALF_NORMAL = range(5)


def proposal(kind, loc=0.0, scale=1.0):
    return Proposal((kind, float(loc), float(scale)))


def posterior_cdf(x):
    grid = np.linspace(0, 8, 80001)
    density = np.sqrt(grid) * np.exp(-grid / 4 - grid**2 / 2)
    return np.interp(x, grid, integrate.cumulative_trapezoid(density, grid, initial=0) / 0.803049)


def steps_cdf(x):
    return stats.poisson.cdf(np.floor(x) - 1, 20) + x % 1 * stats.poisson.pmf(np.floor(x), 20)


GAMMA_BOUNDS = {5: 2.384849, 20: 4.829589}
PRIOR = np.log(2 / np.pi) / 2
# The target, the proposal, the least bound, the target's mass, and its distribution function.
TEXTBOOK = {
    "R1": (pick("half-normal"), proposal(EXPONENTIAL), 1.315489, 1, stats.halfnorm.cdf),
    "R3": (pick("arc"), proposal(UNIFORM), 4 / np.pi, 1, lambda x: 4 / np.pi * np.arctan(x)),
    **{
        f"R4-{a}": (pick("gamma", a), proposal(EXPONENTIAL, 0, a), bound, 1, stats.gamma(a).cdf)
        for a, bound in GAMMA_BOUNDS.items()
    },
    "R5": (pick("gamma", 5), proposal(CAUCHY, 4, 3), 1.84129, 1, stats.gamma(5).cdf),
    "R6": (pick("steps", 20), proposal(CAUCHY, 20, 40**0.5), 1.8720, 1, steps_cdf),
    "R7": (pick("normal"), proposal(CAUCHY), 1.520347, 1, stats.norm.cdf),
    "R8": (pick("posterior"), proposal(EXPONENTIAL, 0, 1 / 1.686141),
           2.095312, 0.803049, posterior_cdf),
    "R9": (pick("posterior", PRIOR), proposal(HALF_NORMAL),
           0.857764, 0.746989 * 0.857764, posterior_cdf),
    "bound at infinity": (pick("cauchy", 2), proposal(CAUCHY), 2, 1, stats.cauchy(0, 2).cdf),
}  # fmt: skip


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook(key, name):
    args, law, bound, mass, cdf = TEXTBOOK[name]
    found = np.exp(mc.find_bound(target, law, args=args))
    assert bound <= found <= 1.01 * bound
    result = mc.rejection_sample(key, target, law, N, args=args)
    assert result.ok
    assert result.mask.all()
    assert result.violations == 0
    assert_follows(result.samples, cdf)
    rate = mass / found
    assert_within(result.acceptance_rate, rate, rate * np.sqrt((1 - rate) / N))
    assert result.evaluations == pytest.approx(N / float(result.acceptance_rate), rel=1e-6)


@pytest.mark.parametrize(
    ("args", "law", "message"),
    [
        (pick("cauchy", 1), proposal(NORMAL), "No bound exists"),
        (pick("gamma", 1.2), proposal(EXPONENTIAL), "No bound exists"),
        (pick("gamma", 0.9), proposal(EXPONENTIAL, 0, 2), "No bound exists"),
        (pick("normal", 0.1), proposal(NORMAL), "No bound exists"),
        (pick("pole"), proposal(NORMAL), "No bound exists"),
        (pick("density"), proposal(NORMAL), "not a density"),
        (pick("normal"), proposal(EXPONENTIAL), "misses part"),
        (pick("normal"), proposal(UNIFORM, -4, 8), "misses part"),
        (pick("normal", np.nan), proposal(NORMAL), "NaN or -inf wherever"),
    ],
)
def test_no_bound(key, args, law, message):
    with pytest.raises(ValueError, match=message):
        mc.find_bound(target, law, args=args)
    with pytest.raises(ValueError, match=message):
        mc.rejection_sample(key, target, law, N, args=args)


def test_a_proposal_may_miss_what_is_negligible():
    found = mc.find_bound(target, proposal(UNIFORM, -10, 20), args=pick("normal"))
    assert np.exp(found) == pytest.approx(20 * stats.norm.pdf(0), rel=0.005)


def given(key, args, law, log_bound, **options):
    options = {"n": 1000, "budget": 100_001} | options
    return mc.rejection_sample(key, target, law, args=args, log_bound=log_bound, **options)


def test_a_small_budget_leaves_empty_slots(key):
    with pytest.warns(mc.ReliabilityWarning, match="budget ran out") as caught:
        result = given(key, pick("tail", 4), proposal(NORMAL), 0.0)
    filled = int(result.mask.sum())
    assert len(caught) == 1
    assert not result.ok
    assert result.evaluations == 100_001
    assert 0 < filled < 15
    assert (result.samples[:filled] > 4).all()
    assert np.isnan(result.samples[filled:]).all()
    with pytest.warns(mc.ReliabilityWarning, match="budget ran out"):
        estimate = result.expect(lambda x: x)
    assert estimate.n == filled
    assert estimate.value == pytest.approx(np.nanmean(result.samples))


@pytest.mark.parametrize(
    ("args", "law", "log_bound", "message"),
    [
        (pick("half-normal"), proposal(EXPONENTIAL), np.log(1.314), "at least 0.274"),
        (pick("normal"), proposal(EXPONENTIAL), 0.0, "misses part"),
        (pick("unguarded"), proposal(CAUCHY), 1.0, "was NaN"),
        (pick("half-normal", -1e8), proposal(EXPONENTIAL), -1e8, "cannot resolve"),
    ],
)
def test_faults_are_reported(key, args, law, log_bound, message):
    with pytest.warns(mc.ReliabilityWarning, match=message):
        assert not given(key, args, law, log_bound).ok


def test_samples_are_the_first_acceptances_of_one_stream(key):
    problem = (pick("half-normal"), proposal(EXPONENTIAL))
    log_bound = mc.find_bound(target, problem[1], args=problem[0])
    many = mc.rejection_sample(key, target, problem[1], N, args=problem[0])
    np.testing.assert_allclose(given(key, *problem, log_bound).samples, many.samples[:1000], 1e-6)
    with compilations() as seen:
        assert given(key, pick("half-normal", 1), problem[1], log_bound + 1).ok
    assert len(seen) <= 1  # the addition


def half_normal(x):
    return positive(x, -(x**2) / 2)


def test_squeeze(key):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1), ordered=False)
        return half_normal(x)

    def squeeze(x, lift):
        return jnp.log(jnp.maximum(0, 1 - (x - 1) ** 2 / 2)) + 0.5 - x + lift

    def run(lift):
        return mc.rejection_sample(
            key, target, mc.Exponential(), N, log_bound=0.5, log_squeeze=squeeze, args=(lift,)
        )

    def target(x, lift):
        return counted(x)

    result = run(0.0)
    proposals = N / result.acceptance_rate
    assert result.ok
    assert_follows(result.samples, stats.halfnorm.cdf)
    assert_within(1 - result.evaluations / proposals, 0.715922, np.sqrt(0.2 / proposals))
    # The callback runs once for each batch of 1,024 evaluations.
    jax.effects_barrier()
    assert result.evaluations <= 1024 * len(calls) <= 0.4 * proposals
    with pytest.warns(mc.ReliabilityWarning, match="`log_squeeze` was above"):
        assert run(0.05).violations > 0


@pytest.mark.slow
def test_traced_use(key):
    """One draw for each key, whose proposals are geometric; and a traced bound that is NaN."""

    def one(key, log_bound):
        return mc.rejection_sample(key, half_normal, mc.Exponential(), 1, log_bound=log_bound)

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    each = PartitionSpec("i")
    run = jax.jit(jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=each, out_specs=each))
    results = run(jax.random.split(key, 20_000), np.append(np.nan, np.full(19_999, 0.5)))
    np.testing.assert_array_equal(results.ok, np.arange(20_000) > 0)
    assert np.isnan(results.samples[0])
    assert_follows(results.samples[1:], stats.halfnorm.cdf)
    counts = np.bincount(results.evaluations[1:], minlength=20)
    assert_frequencies(counts, stats.geom.pmf(np.arange(len(counts)), 0.760173))


def test_gradient_of_an_expectation(key):
    def moment(theta, power):
        result = mc.rejection_sample(key, lambda x: -theta * x**4, mc.Normal(), N, log_bound=1.0)
        return result.expect(lambda x: power * x**2).value

    value, (slope, direct) = jax.jit(jax.value_and_grad(moment, (0, 1)))(1.0, 1.0)
    assert_within(value, 0.337989, 0.37 / np.sqrt(N))
    assert_within(slope, -0.168995, 0.62 / np.sqrt(N))
    assert direct == pytest.approx(float(value), rel=1e-4)


def test_gradients_that_would_be_wrong_raise(key):
    def run(log_density, law):
        return mc.rejection_sample(key, log_density, law, 100, log_bound=1.0)

    mean = lambda result: result.expect(lambda x: x).value  # noqa: E731
    wrong = {
        "no derivative": lambda t: run(lambda x: -t * x**2, mc.Normal()).samples.mean(),
        "support moves": lambda t: mean(run(half_normal, mc.Uniform(0, t))),
        "jumps at a place": lambda t: mean(run(lambda x: half_normal(x - t), mc.Normal())),
    }
    for message, function in wrong.items():
        with pytest.raises(TypeError, match=message):
            jax.eval_shape(jax.grad(function), 1.0)


def test_mistakes(key):
    normal = mc.Normal()
    mistakes = [
        (TypeError, "jax.random.key", (0, half_normal, normal, 10)),
        (TypeError, "order of the arguments", (key, normal, half_normal, 10)),
        (TypeError, "from_scipy", (key, half_normal, stats.norm(), 10)),
        (TypeError, "from_scipy", (key, stats.norm(), normal, 10)),
        (TypeError, "traced by JAX", (key, lambda x: np.log(x), normal, 10)),
        (TypeError, "traced by JAX", (key, lambda x: 0.0 if x > 0 else -1.0, normal, 10)),
        (TypeError, "one real number", (key, lambda x: x > 0, normal, 10)),
        (ValueError, "jnp.sum", (key, lambda x: -(x**2), mc.Normal(np.zeros(2)), 10)),
        (ValueError, "whole number", (key, half_normal, normal, 1.5)),
    ]
    for sampler in (mc.rejection_sample, mc.sir):
        for kind, message, arguments in mistakes:
            with pytest.raises(kind, match=message):
                sampler(*arguments)
        with pytest.raises(TypeError, match="cannot be traced"):
            jax.jit(lambda n, sampler=sampler: sampler(key, half_normal, normal, n))(10)
    with pytest.raises(ValueError, match="`log_bound` must be finite"):
        mc.rejection_sample(key, half_normal, normal, 10, log_bound=np.inf)


@pytest.mark.slow
def test_a_pytree_of_vectors_and_labels(key):
    log_weights = jnp.log(jnp.array([1.0, 2.0, 0.0, 5.0]))

    def log_density(draw):
        return log_weights[draw["k"]] - jnp.sum((draw["x"] - 0.3) ** 2) / 2

    law = mc.Joint({"x": mc.Normal(np.zeros(3), 1.3), "k": mc.DiscreteUniform(0, 4)})
    exact = 20 * (1.3 * np.sqrt(2 * np.pi) * np.exp(0.09 / 2 / 0.69)) ** 3
    assert exact <= np.exp(mc.find_bound(log_density, law)) <= 1.01 * exact
    samples = mc.rejection_sample(key, log_density, law, 50_000).samples
    assert_frequencies(np.bincount(samples["k"]), [1, 2, 0, 5])
    assert_mean(samples["x"], 0.3)
    assert_mean((samples["x"] - 0.3) ** 2, 1)


@pytest.mark.slow
def test_a_discrete_law(key):
    def poisson(k):
        return k * np.log(3) - jax.scipy.special.gammaln(k + 1)

    samples = mc.rejection_sample(key, poisson, mc.NegativeBinomial(1, 0.25), N).samples
    assert_frequencies(np.bincount(samples, minlength=30), stats.poisson.pmf(np.arange(30), 3))
    with pytest.raises(ValueError, match="misses part"):
        mc.find_bound(poisson, mc.Geometric(0.25))


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)], indirect=True
)
def test_the_default_budget_fills_a_rare_target_and_gives_up_on_a_hopeless_one(key, dtype):
    def run(edge):
        return mc.rejection_sample(
            key, target, mc.Normal(), 500, log_bound=0, args=pick("tail", edge)
        )

    result = run(4)
    assert_within(result.acceptance_rate, 3.167e-5, 3.167e-5 / np.sqrt(500))
    assert_estimates(result.expect(lambda x: x), 4.225607)
    assert result.samples.dtype == dtype
    with pytest.warns(mc.ReliabilityWarning, match="budget ran out"):
        assert not run(10).mask.any()


@pytest.mark.slow
def test_the_best_proposal():
    def family(parameters):
        return mc.Cauchy(*parameters)

    loc, scale = mc.tune_envelope(target, family, (3.0, 1.0), args=pick("normal", 1))
    np.testing.assert_allclose([loc, scale], 1, atol=0.02)
    rate = mc.tune_envelope(target, mc.Exponential, 0.5, args=pick("gamma", 5))
    assert rate == pytest.approx(1 / 5, rel=0.01)
    with pytest.raises(ValueError, match="has no bound"):
        mc.tune_envelope(target, mc.Exponential, 2.0, args=pick("gamma", 5))
