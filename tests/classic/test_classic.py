"""The textbook generators and variates, against Python's integers and SciPy."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import classic
from jaxmc.classic import Congruential, MiddleSquare
from tests.helpers import assert_follows, compilations


def iterate(step, x, n):
    return [x := step(x) for _ in range(n)]


def test_middle_square_from_7182():
    assert MiddleSquare().sequence(7182, 3).tolist() == [5811, 7677, 9363]
    assert MiddleSquare().period(7182) == 1
    assert MiddleSquare().period(2100) == 4


@pytest.mark.parametrize("digits", [2, 6, 8])
def test_middle_square_keeps_the_middle_digits(digits):
    def step(x):
        return int(f"{x * x:0{2 * digits}}"[digits // 2 :][:digits])

    seeds = [10**digits - 1, *random.Random(0).sample(range(10**digits), 20)]
    values = MiddleSquare(digits).sequence(seeds, 10)
    assert values.T.tolist() == [iterate(step, seed, 10) for seed in seeds]


def test_multiplier_13_modulo_64():
    generator = Congruential(13, 0, 64)
    assert generator.sequence(1, 4).tolist() == [13, 41, 21, 17]
    assert [generator.period(seed) for seed in (1, 2, 3, 4)] == [16, 8, 16, 4]


@pytest.mark.parametrize(
    ("a", "c", "m", "seed", "period"),
    [
        (5, 3, 10, 3, 2),
        (7, 3, 10, 1, 4),
        (337, 42, 100, 17, 20),
        (337, 43, 100, 17, 4),
        (291, 37, 100, 17, 50),
        (16807, 0, 2**31 - 1, 1, 2**31 - 2),
        (65539, 0, 2**31, 1, 2**29),
        (1664525, 1013904223, 2**32, 0, 2**32),
    ],
)
def test_known_periods(a, c, m, seed, period):
    assert Congruential(a, c, m).period(seed) == period


def test_period_is_that_of_a_plain_walk():
    rng = random.Random(0)
    for _ in range(2000):
        m = rng.randrange(1, 300)
        a, c, seed = (rng.randrange(m) for _ in range(3))
        walk = iterate(lambda x: (a * x + c) % m, seed, 2 * m)  # noqa: B023
        assert Congruential(a, c, m).period(seed) == len(set(walk[m:]))


def test_minimal_standard_reaches_its_check_value():
    generator = Congruential(16807, 0, 2**31 - 1)
    assert generator.sequence(1, 10_000)[-1] == 1043618065
    assert generator.jump(1, 10_000) == 1043618065
    assert generator.jump(1, 10_000 + (2**31 - 2) * 10**30) == 1043618065
    assert jax.jit(generator.jump)(1, jnp.array([0, 10_000])).tolist() == [1, 1043618065]


def test_congruential_is_exact_for_any_modulus_and_compiles_once(dtype):
    rng = random.Random(1)
    moduli = [1, 2, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 5, 2**32 - 1, 2**32]
    Congruential(3, 1, 7).sequence(0, 50)
    with compilations() as seen:
        for m in moduli + [rng.randrange(1, 2**32) for _ in range(40)]:
            for a, c, seed in [(m - 1,) * 3, (0, 5, 0), (1, 5, 0), rng.choices(range(m), k=3)]:
                exact = iterate(lambda x: (a * x + c) % m, seed, 50)  # noqa: B023
                assert Congruential(a, c, m).sequence(seed, 50).tolist() == exact
    assert not seen


def test_uniforms_stay_below_one():
    assert 0.999 < Congruential(1, 2**32 - 1, 2**32).uniform(0, 1)[0] < 1


def test_traced_seed_out_of_range_is_marked():
    values = jax.vmap(lambda seed: Congruential(5, 1, 8).uniform(seed, 1))(jnp.array([0, 8, -1]))
    np.testing.assert_array_equal(values[:, 0], [0.125, np.nan, np.nan])


def test_serial_correlation_is_the_cyclic_one():
    values = 1e4 + np.random.default_rng(0).normal(size=500).cumsum().astype(np.float32)
    for lag in (0, 1, 7):
        exact = np.corrcoef(values, np.roll(values, -lag))[0, 1]
        np.testing.assert_allclose(classic.serial_correlation(values, lag), exact, atol=1e-5)
    assert np.isnan(classic.serial_correlation(np.full(500, 0.1, np.float32)))


def test_table_shuffle_follows_the_rule_and_removes_correlation():
    stream = np.asarray(Congruential(5, 1, 2**14).uniform(0, 2**14))
    table = list(stream[:32])
    last = stream[32]
    expected = []
    for fresh in stream[33:]:
        slot = int(32 * last)
        last = table[slot]
        table[slot] = fresh
        expected.append(last)
    shuffled = classic.table_shuffle(stream)
    np.testing.assert_array_equal(shuffled, expected)
    assert classic.serial_correlation(stream) > 0.19
    assert abs(classic.serial_correlation(shuffled)) < 0.04


def test_poisson_by_sequential_search():
    log_pmf = jax.scipy.stats.poisson.logpmf
    u = np.array([0.324, 0.0183, 0.0184, 0.0915, 0.0916, 0.2381, 0.2382, 0.4334, 0.4335, 0.9999])
    found = classic.sequential_search(u, log_pmf, args=(4.0,))
    assert found[0] == 3
    np.testing.assert_array_equal(found, stats.poisson.ppf(u, 4))


def test_sequential_search_reports_a_sum_that_falls_short():
    def halved(k):
        return -(k + 2) * jnp.log(2.0)

    with pytest.raises(ValueError, match="normalised"):
        classic.sequential_search(0.9, halved)
    found = jax.jit(lambda u: classic.sequential_search(u, halved))(jnp.array([0.3, 0.9, jnp.nan]))
    assert found.tolist() == [1, -1, -1]


def test_approximate_normal_quantile(x64):
    p = np.concatenate([np.geomspace(1e-10, 0.5, 5000), np.linspace(0.5, 0.999, 100)])
    error = np.abs(classic.normal_icdf(p) - stats.norm.ppf(p)).max()
    assert error == pytest.approx(0.00282, abs=1e-5)
    assert classic.normal_icdf([0.0, 1.0]).tolist() == [-np.inf, np.inf]


def test_approximate_beta_quantile():
    p = np.linspace(0.01, 0.99, 99)[:, None]
    b = np.array([5, 2, 1])
    error = np.abs(classic.beta_icdf(p, 5, b) - stats.beta.ppf(p, 5, b)).max(0)
    np.testing.assert_allclose(error, [0.0009, 0.0055, 0.071], rtol=0.05)
    assert classic.beta_icdf([0.0, 1.0], 5, 2).tolist() == [0, 1]


def test_gamma_as_sums(key):
    shapes = [0.5, 1, 2.5, 7]
    for a, draws in zip(shapes, classic.gamma_sum(key, shapes, 100_000).T, strict=True):
        assert_follows(draws, stats.gamma(a).cdf)
    assert np.isnan(jax.jit(classic.gamma_sum)(key, 0.3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MiddleSquare(3), "`digits`"),
        (lambda: MiddleSquare().sequence(10_000, 1), "`seed`"),
        (lambda: Congruential(3, 1, 2**32 + 1), "`modulus`"),
        (lambda: Congruential(3.5, 1, 8), "`multiplier`"),
        (lambda: Congruential(3, 1, 8).sequence([0, -1], 2), "`seed`"),
        (lambda: Congruential(3, 1, 8).sequence(0.5, 2), "`seed`"),
        (lambda: Congruential(3, 1, 8).jump(1, -1), "`steps`"),
        (lambda: jax.jit(Congruential(3, 1, 8).period)(1), "traced"),
        (lambda: classic.serial_correlation([1.0, 2.0], 2), "`values`"),
        (lambda: classic.table_shuffle(np.arange(100)), "`uniforms`"),
        (lambda: classic.normal_icdf(1.5), "`p`"),
        (lambda: classic.beta_icdf(0.5, 0.5, 2), "`a`"),
        (lambda: classic.gamma_sum(jax.random.key(0), 1.3), "`a`"),
        (lambda: classic.sequential_search(0.5, [0.5, 0.5]), "`log_pmf`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
