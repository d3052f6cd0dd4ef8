"""A table of what the chains found."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled, compiled_unoptimized
from jaxmc.mcmc._positions import named_entries
from jaxmc.mcmc.diagnostics import _statistics
from jaxmc.mcmc.diagnostics._batches import is_batches

_MOST_ROWS = 20  # of one entry
_FORMATS = {"mcse": ".2g", "ess": ".0f", "tail ess": ".0f", "rhat": ".3f"}
_ravel, _each_scalar = compiled_unoptimized(ravel), compiled_unoptimized(_statistics.each_scalar)

Shapes = dict[str, tuple[int, ...]]
Columns = dict[str, np.ndarray]


class Summary(str):
    """Text that a notebook or a prompt shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def of_draws(draws: Tree) -> tuple[Shapes, Columns]:
    entries, dtype = named_entries(draws), Elements.of(draws).dtype
    table = _ravel(draws, dtype=dtype, before=2)
    values = np.asarray(table, float).reshape(-1, table.shape[-1])
    with np.errstate(invalid="ignore", over="ignore"):
        columns = {"mean": values.mean(0), "sd": values.std(0)}
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    columns |= dict(zip(("5%", "50%", "95%"), quantiles, strict=True))
    if table.shape[1] >= _statistics.LEAST_DRAWS:
        figures = np.asarray(_each_scalar(table, statistic=_statistics.overview))
        columns |= dict(zip(_FORMATS, figures, strict=True))
    return {name: x.shape[2:] for name, x in entries.items()}, columns


def of_batches(batches: Tree, steps: int) -> tuple[Shapes, Columns]:
    entries = named_entries(batches, is_batches)
    figures = np.hstack([_batch_figures(x, steps // len(x.mean)) for x in entries.values()])
    columns = dict(zip(("mean", "sd", "mcse", "ess", "rhat"), figures, strict=True))
    return {name: x.mean.shape[1:-1] for name, x in entries.items()}, columns


@compiled
def _batch_figures(x: Tree, length: int) -> Array:
    mean, variance = x.pooled()
    diagnostics = map(x.unless_stuck, (x.standard_error(), x.ess(), x.rhat(length)))
    figures = mean, jnp.sqrt(variance), *diagnostics
    return jnp.stack(figures).reshape(len(figures), -1)


def written(shapes: Shapes, columns: Columns, notes: list[str]) -> Summary:
    """One row for each scalar. Of a large entry, the rows with the worst R-hat are shown."""
    rows, first = [["", *columns]], 0
    for name, shape in shapes.items():
        size = math.prod(shape)
        rhat = columns.get("rhat", np.zeros_like(columns["mean"]))[first : first + size]
        worst = np.argsort(-np.nan_to_num(rhat, nan=np.inf), kind="stable")[:_MOST_ROWS]
        for place in sorted(worst):
            index = f"[{', '.join(map(str, np.unravel_index(place, shape)))}]" if shape else ""
            spread = columns["sd"][first + place]
            cells = (_cell(title, x[first + place], spread) for title, x in columns.items())
            rows.append([name + index, *cells])
        if size > _MOST_ROWS:
            notes = [f"Of {name}, {_MOST_ROWS} of {size:,} are shown, by worst R-hat.", *notes]
        first += size
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([r[0].ljust(widths[0]), *map(str.rjust, r[1:], widths[1:])]) for r in rows]
    return Summary("\n".join(lines + notes))


def _cell(title: str, value: float, spread: float) -> str:
    """A location is written down to the third digit of its spread."""
    if title in _FORMATS:
        return format(value, _FORMATS[title])
    if not 1e-6 < spread < 1e9:
        return f"{value:.6g}"
    return f"{value:z.{max(0, 2 - math.floor(math.log10(spread)))}f}"
