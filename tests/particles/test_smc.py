import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within, compilations
from tests.particles.problems import Regression, assert_covers, kaufman, normals, two_modes

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
LOG_ROOT_TAU = np.log(2 * np.pi) / 2
WIDE = mc.Normal(0, 10)


def bell(x, loc=3.0):
    return -((x - loc) ** 2) / 2


def assert_normalizer(result, exact):
    assert result.ok
    assert_within(result.log_normalizer, exact, result.log_normalizer_stderr)


def test_kaufmans_formula_is_the_sum_over_states():
    states = np.array(list(itertools.product([-1, 1], repeat=12))).reshape(-1, 3, 4)
    bonds = (states * (np.roll(states, 1, 1) + np.roll(states, 1, 2))).sum((1, 2))
    for temperature in (1.5, 3.0):
        assert kaufman(3, 4, temperature) == pytest.approx(special.logsumexp(bonds / temperature))
    assert kaufman(16, 16, 2.5) == pytest.approx(225.2288, abs=1e-4)


def test_the_partition_function_of_an_ising_grid(key):
    shape, temperature = (5, 6), 1.5
    model, exact = mc.lattice.Ising(shape, temperature), kaufman(*shape, temperature)
    result = mc.smc(key, model.log_density, model.uniform)
    assert_normalizer(result, exact)
    assert abs(result.log_normalizer - exact) < 0.1
    colder, warmer = (kaufman(*shape, 1 / (1 / temperature + h)) for h in (1e-5, -1e-5))
    assert_estimates(result.expect(model.energy), (warmer - colder) / 2e-5)


@slow
def test_the_partition_function_of_a_potts_chain(key):
    model = mc.lattice.MarkovRandomField([(i, i + 1) for i in range(19)], -np.eye(3), 0.7)
    result = mc.smc(key, model.log_density, model.uniform, 4096, kernel=mc.lattice.Sweep())
    assert_normalizer(result, np.log(3) + 19 * np.log(2 + np.exp(1 / 0.7)))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)], indirect=True)
def test_the_evidence_of_a_conjugate_regression(key, dtype):
    problem = Regression(50, 5)
    result = mc.smc(key, problem.log_density, problem.prior, 10_000)
    assert_normalizer(result, problem.evidence)
    assert result.log_normalizer_stderr < 0.05
    assert (result.samples.shape, result.samples.dtype) == ((10_000, 5), dtype)
    assert "10,000 particles" in repr(result)
    mean = result.expect()
    assert_estimates(mean, problem.mean)
    assert mean.log_normalizer_stderr == result.log_normalizer_stderr
    # Draws that are few and far apart are as good as independent.
    gaps = np.asarray(result.samples[:200]) - problem.mean
    squares = np.sum(gaps @ np.linalg.inv(problem.covariance) * gaps, 1)
    assert stats.kstest(squares, stats.chi2(5).cdf).pvalue > 1e-5


@slow
def test_two_far_unequal_modes_in_ten_dimensions(key):
    # On the way, the narrow mode's share falls to 1 in 400, so each group needs many particles.
    with pytest.warns(mc.ReliabilityWarning, match="collapsed"):
        assert not mc.smc(key, two_modes, mc.Normal(np.zeros(10), 6)).ok
    result = mc.smc(key, two_modes, mc.Normal(np.zeros(10), 6), 2**18)
    assert_normalizer(result, 0)
    weight = result.expect(lambda x: x[0] > 0)
    assert_estimates(weight, 0.2)
    assert weight.stderr < 0.02
    assert_within(np.mean(result.samples[:, 0] > 0), 0.2, weight.stderr)


@slow
def test_a_prior_with_a_bounded_entry_needs_no_bounds(key):
    prior = mc.Joint({"rate": mc.Exponential(), "m": lambda rate: mc.Normal(0, jnp.sqrt(rate))})
    counts = np.random.default_rng(0).poisson(0.1, 30)  # so that the rate lies near its bound
    total = counts.sum()

    def log_density(p):
        return prior.log_prob(p) + total * jnp.log(p["rate"]) - len(counts) * p["rate"]

    exact = special.gammaln(total + 1) - (total + 1) * np.log(len(counts) + 1)
    assert_normalizer(mc.smc(key, log_density, prior, 4096), exact)


