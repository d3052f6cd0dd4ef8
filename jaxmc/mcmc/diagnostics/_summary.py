"""A table of what the chains found."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Shape, Tree
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc.mcmc._positions import named_entries
from jaxmc.mcmc.diagnostics._batches import Batches, is_batches
from jaxmc.mcmc.diagnostics._ess import standardize, tail_ess_beside
from jaxmc.mcmc.diagnostics._rhat import (
    LEAST_DRAWS,
    bulk_and_folded_scores,
    rhat_of_scores,
    split_chains,
)
from jaxmc.mcmc.diagnostics._statistics import each_scalar

_MOST_ROWS = 20  # of one entry. A choice, so that the table fits on a screen.
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
# In the order in which `_diagnostics` gives them.
_DIAGNOSTIC_FORMATS = {"mcse": ".2g", "ess": ".0f", "tail ess": ".0f", "rhat": ".3f"}
# Outside these spreads, fixed decimals would be too long.
_LEAST_SPREAD = 1e-6
_MOST_SPREAD = 1e9

_ravel = compiled_unoptimized(ravel)
_each_scalar = compiled_unoptimized(each_scalar)


class Summary(str):
    """Text that a notebook or a prompt shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


class SummaryFigures(NamedTuple):
    """The shape of each entry, and by title a column with a figure for each scalar."""

    shapes: dict[str, Shape]
    columns: dict[str, np.ndarray]


def summarize_draws(draws: Tree) -> SummaryFigures:
    table = _ravel(draws, dtype=Elements.of(draws).dtype, before=2)
    values = np.asarray(table, float).reshape(-1, table.shape[-1])
    with np.errstate(invalid="ignore", over="ignore"):  # a run that is not ok has a summary too
        columns = {"mean": values.mean(0), "sd": values.std(0)}
        quantiles = np.quantile(values, list(_QUANTILES.values()), axis=0)
    columns.update(zip(_QUANTILES, quantiles, strict=True))
    if table.shape[1] >= LEAST_DRAWS:
        diagnostics = np.asarray(_each_scalar(table, statistic=_diagnostics))
        columns.update(zip(_DIAGNOSTIC_FORMATS, diagnostics, strict=True))
    shapes = {name: x.shape[2:] for name, x in named_entries(draws).items()}
    return SummaryFigures(shapes=shapes, columns=columns)


def _diagnostics(x: Array) -> Array:
    """The standard error, bulk ESS, tail ESS and R-hat of one scalar, which share their work."""
    standardized, scale = standardize(x)
    scores = bulk_and_folded_scores(split_chains(x))
    tail_ess, (mean_ess, bulk_ess) = tail_ess_beside(x, split_chains(standardized), scores[0])
    error = scale * jnp.sqrt(standardized.var(ddof=1) / mean_ess)
    return jnp.stack([error, bulk_ess, tail_ess, rhat_of_scores(scores)])


def summarize_batches(batches: Tree, steps: int) -> SummaryFigures:
    entries = named_entries(batches, is_batches)
    figures = np.hstack([_batch_figures(x, steps // x.number) for x in entries.values()])
    return SummaryFigures(
        shapes={name: x.mean.shape[1:-1] for name, x in entries.items()},
        columns=dict(zip(("mean", "sd", "mcse", "ess", "rhat"), figures, strict=True)),
    )


@compiled
def _batch_figures(batches: Batches, length: int) -> Array:
    figures = [
        batches.pooled_mean(),
        jnp.sqrt(batches.pooled_variance()),
        batches.nan_if_stuck(batches.standard_error()),
        batches.nan_if_stuck(batches.ess()),
        batches.nan_if_stuck(batches.rhat(length)),
    ]
    return jnp.stack(figures).reshape(len(figures), -1)


def format_summary(figures: SummaryFigures, notes: list[str]) -> Summary:
    """One row for each scalar, and then the `notes`."""
    rows = [["", *figures.columns]]
    first = 0
    for name, shape in figures.shapes.items():
        size = math.prod(shape)
        columns = {title: x[first : first + size] for title, x in figures.columns.items()}
        for place in _places_to_show(columns):
            spread = columns["sd"][place]
            cells = [_format_cell(title, x[place], spread) for title, x in columns.items()]
            rows.append([_scalar_name(name, shape, place), *cells])
        if size > _MOST_ROWS:
            notes = [f"Of {name}, {_MOST_ROWS} of {size:,} are shown, by worst R-hat.", *notes]
        first += size
    return Summary("\n".join(_align(rows) + notes))


def _places_to_show(columns: dict[str, np.ndarray]) -> list[int]:
    """Of a large entry, the scalars with the worst R-hat, in their own order."""
    rhat = columns.get("rhat", np.zeros_like(columns["mean"]))
    worst_first = np.argsort(-np.nan_to_num(rhat, nan=np.inf), kind="stable")
    return sorted(worst_first[:_MOST_ROWS])


def _scalar_name(name: str, shape: Shape, place: int) -> str:
    if not shape:
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(place, shape)))}]"


def _format_cell(title: str, value: float, spread: float) -> str:
    if title in _DIAGNOSTIC_FORMATS:
        return format(value, _DIAGNOSTIC_FORMATS[title])
    if not _LEAST_SPREAD < spread < _MOST_SPREAD:
        return f"{value:.6g}"
    # A location is written down to the third digit of its spread.
    decimals = max(0, 2 - math.floor(math.log10(spread)))
    return f"{value:z.{decimals}f}"


def _align(rows: list[list[str]]) -> list[str]:
    """Names to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append("  ".join([name.ljust(widths[0]), *padded]))
    return lines
