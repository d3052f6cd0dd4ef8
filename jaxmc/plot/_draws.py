"""Pictures of independent draws."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, as_args, as_count, as_key, check_callable, require
from jaxmc._core.types import Numbers, default_float
from jaxmc.distributions import Hat, as_distribution
from jaxmc.estimators import Tally
from jaxmc.plot._canvas import Axes, axes_or_new, finite_values
from jaxmc.sampling import find_bound

_CURVE_POINTS = 512
_MOST_BARS = 80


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
    law = None if dist is None else as_distribution("dist", dist)
    band = None
    if isinstance(draws, Tally):
        edges, heights, band = _tallied_bars(draws)
        count, discrete = draws.n, law is not None and law.discrete
    else:
        values = finite_values("draws", draws, ("draw",), ("chain", "draw")).ravel()
        count, discrete = values.size, values.dtype.kind in "biu"
        edges, heights = _bars(values.astype(float), discrete)
    grid = np.linspace(edges[0], edges[-1], _CURVE_POINTS)
    if discrete:
        ends = np.ceil(edges[0]), np.floor(edges[-1])
        grid = np.unique(np.linspace(*ends, _MOST_BARS).round().astype(int))
    ax = axes_or_new(ax)
    ax.stairs(heights, edges, fill=True, alpha=0.5, label=f"{count:,} draws")
    if band is not None:
        ax.stairs(band[1], edges, baseline=band[0], fill=True, alpha=0.6, label="95% interval")
    if law is not None:
        exact = np.exp(jax.vmap(law.log_prob)(jnp.asarray(grid)))
        ax.plot(grid, exact, "." if discrete else "-", color="black", label="exact")
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * heights.max()))  # in case of a pole
    ax.set(xlabel="x", ylabel="probability" if discrete else "density")
    ax.legend(frameon=False)
    return ax


def _bars(values: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    low, high = _bulk(values)
    if discrete:
        low, high = np.floor(low), np.ceil(high)
        width = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + width + 1, width) - 0.5
    else:
        edges = np.linspace(low, high, min(_MOST_BARS, int(2 * values.size ** (1 / 3)) + 1) + 1)
    return edges, np.histogram(values, edges)[0] / (values.size * np.diff(edges))


def _tallied_bars(tally: Tally) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The finite edges, and the density between them with the ends of its interval."""
    chances, edges = tally.histogram, np.asarray(tally.edges, float)
    rows = [finite_values("histogram", x, ("bin",)) for x in (chances.value, *chances.interval())]
    densities = (np.maximum(rows, 0) / np.diff(edges))[:, np.isfinite(np.diff(edges))]
    return edges[np.isfinite(edges)], densities[0], densities[1:]


def envelope(
    key: Array,
    log_density: Callable[..., Array],
    proposal: Any,
    n: int = 1000,
    *,
    log_bound: float | None = None,
    log_squeeze: Callable[..., Array] | None = None,
    args: tuple[Any, ...] = (),
    ax: Axes | None = None,
) -> Axes:
    """Accept-reject in one dimension: the target, its envelope, and `n` proposals.

    The envelope is exp(log_bound) times the proposal's density. Each proposal is a point at
    a uniform height under it, and is accepted if it also lies under the target. One that lies
    under the squeeze is accepted without evaluating the target.

    Args:
        key: a JAX random key.
        log_density: `log_density(x, *args)` is the log of the target at one number.
        proposal: a scalar distribution. One from `mc.find_envelope` brings its own bound and
            squeeze.
        n: the number of proposals to show.
        log_bound: at least the supremum of `log_density - proposal.log_prob`. By default
            `mc.find_bound` searches for it.
        log_squeeze: a lower bound on `log_density`, which is drawn as a third curve.
        args: further arguments to both functions.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> ax = mc.plot.envelope(key, lambda x: -x**2 / 2, mc.Laplace(0, 1), log_bound=1.2)
    >>> [line.get_label() for line in ax.lines]
    ['target', 'envelope']
    """
    check_callable("log_density", log_density)
    law, args = as_distribution("proposal", proposal), as_args(args)
    bits = Bits.from_key(as_key(key)).first((as_count("n", n, least=2),))
    x = finite_values("proposal", law._draw_at(bits.fork("proposal")), ("draw",))
    if isinstance(law, Hat) and log_bound is None:
        log_bound, log_squeeze = float(law.log_bound), log_squeeze or law.log_squeeze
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
    if log_squeeze is not None:
        check_callable("log_squeeze", log_squeeze)
        floor = np.exp(jax.vmap(lambda x: log_squeeze(x, *args))(grid))
        ax.plot(grid, floor, ":", color="C1", linewidth=2, label="squeeze")
    ax.set(xlabel="x", ylabel="density", xlim=(low, high), ylim=(0, None))
    ax.legend(frameon=False, markerscale=2)
    return ax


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

    Args:
        values: a row of a generator's outputs, in the order in which they were made.
        lag: how many steps apart the two values of each point are.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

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
