"""The compiled programs behind a law's public methods.

Each gives NaN where the law is not valid. `mark_continuous` tells `mc.expect` that a result has no
jump, whatever comparisons the formulas make inside.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion, loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import PROBABILITY, broadcast_shapes, nan_if_invalid
from jaxmc._core.types import Shape, Tree
from jaxmc._tracing.marks import mark_continuous, mark_score
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._draws import draw_at
from jaxmc.distributions._guards import (
    Tails,
    guarded_log_prob,
    guarded_log_tails,
    guarded_quantile,
)
from jaxmc.distributions._protocol import Law, is_valid, refinement
from jaxmc.distributions._quadrature import entropy_by_quadrature

_BLOCK_DRAWS = 2**19  # a choice: the arrays of one block take a few megabytes
_MOST_BLOCKED_DRAWS = 2**31  # beyond it, the index of a padded draw might not fit in 32 bits


@compiled
def sample(law: Law, key: Array, *, shape: Shape) -> Tree:
    bits = Bits.from_key(key)
    if _gains_from_blocks(law, shape):
        draws = _draw_in_blocks(law, bits, shape)
    else:
        draws = _draw_at_once(law, bits, shape)

    # The part of the derivative that the draws do not carry is left for `mc.expect` to collect.
    score = law._score(draws)
    if score is not None:
        mark_score(score, discrete=law.discrete)
        return draws
    if law.discrete or law._is_circular:
        return draws
    return mark_continuous(draws)


def _draw_at_once(law: Law, bits: Bits, shape: Shape) -> Tree:
    padded_shape = fusion.padded_shape(shape)
    # Unless the draws are written out, XLA runs the cipher again for each of their readers.
    draws = fusion.materialize(lambda: draw_at(law, bits.first(padded_shape)))
    if padded_shape == shape:
        return draws
    return jax.tree.map(lambda x: x[: shape[0]], draws)


def _gains_from_blocks(law: Law, shape: Shape) -> bool:
    """On a CPU, whole arrays between the stages of a draw cost more to allocate than to fill.

    Without blocks, `Categorical` takes 1.6 times as long, and `from_density` 1.2 to 1.5 times.
    """
    if not (law._draws_in_stages and hardware().uses_simd_loops):
        return False
    return _BLOCK_DRAWS < math.prod(shape) < _MOST_BLOCKED_DRAWS


def _draw_in_blocks(law: Law, bits: Bits, shape: Shape) -> Tree:
    """The same draws as `_draw_at_once`."""
    count = math.prod(shape)
    block_count = math.ceil(count / _BLOCK_DRAWS)
    (block_size,) = fusion.padded_shape((math.ceil(count / block_count),))

    def draw_block(_: None, start: Array) -> tuple[None, Tree]:
        return None, draw_at(law, bits.at(start + jnp.arange(block_size, dtype=np.uint32)))

    def join(blocks: Array) -> Array:
        return lax.collapse(blocks, 0, 2)[:count].reshape(shape + blocks.shape[2:])

    starts = np.arange(block_count, dtype=np.uint32) * block_size
    _, blocks = loops.scan(draw_block, None, starts)
    return jax.tree.map(join, blocks)


@compiled
def log_prob(law: Law, x: Tree) -> Array:
    _check_broadcasts(law, x)
    return mark_continuous(guarded_log_prob(law, x))


@compiled
def tail(law: Law, x: Array, *, upper: bool, log: bool) -> Array:
    """One tail, or its log. XLA drops the work for the other."""
    _check_broadcasts(law, x)
    lower_tail, upper_tail = guarded_log_tails(law, x) if log else plain_tails(law, x)
    value = jnp.asarray(upper_tail if upper else lower_tail)
    return mark_continuous(nan_if_invalid(value, is_valid(law)))


def plain_tails(law: Law, x: Array) -> Tails:
    own_tails = refinement(law, "_plain_tails")
    if own_tails is not None:
        return own_tails(x)
    log_lower, log_upper = guarded_log_tails(law, x)
    return jnp.exp(log_lower), jnp.exp(log_upper)


def _check_broadcasts(law: Law, x: Tree) -> None:
    if isinstance(x, Array) and not law.event_shape:
        broadcast_shapes(x=x.shape, parameters=law.batch_shape)


@compiled
def quantile(law: Law, p: Array, *, upper: bool) -> Array:
    """The quantile that has the probability `p` above it if `upper`, and otherwise below it."""
    broadcast_shapes(p=p.shape, parameters=law.batch_shape)
    # A step of the CDF that rounds to p counts as reaching it, so that `icdf` inverts `cdf`.
    slack = jnp.zeros_like(p)
    if law.discrete:
        slack = jnp.where((p > 0.5) & (p < 1), np.finfo(p.dtype).epsneg / 2, 0)
    if upper:
        tails = Uniforms(lower=1 - p - slack, upper=p)
    else:
        tails = Uniforms(lower=p, upper=1 - p + slack)
    x = guarded_quantile(law, tails)
    return mark_continuous(nan_if_invalid(x, is_valid(law) & PROBABILITY.holds(p)))


@compiled
def mean(law: Law) -> Tree:
    return _finish_moment(law, law.moments()[0])


@compiled
def variance(law: Law) -> Tree:
    return _finish_moment(law, law.moments()[1])


def _finish_moment(law: Law, moment: Tree) -> Tree:
    moment = jax.tree.map(jnp.asarray, moment)
    if law.batch_shape and isinstance(moment, Array):  # it may not involve every parameter
        moment = jnp.broadcast_to(moment, law.batch_shape + law.event_shape)
    return mark_continuous(law._nan_if_invalid(moment))


@compiled
def entropy(law: Law) -> Array:
    closed_form = refinement(law, "_entropy")
    value = entropy_by_quadrature(law) if closed_form is None else closed_form()
    value = jnp.broadcast_to(value, law.batch_shape)
    return mark_continuous(nan_if_invalid(value, is_valid(law)))
