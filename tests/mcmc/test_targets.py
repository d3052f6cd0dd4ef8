"""Known answers, and hard targets that must come out right or be flagged.

Targets of one shape share a program, and are told apart by `args`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.mcmc import HMC, Gibbs, Independence, RandomWalk, Slice, Tempering
from tests.helpers import assert_estimates, compilations

exhaustive = pytest.mark.exhaustive


def normal(x):
    return -jnp.sum(x**2) / 2


PLANES = {
    "narrow and far": lambda x: normal(jnp.array([(x[0] - 50 * x[1]) / 1e-2, (x[1] - 20) / 3])),
    "nan": lambda x: normal(x) + 0 * jnp.sqrt(x[0]),
    "funnel": lambda x: normal(x[0] / 3) + normal(x[1] * jnp.exp(-x[0] / 2)) - x[0] / 2,
    "far modes": lambda x: jnp.logaddexp(normal(x), normal(x - 30)),
    "negligible mode": lambda x: jnp.logaddexp(normal(x), normal(x - 30) - 30),
    "offset": lambda x: normal(x) - 1e8,
    "not a log": lambda x: jnp.exp(normal(x)),
}


def plane(x, case):
    return jax.lax.switch(case, list(PLANES.values()), x)


def on_plane(key, name, initial=(0.5, 0.5), **options):
    case = list(PLANES).index(name)
    return mc.mcmc.sample(key, plane, np.array(initial), args=(case,), **options)


def moments(x):
    return jnp.concatenate([x, x**2])


def test_hmc_learns_scales_that_span_decades_in_float32(key):
    estimate = on_plane(key, "narrow and far").expect(moments)
    assert_estimates(estimate, [1000, 20, 1000**2 + 150**2, 409])
    assert estimate.variance[0] < 2 * 150**2


def test_new_data_compiles_nothing(key):
    on_plane(key, "narrow and far")
    other = jax.random.key(1)
    with compilations() as seen:
        on_plane(other, "nan", initial=(1.0, 2.0), warmup=900)
    assert not seen


def test_nan_is_rejected_and_counted(key):
    chains = on_plane(key, "nan")
    assert chains.draws[..., 0].min() >= 0
    assert chains.nan_proposals > 0
    assert_estimates(chains.expect(moments), [np.sqrt(2 / np.pi), 0, 1, 1])


def test_a_start_without_density_is_named(key):
    with pytest.raises(ValueError, match=r"nan at `initial` = \[-1"):
        on_plane(key, "nan", initial=(-1.0, 0.0))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("funnel", "non-centred"),
        ("far modes", "Tempering"),
        ("offset", "float32 cannot resolve"),
        ("not a log", "not the density itself"),
    ],
)
def test_a_hard_target_is_flagged(key, name, remedy):
    with pytest.warns(mc.ReliabilityWarning, match=remedy) as issued:
        chains = on_plane(key, name)
    assert [x.filename for x in issued] == [__file__]
    assert not chains.ok


def test_a_negligible_mode_is_left_alone(key):
    assert_estimates(on_plane(key, "negligible mode").expect(moments), [0, 0, 1, 1])


def test_a_mean_without_a_variance_is_flagged(key):
    chains = on_plane(key, "negligible mode")
    with pytest.warns(mc.ReliabilityWarning, match="may be infinite"):
        chains.expect(lambda x: moments(x) / x[1])
    with pytest.warns(mc.ReliabilityWarning, match="rare event"):
        chains.expect(lambda x: x[0] > 5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [RandomWalk, pytest.param(HMC, marks=exhaustive)])
def test_tempering_weighs_far_modes_of_unequal_width(key, kernel):
    def modes(x):
        return jnp.logaddexp(jnp.log(0.25) + normal(x), jnp.log(0.75 / 4) + normal((x - 30) / 2))

    chains = mc.mcmc.sample(key, modes, np.zeros(2), kernel=Tempering(kernel()), thin=2)
    second = 0.25 + 0.75 * 904
    assert_estimates(chains.expect(moments), [22.5, 22.5, second, second])


def posterior(t):
    return 0.5 * jnp.log(t) - t / 4 - t**2 / 2


def exact_slice(level, t):
    """Each end by Newton's method from outside, where the concave density keeps it."""

    def newton(_, u):
        t = jnp.exp(u)
        return u - (posterior(t) - level) / (0.5 - t / 4 - t**2)

    return jnp.exp(jax.lax.fori_loop(0, 30, newton, jnp.array([2 * level - 2, 3.0])))


