"""The derivatives of a table, in the density's parameters and in the user's knots.

The edges that the search found are held fixed, and only the masses between them change. That gives
a quantile its implicit derivative, -dF(x) / f(x). An end of the support or a jump of the density
must move, though, so the edges and the nodes are carried along by the knots on either side.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.reading.jumps import jump_guard
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import can_halve
from jaxmc.distributions.tabulated.inversion._knots import Knots
from jaxmc.distributions.tabulated.inversion._pieces import ENDS
from jaxmc.distributions.tabulated.inversion._subdivision import LEAST_TAIL, Subdivision
from jaxmc.distributions.tabulated.inversion._table import TableLandmarks

# A choice, in interquartile ranges from the median. Further out a formula's derivative overflows.
_FARTHEST = 1e12

_NAME_THE_JUMP = "Pass that place as `low` or `high`, or in `points`."


def differentiable_nodes(
    curve: Curve, knots: Knots, found: Subdivision, x: Array, values: Array, shift: Array
) -> tuple[Array, Array]:
    """Arrays with the derivatives of the edges, and of the log density `values` at the nodes `x`.

    Only their derivatives have a meaning.
    """
    cells, _ = Cells.from_logs(found.log_mass)
    landmarks = TableLandmarks.of(found.edges, cells)
    matters = cells.mass > LEAST_TAIL

    # A pole is where the search halved down to single floats and the density is above its usual.
    a, b = x[ENDS]
    has_pole = ~can_halve(a, b) & (values[ENDS] > shift + 1).any(0)
    poles = jnp.where(has_pole & matters, x[ENDS], np.nan)

    # The other nodes are moved to a harmless place, since one NaN would spoil every derivative.
    is_near = abs(x - landmarks.median) < _FARTHEST * landmarks.spread
    useful = jnp.isfinite(values) & matters & is_near
    typical = x[len(x) // 2, cells.mass.argmax()]
    log_density = curve(_move_with_knots(jnp.where(useful, x, typical), knots, poles))

    guard = jump_guard(curve, typical, _NAME_THE_JUMP, knots)
    return _move_with_knots(found.edges, knots, poles), jnp.where(useful, log_density, 0) + guard


def _move_with_knots(x: Array, knots: Knots, poles: Array) -> Array:
    """`x`, with a derivative that is interpolated between those of the knots on either side.

    A jump at a knot then stays in place among the nodes, so its motion enters the gradient. A
    pole would too, but reverse mode loses that to cancellation, so its motion gives NaN.
    """

    def motion(knot: Array) -> Array:
        """Zero, with the knot's derivative."""
        finite = jnp.where(jnp.isinf(knot), 0, knot)
        at_pole = (knot[..., None] == poles.ravel()).any(-1)
        return jnp.atleast_1d(nan_if_invalid(finite - lax.stop_gradient(finite), ~at_pole))

    places = lax.stop_gradient(jnp.concatenate([jnp.atleast_1d(knot) for knot in knots]))
    order = jnp.argsort(places)
    places = places[order]
    motions = jnp.concatenate([motion(knot) for knot in knots])[order]

    right = jnp.clip(jnp.searchsorted(places, x), 1, len(places) - 1)
    left = right - 1
    share = jnp.nan_to_num((x - places[left]) / (places[right] - places[left]))
    share = jnp.where(jnp.isinf(places[left]), 1, share)  # an infinite end carries nothing
    return with_derivatives(x, motions[left] * (1 - share) + motions[right] * share)
