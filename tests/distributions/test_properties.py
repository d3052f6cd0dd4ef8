"""What holds for every scalar law, on random nestings of Truncated, Transformed and Mixture.

A nesting is one compiled program. Hypothesis varies its parameters, which are traced.
"""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import jit

DRAWS, KNOBS = 2**12, 24
P = np.float32([1e-5, 0.01, 0.1, 0.27, 0.47, 0.71, 0.9, 0.999])
EPS = np.finfo("f").eps

# Each part takes a source of numbers between -1 and 1, and the unit of length.
CONTINUOUS = {
    "normal": lambda t, unit: mc.Normal(5 * t() * unit, 10 ** t() * unit),
    "laplace": lambda t, unit: mc.Laplace(5 * t() * unit, 10 ** t() * unit),
    "gumbel": lambda t, unit: mc.Gumbel(5 * t() * unit, 10 ** t() * unit),
    "exponential": lambda t, unit: mc.Exponential(10 ** t() / unit),
    "uniform": lambda t, unit: mc.Uniform(-(10 ** t()) * unit, 10 ** t() * unit),
}
DISCRETE = {
    "geometric": lambda t, unit: mc.Geometric(0.9 * 10 ** (t() - 1)),
    "dice": lambda t, unit: mc.DiscreteUniform(-3, (10 ** (t() + 1)).astype(int)),
}


def truncated(law, t, unit):
    low, width = 4 * t() * unit, 10 ** (2 * t()) * unit
    return mc.Truncated(law, low, jnp.where(width > 30 * unit, np.inf, low + width))


def reflected(law, t, unit):
    factor, shift = -(3 ** t()), 3 * t() * unit
    if law.discrete:
        factor, shift = jnp.floor(factor).astype(int), shift.astype(int)
    return mc.Transformed(law, lambda x: factor * x + shift, lambda y: (y - shift) / factor)


def bent(law, t, unit):
    if law.discrete:
        return reflected(law, t, unit)
    size = 30 * 3 ** t() * unit
    return mc.Transformed(
        law, lambda x: size * jnp.arcsinh(x / size), lambda y: size * jnp.sinh(y / size)
    )


WRAPPERS = {"truncated": truncated, "reflected": reflected, "bent": bent}


def nesting(choose, leaves, depth):
    if not depth:
        return (choose(list(leaves)),)
    kind, inner = (
        choose([*WRAPPERS, "truncated", "mixed", "mixed"]),
        nesting(choose, leaves, depth - 1),
    )
    return (
        (kind, inner, nesting(choose, leaves, choose(range(depth))))
        if kind == "mixed"
        else (kind, inner)
    )


def build(tree, knobs, unit):
    numbers = itertools.count()

    def t():
        return knobs[next(numbers) % KNOBS]

    def make(kind, *parts):
        parts = [make(*part) for part in parts]
        if kind == "mixed":
            return mc.Mixture(jnp.stack([1, 10 ** (2 * t())]), parts)
        return (CONTINUOUS | DISCRETE | WRAPPERS)[kind](*parts, t, unit)

    return make(*tree)


def spelled(kind, *parts):
    return kind + (f"({','.join(spelled(*part) for part in parts)})" if parts else "")


def case(seed):
    choose = random.Random(seed).choice
    discrete = seed % 3 == 2
    tree = nesting(choose, DISCRETE if discrete else CONTINUOUS, 2 if seed < 12 else 3)
    marks = [] if seed == 1 else [pytest.mark.slow if seed < 3 else pytest.mark.exhaustive]
    return pytest.param(tree, discrete, id=f"{seed}-{spelled(*tree)}", marks=marks)


def observe(tree, knobs, unit):
    law = build(tree, knobs, unit)
    x = law.icdf(P)
    step = 1 if law.discrete else 16 * EPS * (abs(x) + 30 * unit)
    around = jnp.stack([x - step, x, x + step * (not law.discrete)]).astype(knobs.dtype)
    cdf, slope = jax.jvp(law.cdf, (around,), (jnp.ones_like(around),))
    return {
        "valid": law.valid,
        "x": x,
        "cdf": cdf,
        "slope": slope[1],
        "density": jnp.exp(law.log_prob(around)),
        "moments": law.moments(),
        "draws": law.sample(jax.random.key(0), DRAWS),
    }


