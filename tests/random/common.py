"""Shared by the tests of the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

NAN = np.nan
INF = np.inf


def cases(names, *, exhaustive):
    """Test parameters, of which only `make test-all` runs the `exhaustive` ones."""
    return [pytest.param(x, marks=pytest.mark.exhaustive) if x in exhaustive else x for x in names]


PRECISIONS = cases(["float32", "float64"], exhaustive=["float64"])


def with_precisions(names, *, exhaustive=(), also_float64=()):
    """Parameters `(name, dtype)`: each name in float32, and in float64 those with code for it."""
    rows = []
    for name in names:
        marks = [pytest.mark.exhaustive] if name in exhaustive else []
        rows.append(pytest.param(name, "float32", marks=marks))
    for name in also_float64:
        rows.append(pytest.param(name, "float64", marks=pytest.mark.exhaustive))
    return pytest.mark.parametrize(("name", "dtype"), rows, indirect=["dtype"])


def draw_rows(sampler, rows, n, **options):
    """`n` draws for each row of traced parameters, from one compiled call."""
    columns = [jnp.asarray(np.array(column, float))[:, None] for column in zip(*rows, strict=True)]
    draw = jax.jit(lambda key, *x: sampler(key, *x, shape=(len(rows), n), **options))
    return np.asarray(draw(jax.random.key(0), *columns))


def rounded(row):
    """The parameters as the sampler sees them."""
    return np.array(row, jnp.result_type(float)).astype(float)


# A valid call of each sampler, less its key and shape.
CALLS = {
    "ball": {"d": 3, "p": 1.5},
    "double_sided_maxwell": {"loc": 1.0, "scale": 2.0},
    "f": {"dfnum": 3.0, "dfden": 0.7},
    "generalized_normal": {"p": 3.0},
    "maxwell": {},
    "triangular": {"left": -1.0, "mode": 0.5, "right": 3.0},
    "wald": {"mean": 2.0},
    "bernoulli": {"p": 0.3},
    "beta": {"a": 0.5, "b": 2.0},
    "binomial": {"n": 100.0, "p": 0.3},
    "categorical": {"logits": np.float32([0, 1, 2])},
    "cauchy": {},
    "chisquare": {"df": 3.0},
    "choice": {"a": np.int32([4, 5, 6]), "p": np.float32([0.2, 0.3, 0.5])},
    "dirichlet": {"alpha": np.float32([0.5, 1, 2])},
    "exponential": {},
    "gamma": {"a": 0.7},
    "geometric": {"p": 0.3},
    "gumbel": {},
    "laplace": {},
    "loggamma": {"a": 0.7},
    "logistic": {},
    "lognormal": {"sigma": 0.5},
    "multivariate_normal": {"mean": np.float32([0, 1]), "cov": np.float32([[2, 1], [1, 2]])},
    "normal": {},
    "pareto": {"b": 3.0},
    "poisson": {"lam": 50.0},
    "randint": {"minval": 0, "maxval": 7},
    "rayleigh": {"scale": 2.0},
    "t": {"df": 3.0},
    "truncated_normal": {"lower": -1.0, "upper": 2.0},
    "uniform": {"minval": -1.0, "maxval": 2.0},
    "weibull_min": {"scale": 1.0, "concentration": 2.0},
}
