"""Of the runs that are ok, nearly all cover and almost none is far off. Few sound ones are flagged.

`python -m tests.integration.test_calibration` prints the figures that the manual gives.
"""

import sys

import jax
import numpy as np
import pytest

from tests.integration.families import FAMILIES

METHODS = ["iid", "antithetic", "stratified", "lhs", "sobol"]
N, CAP = 2**12, 2**17


def figures(family, method, stops):
    """The shares that cover and that are 5 errors off, and of the sound runs that are flagged."""
    generator, runs = np.random.default_rng(0), 1500 if stops else 3000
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
    ok, covers = np.asarray(found.ok), (low <= exact) & (exact <= high)
    far = np.abs(np.asarray(found.value, float) - exact) > 5 * found.stderr
    return covers[ok].mean(), far[ok].mean(), 1 - ok[sound & (found.n < CAP)].mean()


def cases():
    for row, family in enumerate(FAMILIES):
        for column, method in enumerate(METHODS):
            for stops in (False, True):
                chosen = method == "sobol" if not stops else (row, column) in ((1, 4), (4, 0))
                marks = pytest.mark.slow if stops or row in (0, 2, 3) else ()
                marks = marks if chosen else pytest.mark.exhaustive
                name = f"{family.__name__}-{method}-{'tolerance' if stops else 'fixed'}"
                yield pytest.param(family, method, stops, marks=marks, id=name)


@pytest.mark.parametrize(("family", "method", "stops"), list(cases()))
def test_calibration(family, method, stops):
    cover, far, flagged = figures(family, method, stops)
    assert cover >= 0.93
    assert far < 0.005
    assert flagged < 0.01


if __name__ == "__main__":
    for case in cases():
        if all(word in case.id for word in sys.argv[1:]):
            print(f"{case.id:45}", *(f"{x:7.2%}" for x in figures(*case.values)), flush=True)
