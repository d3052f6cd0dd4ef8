"""SciPy's laws, tabulated once on the host so that JAX needs SciPy no more.

A discrete law is evaluated at the nodes that `from_pmf` would use. The nodes of `from_density` are
chosen on the device, so a continuous law is first copied into polynomials, which JAX can evaluate.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import default_float, default_int
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions.tabulated._atoms import Atoms
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import LOG_NEGLIGIBLE
from jaxmc.distributions.tabulated._grid import atoms_at
from jaxmc.distributions.tabulated._numerical import AnyNumerical, Numerical, report_law
from jaxmc.distributions.tabulated._piecewise import (
    HostFunction,
    PiecewisePolynomial,
    evaluate_piecewise,
    fit_piecewise,
)
from jaxmc.distributions.tabulated._pmf import as_fineness, as_integer_ends
from jaxmc.distributions.tabulated._summation import (
    single_edges,
    sum_blocks,
    summation_nodes,
    widening_edges,
)
from jaxmc.distributions.tabulated.inversion._inverted import Inverted
from jaxmc.distributions.tabulated.inversion._knots import Knots, as_knots, as_table_size
from jaxmc.distributions.tabulated.inversion._tabulate import tabulate

# SciPy's quantiles at these levels tell a table where to look. They are a choice.
_LEVELS = np.array([0.001, 0.1, 0.25, 0.5, 0.75, 0.9, 0.999])
_LOWER_QUARTILE = 2
_MEDIAN = 3
_UPPER_QUARTILE = 4
_RING_RADII = 4.0 ** np.arange(5, 28)  # from 1,024 to past the farthest integer
_TOTAL_TOLERANCE = 1e-5  # a choice: how far SciPy's own normalisation may be off

_WRONG_TOTAL = (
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
    quantile = getattr(frozen, "ppf", getattr(frozen, "icdf", None))  # the older name, or the newer
    has_support = callable(getattr(frozen, "support", None))
    if quantile is None or not has_support or isinstance(frozen, type):
        raise TypeError(
            f"`frozen` must be a scalar SciPy law, such as `stats.gamma(2.5)`; got {frozen!r}."
        )
    if getattr(frozen, "numargs", 0):
        raise TypeError(f"`frozen` needs its parameters: write `{frozen.name}({frozen.shapes})`.")
    low, high = map(np.asarray, frozen.support())
    if low.ndim > 0 or not low <= high:
        raise ValueError(
            f"`frozen` must be one law, with valid parameters; its support is {low} to {high}."
        )
    # SciPy's formulas overflow far out in the tails, where they are tried and then left out.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        law = _convert(frozen, quantile, low, high, pieces)
    return report_law(law)


def _convert(
    frozen: Any, quantile: HostFunction, low: np.ndarray, high: np.ndarray, pieces: int | None
) -> Numerical:
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):  # a list of values and probabilities, shifted by any `loc`
        values = family.xk + (low - family.xk[0])
        return _from_list(values, np.log(family.pk).astype(default_float()))

    quantiles = np.asarray(quantile(_LEVELS), float)
    if _is_discrete(frozen):
        return _convert_discrete(frozen.logpmf, low, high, quantiles[_MEDIAN], pieces)
    if getattr(family, "name", "") == "vonmises":  # its density repeats for ever
        low = quantile(1e-300)
        high = quantile(1 - 1e-16)
    return _convert_continuous(frozen.logpdf, float(low), float(high), quantiles, pieces)


def _is_discrete(frozen: Any) -> bool:
    """SciPy's newer laws have both `pdf` and `pmf`, and the wrong one may recurse for ever."""
    kinds = [kind.__name__ for kind in type(frozen).__mro__]
    return "DiscreteDistribution" in kinds or not hasattr(frozen, "logpdf")


def _check_total(law: AnyNumerical) -> AnyNumerical:
    """`law`, with one more check. SciPy's is normalised, so any other total means lost mass."""
    is_whole = ~(jnp.abs(law.log_normalizer) > _TOTAL_TOLERANCE + 2 * law.u_error)
    check = Check(is_whole, _WRONG_TOTAL, jnp.exp(law.log_normalizer))
    return replace(law, _checks=(*law._checks, check))


