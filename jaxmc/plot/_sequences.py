"""Pictures of draws in the order in which they were made."""

import statistics

import numpy as np

from jaxmc._core.checks import as_count, require
from jaxmc._core.types import Numbers
from jaxmc.plot._canvas import CURVE_POINTS, Axes, axes_or_new, finite_values, line_with_band

_FEWEST_DRAWS = 30  # the usual rule of thumb for a normal interval


def running_mean(
    values: Numbers, *, exact: float | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The mean of the first n independent `values` against n, with its confidence band.

    A band that keeps jumping wider is the mark of an infinite variance.

    Args:
        values: a row of independent draws.
        exact: the true mean, which is drawn as a dashed line.
        level: the confidence level of the band.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> mc.plot.running_mean(mc.random.exponential(key, (10_000,)), exact=1.0).get_xscale()
    'log'
    """
    x = finite_values("values", values, ("draw",)).astype(float)
    require(0 < level < 1, "level", level, "between 0 and 1, such as 0.95")
    first_count = min(_FEWEST_DRAWS, x.size // 2 + 1)
    counts = np.unique(np.geomspace(first_count, x.size, CURVE_POINTS).round())
    mean, stderr = _running_estimates(x, counts)
    half_width = statistics.NormalDist().inv_cdf((1 + level) / 2) * stderr

    ax = axes_or_new(ax)
    band = (mean - half_width, mean + half_width)
    band_label = f"{100 * level:g}% interval"
    line_with_band(ax, counts, mean, band, style="-", label="estimate", band_label=band_label)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", label="exact")
    ax.set(xscale="log", xlabel="n", ylabel="mean of the first n")
    ax.legend(frameon=False)
    return ax


def _running_estimates(x: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the first so many values, and its standard error."""
    # Sums about the final mean lose no digits to a large common offset.
    centred = x - x.mean()
    last = counts.astype(int) - 1
    shift = np.cumsum(centred)[last] / counts
    squares = np.maximum(np.cumsum(centred**2)[last] - counts * shift**2, 0)
    variance = squares / (counts - 1)
    return x.mean() + shift, np.sqrt(variance / counts)


def lag(values: Numbers, lag: int = 1, *, ax: Axes | None = None) -> Axes:
    """Each of a generator's `values` against the one `lag` steps later.

    A good generator fills the square. A congruential one falls on a few lines (Marsaglia,
    "Random numbers fall mainly in the planes", 1968).

    Args:
        values: a row of a generator's outputs, in the order in which they were made.
        lag: how many steps apart the two values of each point are.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> mc.plot.lag(mc.random.uniform(key, (1000,))).get_ylabel()
    'x[i + 1]'
    """
    x = finite_values("values", values, ("draw",))
    lag = as_count("lag", lag)
    require(lag < x.size, "lag", lag, f"less than the number of values, {x.size}")
    marker_area = np.clip(4000 / x.size, 1, 20)  # many points must not fill the gaps between lines
    ax = axes_or_new(ax)
    ax.scatter(x[:-lag], x[lag:], s=marker_area, linewidths=0)
    ax.set(xlabel="x[i]", ylabel=f"x[i + {lag}]", aspect="equal")
    return ax
