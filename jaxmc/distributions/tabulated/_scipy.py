"""SciPy's laws, tabulated once on the host so that JAX needs SciPy no more."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import default_float, default_int
from jaxmc._numerics.series import horner
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._density import Inverted, as_layout
from jaxmc.distributions.tabulated._grid import from_values
from jaxmc.distributions.tabulated._numerical import Law, Numerical, vetted
from jaxmc.distributions.tabulated._pieces import Precision, midpoint
from jaxmc.distributions.tabulated._pmf import (
    Atoms,
    as_fineness,
    as_integer_ends,
    block_edges,
    probes,
    summed,
)
from jaxmc.distributions.tabulated._tabulate import tabulate

_LEVELS = np.array([0.001, 0.1, 0.25, 0.5, 0.75, 0.9, 0.999])
_TERMS = 12
_LOG_NEGLIGIBLE = -80
_LOST = (
    "The table of the SciPy law has a total probability of {:.7g}. Raise `pieces`, or check "
    "SciPy's own density at these parameters."
)


def from_scipy(frozen: Any, *, pieces: int | None = None) -> Numerical:
    """A scalar SciPy law, continuous or discrete, as a distribution that needs only JAX.

    SciPy is called here and never again. Its density is fitted by polynomials out to where the
    tails hold 1e-30 and then inverted as in `from_density`, or its probabilities are tabulated as
    in `from_pmf`, with the same `pieces`. The law's parameters cannot be traced.

    Args:
        frozen: a SciPy law with its parameters set, such as `scipy.stats.skewnorm(4)`.
        pieces: the size of the table. An intricate law needs more than the default.

    Returns:
        A scalar distribution that also has `u_error`, `ok` and `warnings`, like that of
        `from_density`.

    >>> from scipy import stats
    >>> print(f"{mc.from_scipy(stats.skewnorm(4)).icdf(0.9):.4f}")
    1.6449
    """
    quantile = getattr(frozen, "ppf", getattr(frozen, "icdf", None))
    if not (quantile and callable(getattr(frozen, "support", None))) or isinstance(frozen, type):
        raise TypeError(
            f"`frozen` must be a scalar SciPy law, such as `stats.gamma(2.5)`; got {frozen!r}."
        )
    if getattr(frozen, "numargs", 0):
        raise TypeError(f"`frozen` needs its parameters: write `{frozen.name}({frozen.shapes})`.")
    low, high = map(np.asarray, frozen.support())
    if low.ndim or not low <= high:
        raise ValueError(
            f"`frozen` must be one law, with valid parameters; its support is {low} to {high}."
        )
    law: Numerical
    family = getattr(frozen, "dist", frozen)
    # SciPy's formulas overflow far out in the tails, where they are tried and then left out.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        marks = np.asarray(quantile(_LEVELS), float)
        if getattr(family, "name", "") == "vonmises":  # its density repeats for ever
            low, high = quantile(1e-300), quantile(1 - 1e-16)
        if hasattr(family, "xk"):
            law = _listed(
                family.xk + (low - family.xk[0]), np.log(family.pk).astype(default_float())
            )
        elif _is_discrete(frozen):
            law = _discrete(frozen.logpmf, low, high, marks[3], pieces)
        else:
            law = _continuous(frozen.logpdf, float(low), float(high), marks, pieces)
    return vetted(law)


def _is_discrete(frozen: Any) -> bool:
    """SciPy's newer laws have both `pdf` and `pmf`, and the wrong one may recurse for ever."""
    kinds = [kind.__name__ for kind in type(frozen).__mro__]
    return "DiscreteDistribution" in kinds or not hasattr(frozen, "logpdf")


def _with_total_checked(law: Law) -> Law:
    whole = ~(jnp.abs(law.log_normalizer) > 1e-5 + 2 * law.u_error)
    return replace(law, _checks=(*law._checks, Check(whole, _LOST, jnp.exp(law.log_normalizer))))


_listed = compiled_unoptimized(from_values)