_from_list = compiled_unoptimized(atoms_at)


def _convert_discrete(
    logpmf: HostFunction, low: np.ndarray, high: np.ndarray, median: float, pieces: int | None
) -> Atoms:
    ends = as_integer_ends(low, high)
    centre = np.asarray(median).astype(default_int())
    fineness = as_fineness(pieces)
    count = ends.count_to_list()
    if count is None:
        edges = widening_edges(centre, ends.low, ends.high, fineness)
        radii = _RING_RADII
    else:
        # Empty blocks fill it out to a power of 4, so supports of like length share one program.
        padded_count = 4 ** ((count.bit_length() + 1) // 2 + 1)
        edges = np.minimum(single_edges(ends.low, padded_count), ends.high + 1)
        radii = np.array([np.inf])
    values = _evaluate_in_rings(logpmf, edges, median, radii)
    return _from_blocks(edges, centre, values.astype(default_float()))


def _evaluate_in_rings(
    logpmf: HostFunction, edges: np.ndarray, median: float, radii: np.ndarray
) -> np.ndarray:
    """`logpmf` at the blocks' nodes, outward from the median until a whole ring is negligible.

    Some of SciPy's probabilities take time in proportion to k.
    """
    k = summation_nodes(edges)
    distance = np.abs(k[0].astype(float) - median)
    values = np.full(k.shape, -np.inf)
    inner = 0.0
    for outer in radii:
        ring = (distance >= inner) & (distance < outer) & (np.diff(edges) > 0)
        distinct, places = np.unique(k[:, ring], return_inverse=True)
        values[:, ring] = logpmf(distinct)[places]
        if not (values[:, ring] + np.log(outer) > LOG_NEGLIGIBLE).any():
            break
        inner = outer
    return values


@compiled_unoptimized
def _from_blocks(edges: Any, centre: Any, values: Any) -> Atoms:
    return _check_total(sum_blocks(edges, centre, values, curve=None, valid_ends=True))


def _convert_continuous(
    logpdf: HostFunction, low: float, high: float, quantiles: np.ndarray, pieces: int | None
) -> Inverted:
    knots = as_knots(low, high, quantiles)
    size = as_table_size(pieces, knots)
    fit = fit_piecewise(logpdf, _first_edges(logpdf, low, high, quantiles), 2 * size)
    return _from_polynomials(fit, knots, size=size)


def _first_edges(
    logpdf: HostFunction, low: float, high: float, quantiles: np.ndarray
) -> np.ndarray:
    """The quantiles, the finite ends, and ever longer steps along each tail while it has mass."""
    dtype = default_float()
    largest = float(np.finfo(dtype).max) / 4
    seeds = [*quantiles, low, high]
    for sign, start in ((-1, quantiles[0]), (1, quantiles[-1])):
        step = quantiles[_UPPER_QUARTILE] - quantiles[_LOWER_QUARTILE]
        while 0 < step < largest and low < start + sign * step < high:
            x = start + sign * step
            seeds.append(x)
            if not logpdf(x) + np.log(step) > LOG_NEGLIGIBLE:
                break
            step *= 4
    finite = np.array([x for x in seeds if abs(x) < largest])
    # Zero is an edge too, since `midpoint` halves by octaves, which needs ends of one sign.
    zero = np.clip(0, finite.min(), finite.max())
    return np.unique(np.append(finite, zero).astype(dtype))


@compiled_unoptimized
def _from_polynomials(fit: PiecewisePolynomial, knots: Knots, *, size: int) -> Inverted:
    curve = Curve("frozen", evaluate_piecewise, (fit,))
    tabulation = tabulate(curve, knots, size)
    verdict = tabulation.verdict.plus_error(fit.u_error)
    return _check_total(Inverted(curve, knots, tabulation._replace(verdict=verdict)))
