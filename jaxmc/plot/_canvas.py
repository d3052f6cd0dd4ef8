"""What every picture starts from: axes, and values on the host."""

from typing import Any, TypeAlias

import numpy as np

from jaxmc._core.checks import as_array, concrete

Axes: TypeAlias = Any
"""Matplotlib's axes. Naming the class would import an optional package."""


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
