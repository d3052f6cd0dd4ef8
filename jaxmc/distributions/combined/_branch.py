"""The stretch of a scalar law's support on which a function of it is monotone.

A square is one-to-one on Normal(20, 1) for every purpose, though not on the whole line. So the
image of the support ends where the function turns back, which is found by bisection.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.roots import least_float
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import guarded_log_tails, guarded_quantile
from jaxmc.distributions._shapes import as_saturated_int, over_leading
from jaxmc.distributions.combined._inverses import MOST_ROUND_TRIP_ERROR
from jaxmc.distributions.combined._pushforward import Pushforward

# Choices: the quantiles at which the function's direction is read, and the probability beyond a
# turn at which it stops counting as monotone.
_PROBES = np.array([0.001, 0.02, 0.2, 0.45, 0.55, 0.8, 0.98, 0.999])
_MOST_LOST = 1e-6
_FAR = 1e18  # stands in for infinity, since its square still fits in float32


class Branch(NamedTuple):
    """The last four fields have a first axis for the base law's lower and upper side."""

    rises: Array
    is_monotone: Array
    inner: Array  # a point inside the base law
    turns: Array
    has_turned: Array  # whether the function turns back at `turns`, short of the support's end
    images: Array  # of the ends of the branch
    log_lost: Array  # of the probability beyond each turn


def finite_ends(support: tuple[Any, Any], inner: Array) -> Array:
    """The ends of the support in the type of the draws, with a large number for an infinite one."""
    ends = _stack_ends(support, inner)
    if inner.dtype.kind != "f":  # far out, arithmetic on integers may overflow
        return jnp.where(jnp.isinf(ends), inner, as_saturated_int(ends))
    return jnp.where(jnp.isinf(ends), jnp.sign(ends) * _FAR, ends).astype(inner.dtype)


def _stack_ends(support: tuple[Any, Any], inner: Array) -> Array:
    return jnp.stack([jnp.broadcast_to(end, inner.shape) for end in support])


@compiled
def find_branch(law: Pushforward) -> Branch:
    base = law.base
    dtype = law._dtype
    p = _PROBES.astype(dtype).reshape((-1,) + (1,) * len(law.batch_shape))
    x = guarded_quantile(base, Uniforms(jnp.asarray(p), jnp.asarray(1 - p)))
    inner = x[len(x) // 2]
    support = base.support
    ends = _stack_ends(support, inner)
    near_ends = finite_ends(support, inner)

    y = law._forward_each(_widen_probes(base, x, ends))
    rises = (y[1:] >= y[:-1]).all(0)
    falls = (y[1:] <= y[:-1]).all(0)
    whole_support = Branch(
        rises=rises,
        is_monotone=rises | falls,
        inner=inner,
        turns=near_ends,
        has_turned=jnp.zeros(ends.shape, bool),
        images=law._forward_each(near_ends).astype(dtype),
        log_lost=jnp.full(ends.shape, -np.inf, dtype),
    )
    if base.discrete:
        infinite_images = _growth(whole_support) * np.inf
        images = jnp.where(jnp.isinf(ends), infinite_images, whole_support.images)
        return whole_support._replace(images=images)

    # A function may have a limit at an infinite end, and yet give NaN there.
    images = law._forward_each(ends.astype(dtype))
    images = jnp.where(jnp.isnan(images), whole_support.images, images)
    return _cut_at_turns(law, whole_support._replace(images=images), spread=x[-2] - x[1])


def _widen_probes(base: Distribution, x: Array, ends: Array) -> Array:
    """All the quantiles of a discrete law may be one value, so one is added on each side."""
    if not base.discrete:
        return x
    if base._is_integer:
        below = jnp.where(x[:1] > ends[0], x[:1] - 1, x[:1])
        above = jnp.where(x[-1:] < ends[1], x[-1:] + 1, x[-1:])
    else:
        below = jnp.where(ends[0] > -np.inf, ends[:1], x[:1])
        above = jnp.where(ends[1] < np.inf, ends[1:], x[-1:])
    return jnp.concatenate([below, x, above])


def _outwards(branch: Branch) -> Array:
    """-1 for the lower side and 1 for the upper."""
    ones = jnp.ones_like(branch.images[0])
    return jnp.stack([-ones, ones])


def _growth(branch: Branch) -> Array:
    """On each side, the sign of the change in y as x goes outwards."""
    outwards = _outwards(branch)
    return jnp.where(branch.rises, outwards, -outwards)


def _cut_at_turns(law: Pushforward, branch: Branch, spread: Array) -> Branch:
    """A `branch` that spans the support, cut short on each side where the function turns back."""
    outwards = _outwards(branch)
    growth = _growth(branch)
    centre = law._forward_each(branch.inner)
    scale = abs(branch.inner) + spread

    # The search runs inwards on both sides at once, so it goes by the depth -outwards × x.
    def is_on_branch(depth: Array) -> Array:
        x = -outwards * depth
        y, slope = jax.jvp(law._forward_each, (x,), (outwards,))
        back = over_leading(law.inverse, y.shape, y)
        is_undone = abs(back - x) <= MOST_ROUND_TRIP_ERROR * (abs(x) + scale)
        return is_undone & ~(slope * growth < 0) & ((y - centre) * growth >= 0)

    depth = least_float(is_on_branch, -outwards * branch.turns, -outwards * branch.inner)
    turns = -outwards * depth

    # Where the function has only saturated, the image of the support's end lies further still.
    at_turns = law._forward_each(turns)
    has_turned = ~((branch.images - at_turns) * growth >= 0) & (branch.images != at_turns)
    log_lower, log_upper = guarded_log_tails(law.base, turns)
    log_lost = jnp.where(has_turned, jnp.stack([log_lower[0], log_upper[1]]), -np.inf)
    return branch._replace(
        is_monotone=branch.is_monotone & (log_lost < np.log(_MOST_LOST)).all(0),
        turns=turns,
        has_turned=has_turned,
        images=jnp.where(has_turned, at_turns, branch.images),
        log_lost=log_lost,
    )
