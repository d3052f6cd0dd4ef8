"""Pictures of independent draws, of Markov chains and of their states."""

import statistics
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import mcmc
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    FINITE,
    as_args,
    as_array,
    as_count,
    check_callable,
    concrete,
    require,
)
from jaxmc._core.types import Numbers, default_float
from jaxmc.distributions import as_distribution
from jaxmc.sampling import find_bound

_CURVE_POINTS = 512
_MOST_BARS = 80

_MOST_TRACES = 8

Axes: TypeAlias = Any
"""Matplotlib's axes. Naming the class would import an optional package."""


def histogram(draws: Numbers, dist: Any = None, *, ax: Axes | None = None) -> Axes:
    """A histogram of scalar `draws`, under the density or the probabilities of `dist`.

    Far outliers are left out of the picture, but count towards the bars' heights.

    >>> law = mc.Gamma(2.5)
    >>> mc.plot.histogram(law.sample(key, (10_000,)), law).get_ylabel()
    'density'
    """
    values = finite_values("draws", draws, ("draw",), ("chain", "draw")).ravel()
    law = None if dist is None else as_distribution("dist", dist)
    discrete = values.dtype.kind in "biu"
    low, high = _bulk(values.astype(float))
    if discrete:
        low, high = np.floor(low), np.ceil(high)
        width = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + width + 1, width) - 0.5
        grid = np.unique(np.linspace(low, high, _MOST_BARS).round().astype(int))
    else:
        edges = np.linspace(low, high, min(_MOST_BARS, int(2 * values.size ** (1 / 3)) + 1) + 1)
        grid = np.linspace(low, high, _CURVE_POINTS)
    heights = np.histogram(values.astype(float), edges)[0] / (values.size * np.diff(edges))
    ax = axes_or_new(ax)
    ax.stairs(heights, edges, fill=True, alpha=0.5, label=f"{values.size:,} draws")
    if law is not None:
        exact = np.exp(jax.vmap(law.log_prob)(jnp.asarray(grid)))
        ax.plot(grid, exact, "." if discrete else "-", color="black", label="exact")
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * heights.max()))  # in case of a pole
    ax.set(xlabel="x", ylabel="probability" if discrete else "density")
    ax.legend(frameon=False)
    return ax


def envelope(
    key: Array,
    log_density: Callable[..., Array],
    proposal: Any,
    n: int = 1000,
    *,
    log_bound: float | None = None,
    args: tuple[Any, ...] = (),
    ax: Axes | None = None,
) -> Axes:
    """Accept-reject in one dimension: the target, its envelope, and `n` proposals.

    The envelope is exp(log_bound) times the proposal's density. Each proposal is a point at
    a uniform height under it, and is accepted if it also lies under the target. The
    arguments are those of `mc.rejection_sample`.

    >>> ax = mc.plot.envelope(key, lambda x: -x**2 / 2, mc.Laplace(0, 1), log_bound=1.2)
    >>> [line.get_label() for line in ax.lines]
    ['target', 'envelope']
    """
    check_callable("log_density", log_density)
    law, args = as_distribution("proposal", proposal), as_args(args)
    bits = Bits.from_key(key).first((as_count("n", n, least=2),))
    x = finite_values("proposal", law._draw_at(bits.fork("proposal")), ("draw",))
    bound = find_bound(log_density, proposal, args=args) if log_bound is None else log_bound
    FINITE.check("log_bound", bound)

    def curves(x: np.ndarray) -> np.ndarray:
        return np.exp(jax.vmap(lambda x: (log_density(x, *args), bound + law.log_prob(x)))(x))

    target, ceiling = curves(x)
    height = ceiling * np.asarray(bits.uniform(default_float()))
    accepted, (low, high) = height < target, _bulk(x)
    grid = np.linspace(low, high, _CURVE_POINTS) if x.dtype.kind == "f" else np.unique(x)
    ax = axes_or_new(ax)
    for chosen, name, color in ((accepted, "accepted", "C0"), (~accepted, "rejected", "C3")):
        label = f"{name} ({chosen.mean():.0%})"
        ax.scatter(x[chosen], height[chosen], s=6, linewidths=0, color=color, label=label)
    for curve, name, style in zip(curves(grid), ("target", "envelope"), ("-", "--"), strict=True):
        ax.plot(grid, curve, style, color="black", label=name)
    ax.set(xlabel="x", ylabel="density", xlim=(low, high), ylim=(0, None))
    ax.legend(frameon=False, markerscale=2)
    return ax


