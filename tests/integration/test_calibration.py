"""Of the runs that are ok, nearly all cover and almost none is far off. Few sound ones are flagged.

`python -m tests.integration.test_calibration` prints the figures that the manual gives, for
every family and method. Words after it choose among them, such as `steps sobol`.
"""

import itertools
import sys

import jax
import numpy as np
import pytest

from tests.integration import families

METHODS = ["iid", "antithetic", "stratified", "lhs", "sobol"]
N = 2**12
CAP = 2**17


def figures(family, method, stops):
    """The shares that cover and that are 5 errors off, and of the sound runs that are flagged."""
    generator = np.random.default_rng(0)
    runs = 1500 if stops else 3000
    # A run that may stop first looks at its error after 2^14 draws.
    estimator, arguments, exact, sound = family(generator, runs, 2**14 if stops else N)

    def run(key, args, factor):
        if not stops:
            return estimator(key, args, n=N, method=method)
        # A tolerance that takes a few reviews to meet, from a pilot run with another key.
        first, second = jax.random.split(key)
        pilot = estimator(first, args, n=2**14, method=method)
        return estimator(second, args, n=CAP, atol=factor * pilot.stderr + 1e-9, method=method)

    inputs = jax.random.split(jax.random.key(0), runs), arguments, generator.uniform(1.4, 3, runs)
    found = jax.jit(lambda inputs: jax.lax.map(lambda x: run(*x), inputs))(inputs)
    low, high = found.interval()
    ok = np.asarray(found.ok)
    covers = (low <= exact) & (exact <= high)
    far = np.abs(np.asarray(found.value, float) - exact) > 5 * found.stderr
    return covers[ok].mean(), far[ok].mean(), 1 - ok[sound & (found.n < CAP)].mean()


def case(family, method, *, stops=False, marks=()):
    return pytest.param(family, method, stops, marks=marks, id=name_of(family, method, stops))


def name_of(family, method, stops):
    return f"{family.__name__}-{method}-{'tolerance' if stops else 'fixed'}"


# Every family with Sobol's points, whose error is the hardest to know, and every method once.
CASES = [
    case(families.steps, "sobol"),
    case(families.near_perfect_controls, "sobol"),
    case(families.heavy_tails, "sobol"),
    case(families.smooth, "sobol", marks=pytest.mark.slow),
    case(families.peaks, "sobol", marks=pytest.mark.slow),
    case(families.rare_events, "sobol", marks=pytest.mark.slow),
    case(families.steps, "sobol", stops=True, marks=pytest.mark.slow),
    case(families.near_perfect_controls, "iid", stops=True, marks=pytest.mark.slow),
    case(families.steps, "antithetic", marks=pytest.mark.exhaustive),
    case(families.heavy_tails, "stratified", marks=pytest.mark.exhaustive),
    case(families.rare_events, "lhs", marks=pytest.mark.exhaustive),
]


@pytest.mark.parametrize(("family", "method", "stops"), CASES)
def test_calibration(family, method, stops):
    cover, far, flagged = figures(family, method, stops)
    assert cover >= 0.93
    assert far < 0.005
    assert flagged < 0.01


if __name__ == "__main__":
    for problem in itertools.product(families.FAMILIES, METHODS, (False, True)):
        name = name_of(*problem)
        if all(word in name for word in sys.argv[1:]):
            print(f"{name:45}", *(f"{x:7.2%}" for x in figures(*problem)), flush=True)