@slow
def test_bounds_restrict_the_target(key):
    result = mc.smc(key, bell, WIDE, 4096, bounds=(4, None))
    assert_normalizer(result, LOG_ROOT_TAU + stats.norm.logsf(1))
    assert result.samples.min() >= 4


@slow
def test_a_heavy_tailed_prior(key):
    prior = mc.Cauchy(np.zeros(3))
    one = integrate.quad(lambda x: stats.cauchy.pdf(x) * np.exp(bell(x)), -20, 20)[0]
    result = mc.smc(key, lambda x: jnp.sum(prior.log_prob(x) + bell(x)), prior, 4096)
    assert_normalizer(result, 3 * np.log(one))


def pair(p):
    """Unit normals about 2, with correlation 0.6."""
    x, y = p["x"] - 2, p["y"] - 2
    return -(x * x - 1.2 * x * y + y * y) / (2 * 0.64)


def given(other):
    return lambda key, p: 2 + 0.6 * (p[other] - 2) + 0.8 * jax.random.normal(key)


PLANE = mc.Joint({"x": mc.Normal(0, 3), "y": mc.Normal(-1, 2)})
KERNELS = {
    "hmc": mc.mcmc.HMC,
    "gibbs": lambda: mc.mcmc.Gibbs({"x": given("y"), "y": mc.mcmc.RandomWalk()}),
    "conditionals": lambda: mc.mcmc.Gibbs({"x": given("y"), "y": given("x")}, order="random"),
    "slice": mc.mcmc.Slice,
    "independence": lambda: mc.mcmc.Independence(PLANE),
    "tempering": lambda: mc.mcmc.Tempering(mc.mcmc.RandomWalk()),
    "blackjax": lambda: mc.mcmc.from_blackjax(blackjax.mala, step_size=0.3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=slow if x in ("hmc", "gibbs") else exhaustive) for x in KERNELS]
)
def test_any_kernel_serves(key, name):
    result = mc.smc(key, pair, PLANE, 4096, kernel=KERNELS[name]())
    assert_normalizer(result, np.log(2 * np.pi * 0.8))
    assert_estimates(result.expect(lambda p: jnp.array([p["x"], p["x"] * p["y"]])), [2, 4.6])


@slow
def test_a_kernel_for_integers(key):
    step = mc.mcmc.Metropolis(lambda key, n: n + jax.random.randint(key, (), -3, 4), symmetric=True)
    result = mc.smc(key, mc.Poisson(30).log_prob, mc.Geometric(0.1), 4096, kernel=step)
    assert_normalizer(result, 0)
    assert_estimates(result.expect(), 30)


@slow
def test_intervals_cover():
    def run(key):
        result = mc.smc(key, two_modes, mc.Normal(np.zeros(2), 6), 2048)
        return result.expect(lambda x: x[0] > 0)

    found = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0), 400))
    assert_covers(*found.interval(), 0.2, found.ok)
    width = 1.96 * found.log_normalizer_stderr
    assert_covers(found.log_normalizer - width, found.log_normalizer + width, 0, found.ok)
    ratios = np.exp(found.log_normalizer)
    assert_within(ratios.mean(), 1, ratios.std() / len(ratios) ** 0.5)


@slow
def test_gradients_under_jit_and_vmap(key):
    def figures(key, scale):
        result = mc.smc(key, lambda x: -((x / scale) ** 2) / 2, mc.Normal(1, 3 * scale), 2048)
        square = result.expect(lambda x: scale * x**2).value
        return jnp.array([result.log_normalizer, square])

    slopes = jax.jit(jax.vmap(jax.jacrev(figures, 1), (0, None)))(jax.random.split(key, 32), 2.0)
    assert_within(slopes.mean(0), [1 / 2, 3 * 2**2], slopes.std(0, ddof=1) / 32**0.5)
    assert np.all(slopes.std(0) < np.array([0.05, 1.5]))


