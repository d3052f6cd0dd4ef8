"""The stretch of a scalar law's support on which a function of it is monotone.

A square is one-to-one on Normal(20, 1) for every purpose, though not on the whole line. So the
image of the support ends where the function turns back, which is found by bisection.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.roots import least_float
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._guards import guarded_log_tails, guarded_quantile
from jaxmc.distributions._shapes import as_saturated_int, over_leading

if TYPE_CHECKING:
    from jaxmc.distributions.combined._transformed import Transformed

_PROBES = np.array([0.001, 0.02, 0.2, 0.45, 0.55, 0.8, 0.98, 0.999])
_MOST_LOST = 1e-6  # the probability beyond a turn at which a function no longer counts as monotone


class Branch(NamedTuple):
    """The last four fields have a first axis for the base law's lower and upper side."""

    rises: Array
    monotone: Array
    inner: Array
    """A point inside the base law."""
    turns: Array
    turned: Array
    """Whether the function turns back at `turns`, short of the end of the support."""
    images: Array
    """Of the ends of the branch."""
    log_lost: Array
    """The log of the probability beyond each turn."""


def finite_ends(support: tuple[Any, Any], inner: Array) -> Array:
    """The ends of the support in the type of the draws, with a large number for an infinite one."""
    ends = jnp.stack([jnp.broadcast_to(x, inner.shape) for x in support])
    if inner.dtype.kind != "f":  # far out, arithmetic on integers may overflow
        return jnp.where(jnp.isinf(ends), inner, as_saturated_int(ends))
    return jnp.where(jnp.isinf(ends), jnp.sign(ends) * 1e18, ends).astype(inner.dtype)


@compiled
def find_branch(law: "Transformed") -> Branch:
    base, dtype = law._scalar_base, law._dtype
    p = _PROBES.astype(dtype).reshape((-1,) + (1,) * len(law.batch_shape))
    x = guarded_quantile(base, Uniforms(jnp.asarray(p), jnp.asarray(1 - p)))
    inner = x[len(x) // 2]
    support = base.support
    ends, near = jnp.stack(jnp.broadcast_arrays(*support, inner)[:2]), finite_ends(support, inner)
    if base._is_integer:  # all the probes may be one value
        x = jnp.concatenate([x[:1] - (x[:1] > ends[0]), x, x[-1:] + (x[-1:] < ends[1])])
    elif base.discrete:
        x = jnp.concatenate([jnp.where(ends[0] > -np.inf, ends[:1], x[:1]), x])
        x = jnp.concatenate([x, jnp.where(ends[1] < np.inf, ends[1:], x[-1:])])
    y = law._forward(x)
    rises, falls = (y[1:] >= y[:-1]).all(0), (y[1:] <= y[:-1]).all(0)
    outwards = jnp.stack([-jnp.ones_like(inner, dtype), jnp.ones_like(inner, dtype)])
    growth = jnp.where(rises, outwards, -outwards)  # the sign of the change in y, going outwards
    images, nothing = law._forward(near).astype(dtype), jnp.full_like(outwards, -np.inf)
    if base.discrete:
        images = jnp.where(jnp.isinf(ends), growth * np.inf, images)
        return Branch(rises, rises | falls, inner, near, nothing > 0, images, nothing)

    exact = law._forward(ends.astype(dtype))
    images = jnp.where(jnp.isnan(exact), images, exact)
    centre, spread = law._forward(inner), abs(inner) + (x[-2] - x[1])

    def is_on_branch(depth: Array) -> Array:
        x = -outwards * depth
        y, slope = jax.jvp(law._forward, (x,), (outwards,))
        back = over_leading(law.inverse, y.shape, y)
        undone = abs(back - x) <= 0.01 * (abs(x) + spread)
        return undone & ~(slope * growth < 0) & ((y - centre) * growth >= 0)

    turns = -outwards * least_float(is_on_branch, -outwards * near, -outwards * inner)
    # Where the function has only as_saturated_int, the end of the support lies further still.
    at_turns = law._forward(turns)
    turned = ~((images - at_turns) * growth >= 0) & (images != at_turns)
    log_lower, log_upper = guarded_log_tails(base, turns)
    log_lost = jnp.where(turned, jnp.stack([log_lower[0], log_upper[1]]), -np.inf)
    monotone = (rises | falls) & (log_lost < np.log(_MOST_LOST)).all(0)
    images = jnp.where(turned, at_turns, images)
    return Branch(rises, monotone, inner, turns, turned, images, log_lost)