def mean_and_variance(t):
    return jnp.array([t, (t - 0.950578) ** 2])


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": RandomWalk()},
        {"kernel": Slice(), "bounds": (0, None)},
        {"kernel": Slice(limits=(0, 8))},
        {"kernel": Slice(solve=exact_slice)},
        pytest.param({"kernel": Independence(mc.Exponential())}, marks=exhaustive),
    ],
    ids=["walk", "stepping out", "limits", "solved", "independence"],
)
def test_a_posterior_on_the_half_line(key, options):
    chains = mc.mcmc.sample(key, posterior, 1.0, **options)
    assert_estimates(chains.expect(mean_and_variance), [0.950578, 0.598964**2])


def test_a_proposal_that_misses_half_the_target_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="mass where `proposal` has none"):
        mc.mcmc.sample(key, normal, 5.0, kernel=Independence(mc.Exponential()))


def test_gibbs_with_exact_conditionals_and_rao_blackwell(key):
    def given(other):
        return lambda key, p: -jnp.log1p(mc.random.uniform(key) * jnp.expm1(-p[other])) / p[other]

    def statistics(p):
        x, y = p["x"], p["y"]
        conditional = jnp.where(y < 0.01, 0.5 - y / 12, 1 / y - 1 / jnp.expm1(y))
        return jnp.array([x, conditional, (x - 0.461812) ** 2, x * y])

    kernel = Gibbs({"x": given("y"), "y": given("x")})
    estimate = mc.mcmc.sample(key, None, {"x": 0.5, "y": 0.5}, kernel=kernel).expect(statistics)
    assert_estimates(estimate, [0.461812, 0.461812, 0.082686, 0.206476])
    assert estimate.stderr[1] < estimate.stderr[0] / 5


@pytest.mark.parametrize(
    "kernel", [RandomWalk(1.0), pytest.param(HMC(dense=False), marks=exhaustive)]
)
@pytest.mark.slow
def test_bounds_of_every_kind_and_a_discrete_block_in_float64(key, x64, kernel):
    def log_density(p):
        low, both, high, neither = p["x"]
        continuous = -(low - 1) + jnp.log(both - 2) + (high + 1) - (neither - p["n"]) ** 2 / 2
        return continuous + p["n"] * jnp.log(3)

    flip = mc.mcmc.Metropolis(lambda key, n: 1 - n, symmetric=True)
    chains = mc.mcmc.sample(
        key,
        log_density,
        {"x": [2.0, 3.0, -2.0, 0.0], "n": 0},
        kernel=Gibbs({"x": kernel, "n": flip}),
        thin=4,
        bounds={"x": ([1, 2, -np.inf, -np.inf], [np.inf, 5, -1, np.inf])},
    )
    estimate = chains.expect(lambda p: jnp.append(p["x"], p["n"]))
    assert estimate.value.dtype == np.float64
    assert_estimates(estimate, [2, 4, -2, 0.75, 0.75])


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, pytest.param(600, marks=exhaustive)])
def test_hmc_in_many_dimensions(key, size):
    scales = np.logspace(-2, 2, size)

    def log_density(x):  # an autoregression with coefficient 0.9
        z = x / scales
        return normal(z[0]) + normal((z[1:] - 0.9 * z[:-1]) / 0.19**0.5)

    chains = mc.mcmc.sample(key, log_density, np.zeros(size))
    assert_estimates(chains.expect(lambda x: moments(x / scales)), np.repeat([0, 1], size))


@pytest.mark.slow
def test_error_bars_cover():
    def run(key):
        return mc.mcmc.sample(key, normal, 0.0, kernel=RandomWalk(0.5), chains=8).expect()

    low, high = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 1000)).interval()
    assert abs(np.mean((low < 0) & (high > 0)) - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / 1000)
