"""A histogram of draws, or of a tally, beside the law that they should follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.types import Numbers
from jaxmc.distributions import Distribution, as_distribution
from jaxmc.estimators import Tally
from jaxmc.plot._canvas import CURVE_POINTS, Axes, axes_or_new, bulk, finite_values

_MOST_BARS = 80  # a choice: each is then still several pixels wide


class _Bars(NamedTuple):
    edges: np.ndarray
    heights: np.ndarray  # probabilities per unit of width
    interval: np.ndarray | None  # [2, bar]: the ends of each height's, if it has one
    draws: int
    discrete: bool


def histogram(draws: Any, dist: Any = None, *, ax: Axes | None = None) -> Axes:
    """A histogram of scalar `draws`, under the density or the probabilities of `dist`.

    Far outliers are left out of the picture, but count towards the bars' heights.

    Args:
        draws: an array `[draw]` or `[chain, draw]`. It may also be what `mc.tally` returned for
            some `edges`, and each bar then gets its 95% band.
        dist: a distribution whose density or probabilities are drawn over the bars.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> law = mc.Gamma(2.5)
    >>> mc.plot.histogram(law.sample(key, (10_000,)), law).get_ylabel()
    'density'
    """
    law = None
    if dist is not None:
        law = as_distribution("dist", dist)
    if isinstance(draws, Tally):
        bars = _bars_of_tally(draws, discrete=law is not None and law.discrete)
    else:
        bars = _bars_of_draws(draws)

    ax = axes_or_new(ax)
    ax.stairs(bars.heights, bars.edges, fill=True, alpha=0.5, label=f"{bars.draws:,} draws")
    if bars.interval is not None:
        lower, upper = bars.interval
        ax.stairs(upper, bars.edges, baseline=lower, fill=True, alpha=0.6, label="95% interval")
    if law is not None:
        _plot_law(ax, law, bars)
    ylabel = "probability" if bars.discrete else "density"
    ax.set(xlabel="x", ylabel=ylabel)
    ax.legend(frameon=False)
    return ax


def _bars_of_draws(draws: Numbers) -> _Bars:
    values = finite_values("draws", draws, ("draw",), ("chain", "draw")).ravel()
    discrete = values.dtype.kind in "biu"
    values = values.astype(float)
    low, high = bulk(values)
    if discrete:
        # Each bar holds the same number of integers, and its edges fall between them.
        low = np.floor(low)
        high = np.ceil(high)
        width = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + width + 1, width) - 0.5
    else:
        count = min(int(2 * values.size ** (1 / 3)) + 1, _MOST_BARS)  # the Rice rule
        edges = np.linspace(low, high, count + 1)
    counts, _ = np.histogram(values, edges)
    heights = counts / (values.size * np.diff(edges))
    return _Bars(edges=edges, heights=heights, interval=None, draws=values.size, discrete=discrete)


def _bars_of_tally(tally: Tally, *, discrete: bool) -> _Bars:
    """Its bins, less any that are infinitely wide."""
    estimate = tally.histogram
    edges = np.asarray(tally.edges, float)
    widths = np.diff(edges)

    def as_heights(probabilities: Numbers) -> np.ndarray:
        known = finite_values("histogram", probabilities, ("bin",))
        return (np.maximum(known, 0) / widths)[np.isfinite(widths)]

    return _Bars(
        edges=edges[np.isfinite(edges)],
        heights=as_heights(estimate.value),
        interval=np.stack([as_heights(end) for end in estimate.interval()]),
        draws=tally.n,
        discrete=discrete,
    )


def _plot_law(ax: Axes, law: Distribution, bars: _Bars) -> None:
    low = bars.edges[0]
    high = bars.edges[-1]
    if bars.discrete:
        x = np.unique(np.linspace(np.ceil(low), np.floor(high), _MOST_BARS).round().astype(int))
        style = "."
    else:
        x = np.linspace(low, high, CURVE_POINTS)
        style = "-"
    exact = np.exp(jax.vmap(law.log_prob)(jnp.asarray(x)))
    ax.plot(x, exact, style, color="black", label="exact")
    # A pole of the density must not flatten the bars.
    _, top = ax.get_ylim()
    ax.set_ylim(0, min(top, 1.5 * bars.heights.max()))
