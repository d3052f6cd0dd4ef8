"""From a log density to its table of quantiles, with derivatives and a verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import TableVerdict
from jaxmc.distributions.tabulated.inversion._accuracy import judge_table
from jaxmc.distributions.tabulated.inversion._derivatives import differentiable_nodes
from jaxmc.distributions.tabulated.inversion._knots import Knots
from jaxmc.distributions.tabulated.inversion._pieces import Pieces, nodes
from jaxmc.distributions.tabulated.inversion._subdivision import LEAST_TAIL, subdivide
from jaxmc.distributions.tabulated.inversion._table import QuantileTable


class Tabulation(NamedTuple):
    table: QuantileTable
    log_normalizer: Array
    verdict: TableVerdict


def tabulate(
    curve: Curve, knots: Knots, size: int, hints: Array | Sequence[float] = ()
) -> Tabulation:
    """The table of a log density, in at most `size` pieces.

    The search looks at `hints` as it does at the user's points, but no jump moves with them.
    """
    # The search has no derivative. Its pieces are then measured once more, with derivatives.
    fixed_curve = lax.stop_gradient(curve)
    fixed_knots = lax.stop_gradient(knots)
    seeds = jnp.concatenate([fixed_knots.points, jnp.asarray(hints, knots.points.dtype)])
    found, shift = subdivide(fixed_curve, fixed_knots.low, fixed_knots.high, seeds, size)
    x = nodes(found.edges[:-1], found.edges[1:])
    values = fixed_curve(x)

    moving_edges, moving_values = differentiable_nodes(curve, knots, found, x, values, shift)
    edges = with_derivatives(found.edges, moving_edges)
    pieces = Pieces.measure(edges[:-1], edges[1:], with_derivatives(values, moving_values), shift)
    cells, log_total = Cells.from_logs(pieces.log_mass, least=LEAST_TAIL)

    return Tabulation(
        table=QuantileTable.fit(edges, pieces, cells),
        log_normalizer=shift + log_total,
        verdict=judge_table(*lax.stop_gradient((knots, found, pieces, cells, x, values))),
    )