@slow
def test_the_derivatives_of_a_free_energy(key):
    def log_z(beta):
        model = mc.lattice.Ising((4, 4), 1 / beta)
        return mc.smc(key, model.log_density, model.uniform).log_normalizer

    both = jax.jit(lambda x: jax.jvp(jax.grad(log_z), (x,), (1.0,)))(0.4)
    low, middle, high = (kaufman(4, 4, 1 / x) for x in (0.399, 0.4, 0.401))
    exact = np.array([(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6])
    # The errors of a mean and a variance of the energy, if a quarter of the particles count.
    assert_within(np.array(both), exact, np.array([exact[1] ** 0.5, 2**0.5 * exact[1]]) / 64)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda key, t: mc.smc(key, bell, WIDE, args=(t,)).samples.mean(), "`samples` have no"),
        (lambda key, t: mc.smc(key, bell, mc.Uniform(0, t)).log_normalizer, "support of `init"),
        (lambda key, t: mc.smc(key, bell, WIDE, bounds=(t, 9)).log_normalizer, "to `bounds`"),
        (
            lambda key, t: (
                mc.smc(key, lambda x: jnp.where(x > t, -x, -np.inf), WIDE).log_normalizer
            ),
            "jumps at a place that moves",
        ),
    ],
)
@slow
def test_a_gradient_that_would_be_wrong_raises(key, value, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(value, 1), key, 1.0)


def test_new_data_compiles_nothing_and_faults_in_it_are_flagged(key):
    def run(loc=3.0, shift=0.0, low=-np.inf):
        def log_density(x, loc, shift, low):
            return jnp.where(x < low, np.nan, bell(x, loc) + shift)

        return mc.smc(key, log_density, WIDE, 2048, args=(loc, shift, low))

    assert_normalizer(run(), LOG_ROOT_TAU)
    with compilations() as seen:
        result = run(loc=-20.0, shift=5.0)
    assert not seen
    assert_normalizer(result, LOG_ROOT_TAU + 5)
    for fault, message in [({"low": 0.0}, "was NaN at"), ({"shift": -1e7}, "cannot resolve")]:
        with pytest.warns(mc.ReliabilityWarning, match=message):
            assert not run(**fault).ok
    with pytest.warns(mc.ReliabilityWarning, match="not finite at any draw"):
        result = run(loc=np.nan)
    assert np.isnan(result.log_normalizer)
    assert np.isnan(result.samples).all()
    with pytest.warns(mc.ReliabilityWarning, match="A few groups"):
        assert not run().expect(lambda x: x > 8).ok


STILL = mc.mcmc.RandomWalk(1e-6)
SPINS = mc.lattice.Ising(8)
LEANING = mc.Transformed(mc.Bernoulli(np.full(8, 0.8)), lambda b: 2 * b - 1, lambda s: (s + 1) // 2)


@pytest.mark.parametrize(
    ("log_density", "initial", "kernel", "message"),
    [
        pytest.param(lambda x: bell(x).sum(), normals(6), STILL, "disagree", marks=slow),
        pytest.param(bell, mc.Exponential(), None, "mass where `initial`", marks=exhaustive),
        pytest.param(lambda x: 0 * x, WIDE, None, "normalis", marks=exhaustive),
        pytest.param(SPINS.log_density, LEANING, None, "uniform", marks=exhaustive),
        pytest.param(bell, WIDE, mc.mcmc.Slice(limits=(2, 9)), "`limits`", marks=exhaustive),
    ],
)
def test_a_run_that_cannot_be_trusted_is_flagged(key, log_density, initial, kernel, message):
    with pytest.warns(mc.ReliabilityWarning, match=message):
        assert not mc.smc(key, log_density, initial, 8192, kernel=kernel).ok


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"initial": 0.0}, TypeError, "`initial` must be a distribution"),
        ({"initial": mc.Poisson(3)}, TypeError, "draws integers"),
        ({"initial": normals(2)}, ValueError, "one number"),
        ({"log_density": WIDE}, TypeError, "`log_density` must be a function"),
        ({"n": 10}, ValueError, "`n` must be a whole number, at least 64"),
        ({"n": 2**30, "initial": normals(10**4)}, ValueError, "Lower `n`"),
        ({"kernel": mc.mcmc.HMC}, TypeError, "Call it"),
        ({"kernel": mc.mcmc.Slice(solve=lambda level, x: (0, 1))}, ValueError, "without `solve`"),
        ({"bounds": {"y": (0, 1)}}, ValueError, "not an entry"),
    ],
)
def test_bad_arguments(key, change, error, message):
    with pytest.raises(error, match=message):
        mc.smc(key, **{"log_density": bell, "initial": WIDE} | change)
