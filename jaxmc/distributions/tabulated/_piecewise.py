"""A copy of a log density that only the host can evaluate, as polynomials that JAX can.

Each interval gets the polynomial through its Chebyshev points. Those that fit worst, for the mass
that they hold, are halved, until all are accurate or the table is full.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics.series import horner
from jaxmc.distributions.tabulated._floats import LOG_NEGLIGIBLE, Precision, can_halve, midpoint

HostFunction: TypeAlias = Callable[[Any], np.ndarray]

# All of these are choices. Positions within an interval run from -1 to 1.
_TERMS = 12
_NODES = np.polynomial.chebyshev.chebpts1(_TERMS)
_TESTS = np.array([-1 + 1e-9, -0.5, 0, 0.5, 1 - 1e-9])  # where the fit is checked
_BATCH_SHARE = 32  # a round halves at most one interval in so many
_FINEST = 4  # times the least float: finer than the table of quantiles will go
_MOST_RANGE = 8  # of the log density in one interval. More would lose digits to cancellation.
_MOST_STEP = 1e-3  # of the log density from one float to the next, for it to count as smooth


class PiecewisePolynomial(NamedTuple):
    """A log density as one polynomial between each pair of edges, and its values at them."""

    edges: Any
    at_edges: Any  # since a density may jump there, or be infinite
    coefficients: Any  # [term, interval]
    u_error: Any  # the probability that the polynomials may misplace


def evaluate_piecewise(x: Array, fit: PiecewisePolynomial) -> Array:
    """The log density at one number, which is -inf beyond the edges."""
    fit = jax.tree.map(jnp.asarray, fit)
    index = jnp.clip(jnp.searchsorted(fit.edges, x, side="right") - 1, 0, len(fit.edges) - 2)
    a = fit.edges[index]
    b = fit.edges[index + 1]
    inside = (x > a) & (x < b)
    position = 2 * jnp.where(inside, x - a, 0) / jnp.where(inside, b - a, 1) - 1
    value = jnp.where(inside, horner(fit.coefficients[:, index], position), -np.inf)
    return jnp.where(x == a, fit.at_edges[index], value)


class _IntervalFits(NamedTuple):
    """Intervals in any order, along the last axis, each with its polynomial."""

    a: np.ndarray
    b: np.ndarray
    coefficients: np.ndarray
    urgency: np.ndarray  # above 1 if it should be halved
    misplaced: np.ndarray  # the probability that it may get wrong

    def take(self, index: np.ndarray) -> "_IntervalFits":
        return jax.tree.map(lambda x: x[..., index], self)

    def join(self, other: "_IntervalFits") -> "_IntervalFits":
        return jax.tree.map(lambda *both: np.concatenate(both, -1), self, other)


def fit_piecewise(logpdf: HostFunction, edges: np.ndarray, size: int) -> PiecewisePolynomial:
    """From the first `edges` to `size` intervals, of which the unused ones are empty."""
    dtype = edges.dtype
    fits = _interpolate(logpdf, edges[:-1], edges[1:])
    while True:
        room = size - len(fits.a)
        count = min(int(np.sum(fits.urgency > 1)), room, size // _BATCH_SHARE)
        if count <= 0:
            break
        by_urgency = np.argsort(-fits.urgency)
        worst = fits.take(by_urgency[:count])
        middle = midpoint(worst.a, worst.b, _FINEST)
        halves = _interpolate(logpdf, np.append(worst.a, middle), np.append(middle, worst.b))
        fits = fits.take(by_urgency[count:]).join(halves)

    ordered = fits.take(np.argsort(fits.a))
    edges = np.append(ordered.a, edges[-1])
    at_edges = logpdf(edges.astype(float))
    at_edges = np.where(np.isnan(at_edges), -np.inf, at_edges)
    # A fixed size lets all laws share one program. The last edge always starts an empty interval.
    spare = room + 1
    return PiecewisePolynomial(
        edges=np.pad(edges, (0, spare), mode="edge"),
        at_edges=np.pad(at_edges, (0, spare), mode="edge").astype(dtype),
        coefficients=np.pad(ordered.coefficients, ((0, 0), (0, spare))).astype(dtype),
        u_error=fits.misplaced.sum().astype(dtype),
    )


def _interpolate(logpdf: HostFunction, a: np.ndarray, b: np.ndarray) -> _IntervalFits:
    """The fits, which are made in float64 whatever the type of the ends."""
    start = a.astype(float)
    width = b.astype(float) - a
    x = start + width * (np.append(_NODES, _TESTS)[:, None] + 1) / 2
    values = logpdf(np.clip(x, np.nextafter(start, b), np.nextafter(start + width, a)))
    finite = np.isfinite(values)
    top = np.max(values, 0, where=finite, initial=-np.inf)
    values = np.where(finite.all(0), values - top, 0)

    coefficients = np.linalg.solve(np.vander(_NODES, increasing=True), values[:_TERMS])
    error = np.abs(horner(coefficients, _TESTS[:, None]) - values[_TERMS:]).max(0)
    error = np.where(finite.all(0), error, 1)
    # A polynomial that has not converged may overshoot, and a constant cannot.
    coefficients = np.where(error < 1, coefficients, 0)
    coefficients[0] += np.where(finite[:_TERMS].all(0), top, -np.inf)

    mass = np.exp(np.minimum(top + np.log(width), 0))  # an upper bound
    log_range = np.ptp(values, axis=0)
    # By about this many epsilons the log density changes from one float to the next.
    sensitivity = log_range * (np.maximum(abs(start), abs(start + width)) / width)
    eps = np.finfo(float).eps
    noise = 16 * eps * (abs(top) + np.minimum(sensitivity, 1e13))

    precision = Precision.of(a.dtype)
    urgency = np.minimum(error - noise, 1) * mass / precision.allowance(mass)
    urgency = np.maximum(urgency, log_range / _MOST_RANGE)
    # Beside a pole the floats are too coarse for a fit, so each becomes an edge.
    is_stepped = (sensitivity * eps > _MOST_STEP) & (mass > precision.tolerance)
    urgency = np.where(is_stepped, np.maximum(urgency, 2), urgency)

    # The table of quantiles counts the error of intervals that cannot be halved.
    matters = can_halve(a, b, _FINEST) & (mass > np.exp(LOG_NEGLIGIBLE))
    return _IntervalFits(
        a=a,
        b=b,
        coefficients=coefficients,
        urgency=np.where(matters, urgency, 0),
        misplaced=np.where(matters, np.minimum(error, 1) * mass, 0),
    )
