"""The incomplete gamma and beta functions against mpmath, beyond where SciPy is exact."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.distributions._guards import guarded_log_tails
from jaxmc.distributions._quantiles import quantile_of_logs

GAMMAS = [(a, 3.0) for a in (1e-30, 1e-5, 0.7, 1.0, 6.0, 99.0, 100.0, 399.0, 400.0, 1e7, 1e11)]
BETAS = [
    (1e-20, 1e-10),
    (1e-3, 1e9),
    (0.9, 0.2),
    (0.99, 1.0),
    (1.0, 1e20),
    (1e5, 0.5),
    (100.0, 100.0),
    (399.0, 420.0),
    (400.0, 1e9),
    (1e3, 1e7),
    (3e10, 1e10),
]
DEVIATIONS = np.array([-60, -6, -2.05, -1.95, -0.01, 0.01, 1.95, 2.05, 6, 60])


def gamma_points(a, rate):
    return max(a, 1) / rate * np.exp(DEVIATIONS / max(a, 6) ** 0.5)


def beta_points(a, b):
    odds = max(a, 1) / max(b, 1) * np.exp(DEVIATIONS / max(a * b / (a + b), 6) ** 0.5)
    return np.minimum(odds / (1 + odds), 1 - 2.0**-23)


def by_quadrature(log_kernel, s):
    """The log of the tail beyond s on the side away from the mode, and whether it is the lower."""
    slope = mp.diff(log_kernel, s)
    curvature = mp.diff(log_kernel, s, 2)
    step = -mp.sign(slope) / (abs(slope) + mp.sqrt(-curvature))
    peak = log_kernel(s)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    edges = np.array([0, 2, 5, 10, 20, 40, 80, 160])
    widths = np.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + widths * (1 + nodes)).ravel()
    weights = (widths * weights).ravel()
    area = mp.fdot(weights, [mp.exp(log_kernel(s + step * x) - peak) for x in t])
    return peak + mp.log(abs(step) * area), slope > 0


def exact_gamma(a, rate, x):
    def log_kernel(s):
        return a * s - mp.exp(s) - normalizer

    normalizer = mp.loggamma(a)
    z = rate * x
    if a < 10:
        tails = [mp.log(mp.gammainc(a, *ends, regularized=True)) for ends in [(0, z), (z, mp.inf)]]
        tail = min(tails), tails[0] < tails[1]
    else:
        tail = by_quadrature(log_kernel, mp.log(z))
    return log_kernel(mp.log(z)) - mp.log(x), *tail


def exact_beta(a, b, x):
    def log_kernel(s):
        return a * s - (a + b) * mp.log1p(mp.exp(s)) - normalizer

    normalizer = mp.log(mp.beta(a, b))
    s = mp.log(x / (1 - x))
    if a < 1 and b * x < 40:
        tail = mp.log(mp.betainc(a, b, 0, x, regularized=True)), True
    else:
        tail = by_quadrature(log_kernel, s)
    return log_kernel(s) - mp.log(x * (1 - x)), *tail


FAMILIES = {
    "gamma": (mc.Gamma, GAMMAS, gamma_points, exact_gamma),
    "beta": (mc.Beta, BETAS, beta_points, exact_beta),
}


@functools.cache
def table(family):
    """Parameters and points that float32 holds, with the exact log density and log tails."""
    _, rows, points, exact = FAMILIES[family]
    inputs = np.array([(*row, x) for row in rows for x in points(*row)], "f").astype(float)
    outputs = []
    with mp.workdps(60):
        for row in inputs:
            log_prob, log_tail, is_lower = exact(*map(mp.mpf, row))
            tails = log_tail, mp.log1p(-mp.exp(log_tail))
            outputs.append((log_prob, *(tails if is_lower else tails[::-1])))
    return inputs.T, np.array(outputs, float).T


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        ("gamma", "float32"),
        ("gamma", "float64"),
        ("beta", "float32"),
        pytest.param("beta", "float64", marks=pytest.mark.exhaustive),
    ],
    indirect=["dtype"],
)
def test_density_tails_and_quantile(family, dtype):
    @jax.jit
    def evaluate(first, second, x, log_tails):
        law = FAMILIES[family][0](first, second)
        return (
            law.log_prob(x),
            jnp.stack(guarded_log_tails(law, x)),
            quantile_of_logs(law, *log_tails),
        )

    (*parameters, x), exact = table(family)
    log_prob, log_tails, quantile = map(np.asarray, evaluate(*parameters, x, exact[1:]))
    rounding = 32 * np.finfo(dtype).eps
    smaller = exact[1:].min(0)
    assert np.all(abs(log_prob - exact[0]) <= rounding * (4 + abs(exact[0])))
    allowed = rounding * (1 - smaller) * np.minimum(-exact[1:], 1) + np.finfo(dtype).tiny
    assert np.all(abs(log_tails - exact[1:]) <= allowed)
    # A rounded log tail moves the log of x, or of its odds, by that much over the hazard.
    unit = x * (1 - x) if family == "beta" else x
    shift = rounding * (1 - smaller) * np.exp(smaller - exact[0]) / unit
    allowed = rounding * x / 4 + unit * np.expm1(np.minimum(shift, 80))
    wrong = ~(abs(quantile - x) <= allowed)
    assert not wrong.any(), np.array([*parameters, x, quantile]).T[wrong]
