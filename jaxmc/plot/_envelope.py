"""The textbook picture of accept-reject."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, as_args, as_count, as_key, check_callable
from jaxmc._core.types import default_float
from jaxmc.distributions import Hat, as_distribution, draw_at
from jaxmc.plot._canvas import CURVE_POINTS, Axes, axes_or_new, bulk, finite_values
from jaxmc.sampling import find_bound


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
    law = as_distribution("proposal", proposal)
    args = as_args(args)
    bits = Bits.from_key(as_key(key)).first((as_count("n", n, least=2),))
    x = finite_values("proposal", draw_at(law, bits.fork("proposal")), ("draw",))

    if log_bound is None and isinstance(law, Hat):
        log_bound = float(law.log_bound)
        if log_squeeze is None:
            log_squeeze = law.log_squeeze
    if log_bound is None:
        log_bound = float(find_bound(log_density, proposal, args=args))
    FINITE.check("log_bound", log_bound)

    def curve(log_function: Callable[..., Array], points: np.ndarray) -> np.ndarray:
        return np.exp(jax.vmap(lambda point: log_function(point, *args))(points))

    def ceiling(points: np.ndarray) -> np.ndarray:
        return np.exp(log_bound + jax.vmap(law.log_prob)(points))

    height = ceiling(x) * np.asarray(bits.uniform(default_float()))
    accepted = height < curve(log_density, x)
    ax = axes_or_new(ax)
    _scatter(ax, x, height, accepted, name="accepted", color="C0")
    _scatter(ax, x, height, ~accepted, name="rejected", color="C3")

    low, high = bulk(x)
    grid = np.unique(x)  # a discrete law has a density only at its own values
    if x.dtype.kind == "f":
        grid = np.linspace(low, high, CURVE_POINTS)
    ax.plot(grid, curve(log_density, grid), "-", color="black", label="target")
    ax.plot(grid, ceiling(grid), "--", color="black", label="envelope")
    if log_squeeze is not None:
        check_callable("log_squeeze", log_squeeze)
        ax.plot(grid, curve(log_squeeze, grid), ":", color="C1", linewidth=2, label="squeeze")
    ax.set(xlabel="x", ylabel="density", xlim=(low, high), ylim=(0, None))
    ax.legend(frameon=False, markerscale=2)
    return ax


def _scatter(
    ax: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, *, name: str, color: str
) -> None:
    label = f"{name} ({chosen.mean():.0%})"
    ax.scatter(x[chosen], y[chosen], s=6, linewidths=0, color=color, label=label)
