"""What every picture starts from: axes, and values on the host."""

from typing import Any, TypeAlias

import numpy as np

from jaxmc._core.checks import as_array, concrete

Axes: TypeAlias = Any
"""Matplotlib's axes. Naming the class would import an optional package."""

CURVE_POINTS = 512  # a choice: about one for each pixel across a figure of the default size


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`mc.plot` needs Matplotlib: run `pip install matplotlib`.") from error
    _, ax = pyplot.subplots(layout="constrained")
    return ax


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


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The range to show: that of the values, less any outliers that would flatten the rest."""
    low = values.min()
    high = values.max()
    inner_low, inner_high = np.quantile(values, [0.05, 0.95])
    # A choice, which shows a normal law out to four standard deviations.
    margin = 0.75 * (inner_high - inner_low)
    if margin > 0:
        low = max(low, inner_low - margin)
        high = min(high, inner_high + margin)
    if low == high:
        return low - 0.5, high + 0.5
    return low, high


def line_with_band(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    band: tuple[np.ndarray, np.ndarray],
    *,
    style: str,
    label: str,
    band_label: str,
) -> None:
    """Draw `y`, and shade between the ends of `band` in the same colour."""
    (line,) = ax.plot(x, y, style, label=label)
    ax.fill_between(x, *band, label=band_label, color=line.get_color(), alpha=0.25, linewidth=0)
