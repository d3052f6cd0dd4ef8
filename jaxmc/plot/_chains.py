"""Pictures of Markov chains and their states."""

import numpy as np

from jaxmc import mcmc
from jaxmc._core.checks import as_count
from jaxmc._core.types import Numbers
from jaxmc.plot._canvas import Axes, axes_or_new, finite_values, line_with_band

_MOST_TRACES = 8  # a choice: more lines than this hide one another


def trace(draws: Numbers, *, ax: Axes | None = None) -> Axes:
    """One scalar along each chain.

    Chains that have mixed lie over one another. Of more than eight, eight are drawn, spread
    evenly from the least mean to the greatest, so that a stray chain is never left out.

    Args:
        draws: an array `[chain, draw]`, or `[draw]` for one chain.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> len(mc.plot.trace(mc.random.normal(key, (64, 200))).lines)
    8
    """
    chains = _as_chains(draws)
    by_mean = np.argsort(chains.mean(axis=1))
    ranks = np.linspace(0, len(chains) - 1, min(len(chains), _MOST_TRACES)).round().astype(int)
    ax = axes_or_new(ax)
    ax.plot(chains[by_mean[ranks]].T, linewidth=0.6, alpha=0.8)
    ax.set(xlabel="draw", ylabel="value")
    ax.margins(x=0)
    return ax


def autocorrelation(draws: Numbers, *, max_lag: int = 50, ax: Axes | None = None) -> Axes:
    """The autocorrelation of one scalar at each lag: the chains' mean, and their range.

    Args:
        draws: an array `[chain, draw]`, or `[draw]` for one chain.
        max_lag: the greatest lag to show.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> mc.plot.autocorrelation(mc.random.normal(key, (4, 200))).get_xlabel()
    'lag'
    """
    chains = _as_chains(draws)
    max_lag = as_count("max_lag", max_lag)
    by_chain = np.asarray(mcmc.autocorrelation(chains))[:, : max_lag + 1]
    lags = np.arange(by_chain.shape[1])
    mean = by_chain.mean(axis=0)
    band = (by_chain.min(axis=0), by_chain.max(axis=0))
    ax = axes_or_new(ax)
    line_with_band(ax, lags, mean, band, style=".-", label="mean over chains", band_label="range")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.legend(frameon=False)
    return ax


def lattice(states: Numbers, *, ax: Axes | None = None) -> Axes:
    """One configuration of a lattice: spins of ±1 in black and white, other states in colours.

    Args:
        states: an array `[row, column]`, or `[site]` for a line of sites.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> mc.plot.lattice(2 * mc.random.bernoulli(key, 0.5, (32, 32)) - 1).images[0].get_size()
    (32, 32)
    """
    grid = np.atleast_2d(finite_values("states", states, ("row", "column"), ("site",)))
    # The colour scale is fixed, so that a state keeps its colour when another is absent.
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


def _as_chains(draws: Numbers) -> np.ndarray:
    return np.atleast_2d(finite_values("draws", draws, ("chain", "draw"), ("draw",)))
