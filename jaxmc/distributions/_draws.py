"""Draws of any law, from random bits or from uniforms. The drivers come here, not to `sample`."""

import math

import jax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.types import Tree
from jaxmc.distributions._guards import guarded_from_uniforms
from jaxmc.distributions._protocol import Law, not_offered, refinement


def draw_at(law: Law, bits: Bits) -> Tree:
    """One draw at each address, shaped `bits.shape + batch + event`. NaN if the law is invalid."""
    return law._nan_if_invalid(unchecked_draw_at(law, bits))


def unchecked_draw_at(law: Law, bits: Bits) -> Tree:
    """`draw_at`, for a caller that sees to the law's validity."""
    own_draw = refinement(law, "_draw")
    if own_draw is None:
        return draw_by_inversion(law, bits)
    return own_draw(bits)


def draw_by_inversion(law: Law, bits: Bits) -> Tree:
    """`unchecked_draw_at` by the public hooks alone."""
    shape = law.uniforms_shape
    if shape is None:
        raise not_offered(law, "draws", "quantile(self, lower, upper)` or `from_uniforms")
    return guarded_from_uniforms(law, bits.elements(shape).uniforms(law._dtype))


def count_uniforms(law: Law) -> int | None:
    """How many uniforms make one draw, or None if they cannot make one."""
    shape = law.uniforms_shape
    if shape is None:
        return None
    return math.prod(shape)


def draw_from_rows(law: Law, rows: Uniforms) -> Tree:
    """One draw from each row of `count_uniforms` uniforms, monotone in each where it can be."""
    return law._nan_if_invalid(unchecked_draw_from_rows(law, rows))


def unchecked_draw_from_rows(law: Law, rows: Uniforms) -> Tree:
    """`draw_from_rows`, for a caller that sees to the law's validity."""
    shape = rows.lower.shape[:-1] + (law.uniforms_shape or ())
    uniforms = Uniforms(rows.lower.reshape(shape), rows.upper.reshape(shape))
    return guarded_from_uniforms(law, uniforms)


def abstract_draw(law: Law) -> Tree:
    """The shapes and types of one draw."""
    return jax.eval_shape(lambda: unchecked_draw_at(law, Bits.fixed()))