@pytest.mark.parametrize(("tree", "discrete"), [case(seed) for seed in (0, 1, 2, 3, 5, 12)])
def test_a_nesting_is_one_law(tree, discrete):
    run = jit(lambda *parameters: observe(tree, *parameters))
    knob = st.integers(-1000, 1000).map(lambda n: n / 1000)

    @settings(
        max_examples=60, derandomize=True, database=None, deadline=None,
        suppress_health_check=list(HealthCheck),
    )  # fmt: skip
    @given(st.lists(knob, min_size=KNOBS, max_size=KNOBS), st.integers(-12, 12))
    def check(knobs, decade):
        seen = jax.device_get(run(np.float32(knobs), np.float32(3 if discrete else 10.0**decade)))
        assume(seen["valid"])
        x, (below, cdf, above), draws = seen["x"], seen["cdf"], seen["draws"].astype(float)
        tolerance = 4 * EPS**0.5 * np.minimum(P, 1 - P) + 2 * EPS * P  # as the manual states
        assert np.all(np.diff(x) >= 0), "the quantile rises"
        assert np.all(np.diff(cdf) >= -tolerance[1:]), "the CDF rises"
        assert np.all((below <= P + tolerance) & (P - tolerance <= above)), (
            "the quantile inverts it"
        )

        density = seen["density"]
        if discrete:
            assert_allclose(cdf - below, density[1], rtol=1e-3, atol=4 * EPS)
        else:
            smooth = np.isclose(density[0], density[2], rtol=0.01, atol=0)
            assert_allclose(seen["slope"][smooth], density[1][smooth], rtol=0.01)

        counts = (draws[:, None] <= x).sum(0)
        least, most = stats.binom.ppf(1e-8, DRAWS, below), stats.binom.isf(1e-8, DRAWS, above)
        assert np.all((least <= counts) & (counts <= most)), "the draws follow the CDF"
        mean, variance = map(float, seen["moments"])
        squares, rounding = (draws - mean) ** 2, 8 * EPS * abs(mean)
        assert abs(draws.mean() - mean) <= 6 * (variance / DRAWS) ** 0.5 + rounding
        # Rare draws may carry much of the variance, so it is bounded from one side.
        assert squares.mean() - 6 * squares.std() / DRAWS**0.5 <= variance * 1.001 + rounding**2
        assert variance <= 2 * squares.mean() + 1e-3 * float(x[-1] - x[0]) ** 2 + discrete

    check()


@pytest.mark.parametrize(
    "tree",
    [
        ("mixed", ("truncated", ("normal",)), ("exponential",)),
        pytest.param(("truncated", ("mixed", ("dice",), ("geometric",))), marks=pytest.mark.slow),
    ],
    ids=lambda tree: spelled(*tree),
)
def test_a_nesting_that_vmap_returns_agrees_with_a_loop(tree):
    @jit
    def run(knobs, x):
        laws = jax.vmap(lambda knobs: build(tree, knobs, 3.0))(knobs)

        def one(knobs):
            law = build(tree, knobs, 3.0)
            return law.log_prob(x), law.cdf(x)

        return (laws.log_prob(x[:, None]).T, laws.cdf(x[:, None]).T), jax.lax.map(one, knobs)

    @settings(max_examples=20, derandomize=True, database=None, deadline=None)
    @given(st.lists(st.integers(-100, 100), min_size=3 * KNOBS, max_size=3 * KNOBS))
    def check(knobs):
        found, looped = run(np.float32(knobs).reshape(3, KNOBS) / 100, np.float32([-2, 1, 6]))
        assert_allclose(found, looped, rtol=1e-4, atol=1e-6)

    check()