def _discrete(logpmf: Any, low: Any, high: Any, median: float, pieces: int | None) -> Atoms:
    (first, last, _), listed = as_integer_ends(low, high)
    centre, fineness = np.asarray(median).astype(default_int()), as_fineness(pieces)
    if listed:  # so that supports of like length share one program
        listed = 4 ** ((listed.bit_length() + 1) // 2 + 1)
    edges = np.minimum(block_edges(centre, first, last, listed, fineness), last + 1)
    k = probes(edges)

    # Some of SciPy's probabilities cost time in proportion to k, so each tail is followed only
    # until it is negligible.
    values, distance = np.full(k.shape, -np.inf), np.abs(k[0].astype(float) - median)
    inner = 0.0
    for outer in [np.inf] if listed else 4.0 ** np.arange(5, 28):
        ring = (distance >= inner) & (distance < outer) & (np.diff(edges) > 0)
        distinct, places = np.unique(k[:, ring], return_inverse=True)
        values[:, ring] = logpmf(distinct)[places]
        if not (values[:, ring] + np.log(outer) > _LOG_NEGLIGIBLE).any():
            break
        inner = outer
    return _sum(edges, centre, values.astype(default_float()))


@compiled_unoptimized
def _sum(edges: Any, centre: Any, values: Any) -> Atoms:
    return _with_total_checked(summed(edges, centre, values, None, True))


class _Polynomials(NamedTuple):
    """A log density as one polynomial between each pair of edges, and its values at them."""

    edges: Any
    at_edges: Any
    coefficients: Any
    u_error: Any  # the probability that the polynomials may misplace


def _fitted(x: Array, fit: _Polynomials) -> Array:
    edges, at_edges, coefficients, _ = map(jnp.asarray, fit)
    index = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    a, b = edges[index], edges[index + 1]
    inside = (x > a) & (x < b)
    position = 2 * jnp.where(inside, x - a, 0) / jnp.where(inside, b - a, 1) - 1
    value = jnp.where(inside, horner(coefficients[:, index], position), -np.inf)
    return jnp.where(x == a, at_edges[index], value)


def _continuous(
    logpdf: Any, low: float, high: float, marks: np.ndarray, pieces: int | None
) -> Inverted:
    dtype = default_float()
    (first, last, points), size = as_layout(low, high, marks, pieces)
    limit = float(np.finfo(dtype).max) / 4
    seeds = [*marks, low, high]
    for side, start in ((-1, marks[0]), (1, marks[-1])):
        step = marks[4] - marks[2]
        while 0 < step < limit and low < (x := start + side * step) < high:
            seeds.append(x)
            if not logpdf(x) + np.log(step) > _LOG_NEGLIGIBLE:
                break
            step *= 4
    kept = np.array([x for x in seeds if abs(x) < limit])
    edges = np.unique(np.append(kept, np.clip(0, kept.min(), kept.max())).astype(dtype))
    return _invert(_fit(logpdf, edges, 2 * size), first, last, points, pieces=size)


@compiled_unoptimized
def _invert(fit: _Polynomials, low: Array, high: Array, points: Array, *, pieces: int) -> Inverted:
    curve = Curve("frozen", _fitted, (fit,))
    found = tabulate(curve, low, high, points, pieces)
    found = found._replace(u_error=found.u_error + fit.u_error)
    return _with_total_checked(Inverted(curve, low, high, found))


def _fit(logpdf: Callable[[Any], Any], edges: np.ndarray, size: int) -> _Polynomials:
    """Halve the intervals that fit worst, until all are accurate or there are `size` of them."""
    a, b = edges[:-1], edges[1:]
    coefficients, urgency, misplaced = _interpolate(logpdf, a, b)
    while (room := min(size - len(a), int(np.sum(urgency > 1)), size // 32)) > 0:
        chosen, kept = np.split(np.argsort(-urgency), [room])
        middle = midpoint(a[chosen], b[chosen], 4)[0]
        starts, ends = np.append(a[chosen], middle), np.append(middle, b[chosen])
        fresh, fresh_urgency, fresh_misplaced = _interpolate(logpdf, starts, ends)
        a, b = np.append(a[kept], starts), np.append(b[kept], ends)
        coefficients = np.hstack([coefficients[:, kept], fresh])
        urgency = np.append(urgency[kept], fresh_urgency)
        misplaced = np.append(misplaced[kept], fresh_misplaced)
    order, spare = np.argsort(a), size + 1 - len(a)
    edges = np.append(a[order], edges[-1])
    at_edges = np.nan_to_num(
        logpdf(edges.astype(float)), nan=-np.inf, posinf=np.inf, neginf=-np.inf
    )
    return _Polynomials(
        np.pad(edges, (0, spare), mode="edge"),
        np.pad(at_edges, (0, spare), mode="edge").astype(edges.dtype),
        np.pad(coefficients[:, order], ((0, 0), (0, spare))).astype(edges.dtype),
        misplaced.sum().astype(edges.dtype),
    )


def _interpolate(
    logpdf: Callable[[Any], Any], a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each interval's polynomial on [-1, 1]; its error over what is allowed, and in probability."""
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    tests = np.array([-1 + 1e-9, -0.5, 0, 0.5, 1 - 1e-9])
    start, width = a.astype(float), b.astype(float) - a
    x = start + width * (np.append(nodes, tests)[:, None] + 1) / 2
    values = logpdf(np.clip(x, np.nextafter(start, b), np.nextafter(start + width, a)))
    finite = np.isfinite(values)
    top = np.max(values, 0, where=finite, initial=-np.inf)
    values = np.where(finite.all(0), values - top, 0)
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), values[:_TERMS])
    error = np.abs(horner(coefficients, tests[:, None]) - values[_TERMS:]).max(0)
    error = np.where(finite.all(0), error, 1)
    # A polynomial that has not converged may overshoot, and a constant cannot.
    coefficients *= error < 1
    coefficients[0] += np.where(finite[:_TERMS].all(0), top, -np.inf)

    precision = Precision.of(a.dtype)
    gaps = np.maximum(abs(start), abs(start + width)) / width
    mass = np.exp(np.minimum(top + np.log(width), 0))
    misplaced = np.minimum(error, 1) * mass
    error -= 16 * np.finfo(float).eps * (abs(top) + np.minimum(np.ptp(values, axis=0) * gaps, 1e13))
    urgency = np.minimum(error, 1) * mass / precision.allowance(mass)
    # Coefficients much larger than the log density would lose its digits to cancellation.
    urgency = np.maximum(urgency, np.ptp(values, axis=0) / 8)
    # Beside a pole the floats are too coarse for a fit, so each becomes an edge.
    stepped = np.ptp(values, axis=0) * gaps * np.finfo(float).eps > 1e-3
    urgency = np.where(stepped & (mass > precision.tolerance), np.maximum(urgency, 2), urgency)
    # The table counts the error of intervals that cannot be halved.
    wanted = midpoint(a, b, 4)[1] & (mass > np.exp(_LOG_NEGLIGIBLE))
    return coefficients, np.where(wanted, urgency, 0), np.where(wanted, misplaced, 0)
