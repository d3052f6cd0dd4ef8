"""The u-error of a table, and its verdict.

The u-error has four parts: the worst error of one polynomial; the errors of the masses, which add
up along the table; the mass that lies too far out for the float type; and the mass of one float,
which no table can improve on.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.status import Check, resolution_check
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._floats import Precision, can_halve, coarsest_spacing
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    MOST_MASS_BEYOND,
    MOST_MASS_IN_A_FLOAT,
    NO_MASS,
    TableVerdict,
)
from jaxmc.distributions.tabulated.inversion._knots import Knots
from jaxmc.distributions.tabulated.inversion._pieces import INTERIOR, STEEPEST_POLE, Pieces
from jaxmc.distributions.tabulated.inversion._subdivision import Subdivision
from jaxmc.distributions.tabulated.inversion._table import TableLandmarks

# Both are choices.
_MOST_NAN_WIDTH = 1e-6  # in interquartile ranges. Single points, such as a 0 / 0, are allowed.
_SHARE_OF_GOAL = 0.6  # that the measured error may take, as it is measured at a few points only

_ENDS = "`low` must be below `high`, and `points` must be finite."
_NAN = (
    "The log density is NaN or +inf near x = {:.6g}. Give its support as `low` and `high`, or "
    "return -inf outside it."
)
_TAIL = (
    "The density is not integrable, or its tail is too heavy for the float type. Check that it is "
    "a log density and not a density, check its sign, and give any ends as `low` and `high`."
)
_POLE = "The density is not integrable at x = {:.6g}. Check its pole there, and `low` and `high`."
_COARSE = (
    "The floats are too coarse for this law: one of them holds {:.0%} of its mass. Shift or "
    "transform the variable, or turn on `jax_enable_x64`."
)


def judge_table(
    knots: Knots, found: Subdivision, pieces: Pieces, cells: Cells, x: Array, values: Array
) -> TableVerdict:
    """The verdict on a table whose log density has these `values` at the nodes `x`."""
    a = found.edges[:-1]
    b = found.edges[1:]
    mass = cells.mass
    precision = Precision.of(a.dtype)
    eps = np.finfo(a.dtype).eps
    splittable = can_halve(a, b)
    landmarks = TableLandmarks.of(found.edges, cells)
    has_mass = cells.above[0] > 0
    nan_share = jnp.where(splittable, _nan_share(x, values, landmarks, has_mass), 0)

    # The sums are stacked, and so are the maxima, because each reduction is a kernel to compile.
    far_mass = mass * _is_far(a, b, knots)
    sums = jnp.stack([far_mass, mass * pieces.peak, nan_share * (b - a)]).sum(1)
    beyond, mean_log_density, nan_width = sums

    # A piece that cannot be halved is a float or two, and a draw may be at either end of it.
    float_share = jnp.where(splittable, jnp.minimum(coarsest_spacing(a, b) / (b - a), 1), 1.5)
    misplaced = jnp.where(splittable & (mass > 0), mass * found.inversion_error, 0)
    # An error that all the masses share is taken out again by the normalisation.
    running_error = jnp.cumsum(mass * found.mass_error)
    drifts = jnp.abs(running_error - running_error[-1] * cells.below[1:])
    diverges = (pieces.pole > STEEPEST_POLE) & (mass > precision.goal)
    pole_places = jnp.where(diverges, a, -np.inf)
    nan_places = jnp.where(nan_share > 0, jnp.clip(jnp.nan_to_num(landmarks.median), a, b), -np.inf)
    maxima = jnp.stack([mass * float_share, misplaced, drifts, pole_places, nan_places]).max(1)
    float_mass, inversion_error, drift, pole_place, nan_place = maxima

    error = inversion_error + drift + beyond
    u_error = error + float_mass + 4 * eps
    # More pieces would not mend what the rounding of x, or of the log density, explains.
    explained = 2 * float_mass + eps * jnp.abs(mean_log_density) / 8
    allowed_nan_width = jnp.where(has_mass, _MOST_NAN_WIDTH * landmarks.spread, 0)
    return TableVerdict(
        u_error=u_error,
        refusals=(
            Check((knots.low < knots.high) & jnp.isfinite(knots.points).all(), _ENDS),
            Check(~(beyond > MOST_MASS_BEYOND), _TAIL),
            Check(nan_width <= allowed_nan_width, _NAN, nan_place),
            Check(has_mass, NO_MASS),
            Check(pole_place == -np.inf, _POLE, pole_place),
        ),
        cautions=(
            Check(error <= _SHARE_OF_GOAL * precision.goal + explained, INACCURATE, u_error),
            Check(float_mass <= MOST_MASS_IN_A_FLOAT, _COARSE, float_mass),
            resolution_check(mean_log_density),
        ),
    )


def _is_far(a: Array, b: Array, knots: Knots) -> Array:
    """Which pieces of an infinite tail lie where a formula cannot be trusted."""
    far = Precision.of(a.dtype).far
    return ((b <= -far) & jnp.isinf(knots.low)) | ((a >= far) & jnp.isinf(knots.high))


def _nan_share(x: Array, values: Array, landmarks: TableLandmarks, has_mass: Array) -> Array:
    """The share of each piece's nodes at which the log density is NaN or +inf, near the mass.

    From twice as far out as the mass reaches, that is only a formula's overflow.
    """
    least, greatest = 2 * landmarks.outermost - landmarks.median
    is_near = (x > least - landmarks.spread) & (x < greatest + landmarks.spread)
    is_near &= jnp.abs(x) < Precision.of(x.dtype).far
    is_broken = ~(values < np.inf) & (is_near | ~has_mass)
    return jnp.mean(is_broken[INTERIOR], 0, x.dtype)