def running_mean(
    values: Numbers, *, exact: float | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The mean of the first n independent `values` against n, with its confidence band.

    A band that keeps jumping wider is the mark of an infinite variance.

    >>> mc.plot.running_mean(mc.random.exponential(key, (10_000,)), exact=1.0).get_xscale()
    'log'
    """
    x = finite_values("values", values, ("draw",)).astype(float)
    require(0 < level < 1, "level", level, "between 0 and 1, such as 0.95")
    counts = np.unique(np.geomspace(min(30, x.size // 2 + 1), x.size, _CURVE_POINTS).round())
    centred, last = x - x.mean(), counts.astype(int) - 1
    shift = np.cumsum(centred)[last] / counts
    variance = np.maximum(np.cumsum(centred**2)[last] - counts * shift**2, 0) / (counts - 1)
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance / counts)
    mean, ax = x.mean() + shift, axes_or_new(ax)
    (line,) = ax.plot(counts, mean, label="estimate")
    band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(counts, mean - reach, mean + reach, label=f"{100 * level:g}% interval", **band)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", label="exact")
    ax.set(xscale="log", xlabel="n", ylabel="mean of the first n")
    ax.legend(frameon=False)
    return ax


def lag(values: Numbers, lag: int = 1, *, ax: Axes | None = None) -> Axes:
    """Each of a generator's `values` against the one `lag` steps later.

    A good generator fills the square. A congruential one falls on a few lines (Marsaglia,
    "Random numbers fall mainly in the planes", 1968).

    >>> mc.plot.lag(mc.random.uniform(key, (1000,))).get_ylabel()
    'x[i + 1]'
    """
    x, lag = finite_values("values", values, ("draw",)), as_count("lag", lag)
    require(lag < x.size, "lag", lag, f"less than the number of values, {x.size}")
    ax = axes_or_new(ax)
    ax.scatter(x[:-lag], x[lag:], s=np.clip(4000 / x.size, 1, 20), linewidths=0)
    ax.set(xlabel="x[i]", ylabel=f"x[i + {lag}]", aspect="equal")
    return ax


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """The range of the values, without outliers that would flatten the rest."""
    low, high = np.quantile(values, [0.05, 0.95])
    margin = (high - low) * 0.75 or np.inf
    low, high = max(values.min(), low - margin), min(values.max(), high + margin)
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def trace(draws: Numbers, *, ax: Axes | None = None) -> Axes:
    """One scalar along each chain, from `draws` of shape [chain, draw].

    Chains that have mixed lie over one another. Of more than eight, eight are drawn, spread
    evenly from the least mean to the greatest, so that a stray chain is never left out.

    >>> len(mc.plot.trace(mc.random.normal(key, (64, 200))).lines)
    8
    """
    chains = np.atleast_2d(finite_values("draws", draws, ("chain", "draw"), ("draw",)))
    ranks = np.linspace(0, len(chains) - 1, min(len(chains), _MOST_TRACES)).round().astype(int)
    ax = axes_or_new(ax)
    ax.plot(chains[np.argsort(chains.mean(axis=1))[ranks]].T, linewidth=0.6, alpha=0.8)
    ax.set(xlabel="draw", ylabel="value")
    ax.margins(x=0)
    return ax


def autocorrelation(draws: Numbers, *, max_lag: int = 50, ax: Axes | None = None) -> Axes:
    """The autocorrelation of one scalar at each lag: the chains' mean, and their range.

    `draws` has shape [chain, draw].

    >>> mc.plot.autocorrelation(mc.random.normal(key, (4, 200))).get_xlabel()
    'lag'
    """
    chains = np.atleast_2d(finite_values("draws", draws, ("chain", "draw"), ("draw",)))
    by_chain = np.asarray(mcmc.autocorrelation(chains))[:, : as_count("max_lag", max_lag) + 1]
    lags, ax = np.arange(by_chain.shape[1]), axes_or_new(ax)
    (line,) = ax.plot(lags, by_chain.mean(axis=0), ".-", label="mean over chains")
    band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(lags, by_chain.min(axis=0), by_chain.max(axis=0), label="range", **band)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.legend(frameon=False)
    return ax


def lattice(states: Numbers, *, ax: Axes | None = None) -> Axes:
    """One configuration of a lattice: spins of ±1 in black and white, other states in colours.

    >>> mc.plot.lattice(2 * mc.random.bernoulli(key, 0.5, (32, 32)) - 1).images[0].get_size()
    (32, 32)
    """
    grid = np.atleast_2d(finite_values("states", states, ("row", "column"), ("site",)))
    if np.isin(grid, (-1, 1)).all():
        colors = {"cmap": "gray", "vmin": -1, "vmax": 1}
    elif np.isin(grid, range(10)).all():
        colors = {"cmap": "tab10", "vmin": -0.5, "vmax": 9.5}
    else:
        colors = {"cmap": "viridis"}
    ax = axes_or_new(ax)
    ax.imshow(grid, interpolation="nearest", **colors)
    ax.set(xticks=[], yticks=[])
    return ax


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`mc.plot` needs Matplotlib: run `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def finite_values(name: str, value: Any, *layouts: tuple[str, ...]) -> np.ndarray:
    """`value` on the host. It must have the axes of one of `layouts`, and finite entries."""
    wanted = " or ".join(f"[{', '.join(layout)}]" for layout in layouts)
    if isinstance(value, dict):
        raise TypeError(f"`{name}` must be one array {wanted}. Choose one of {list(value)}.")
    array = concrete(as_array(name, value))
    if array is None:
        raise TypeError(f"`{name}` is traced. Plot it outside `jit` and `vmap`.")
    if array.ndim not in map(len, layouts) or array.size < 2:
        raise ValueError(
            f"`{name}` must have the axes {wanted}, and two values or more; got shape "
            f"{array.shape}. Pass one element at a time, as in `{name}[..., 0]`."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` must be finite; {np.sum(~np.isfinite(array))} of {array.size} values are "
            "not. Select the valid ones first, as in `samples[mask]`."
        )
    return array
