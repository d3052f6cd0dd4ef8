"""The law that particles are first drawn from, as closure-converted functions."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import concrete, nan_if_invalid
from jaxmc._core.elements import Elements
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._numerics import normal
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.functions import closure_converted
from jaxmc.distributions import (
    Distribution,
    Normal,
    as_distribution,
    count_uniforms,
    draw_at,
    draw_from_rows,
    is_valid,
)
from jaxmc.mcmc import Bounds, Kernel, as_bounds, key_type, unconstrain
from jaxmc.sampling import draw_type


class FirstLaw(NamedTuple):
    """A law, and the shapes and types of one of its values."""

    law: Distribution
    value_type: Tree

    @classmethod
    def checked(cls, name: str, law: Any) -> Self:
        """From the user's argument of this `name`."""
        law = as_distribution(name, law)
        value_type = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), draw_type(law))
        return cls(law=law, value_type=value_type)

    @property
    def is_valid(self) -> Array:
        return _is_valid(self.law)

    @property
    def is_continuous(self) -> bool:
        return bool(Elements.of(self.value_type).are(jnp.floating).all())

    @allow_transfers_and_infs()
    @standard_promotion()
    def as_bounds(self, bounds: Any, kernel: Kernel) -> Bounds:
        """The user's `bounds`, checked against a value."""
        return as_bounds(bounds, self.value_type, kernel._unconstrained_entries(self.value_type))

    @allow_transfers_and_infs()
    @standard_promotion()
    def support_as_bounds(self, kernel: Kernel) -> Bounds:
        """The law's support, for the entries that `kernel` wants unconstrained."""
        # Constant limits stay known under `jit`, so that each gets only the formula that it needs.
        with jax.ensure_compile_time_eval():
            low, high = self.law.support
            limits = _support_limits(low, high, kernel._unconstrained_entries(self.value_type))
        return self.as_bounds(limits, kernel)

    @standard_promotion()
    def log_density_function(self) -> Function:
        return closure_converted(_log_density, (self.value_type,), self.law)

    @standard_promotion()
    def draw_function(self, bounds: Bounds) -> Function:
        """A function from a key to one position, in the coordinates that `bounds` give."""
        return closure_converted(_draw, (key_type(),), self.law, bounds)

    @allow_transfers_and_infs()
    @standard_promotion()
    def from_normals(self) -> tuple["FirstLaw", Function] | None:
        """A vector of standard normals and its map to a value, if uniforms can make the law."""
        dimension = count_uniforms(self.law)
        if dimension is None:
            return None
        normals = FirstLaw.checked("normals", Normal(np.zeros(dimension)))
        return normals, closure_converted(_from_normals, (normals.value_type,), self.law)

    @allow_transfers_and_infs()
    @standard_promotion()
    def differentiable_log_density(self) -> tuple[Function | None, Tree]:
        """A log density that shows the law's whole derivative, and what must then stay fixed."""
        if self.law._has_atoms and not self.law._is_integer:
            return None, None  # its atoms may move with a parameter
        try:
            log_density = closure_converted(_full_log_density, (self.value_type,), self.law)
            return log_density, self.law._boundary()
        except (NotImplementedError, TypeError):  # a law need not have a density
            return None, None


@compiled
def _is_valid(law: Distribution) -> Array:
    return is_valid(law).all()


def _log_density(x: Tree, law: Distribution) -> Array:
    return jnp.sum(law.log_prob(x))


def _full_log_density(x: Tree, law: Distribution) -> Array:
    """NaN for a law on a subspace, since that may move."""
    return nan_if_invalid(_log_density(x, law), ~jnp.any(law._is_degenerate))


def _draw(key: Array, law: Distribution, bounds: Bounds) -> Tree:
    return unconstrain(bounds, draw_at(law, Bits.from_key(key)))


def _from_normals(z: Array, law: Distribution) -> Tree:
    z = z.astype(law._dtype)
    if type(law) is Normal:  # which needs no trip through uniforms
        return law._nan_if_invalid(law.loc + law.scale * z.reshape(law.batch_shape))
    # The smaller tail is computed, so that both keep their precision far out.
    tail = jnp.maximum(normal.cdf(-jnp.abs(z)), np.finfo(z.dtype).tiny)
    lower = jnp.where(z < 0, tail, 1 - tail)
    upper = jnp.where(-z < 0, tail, 1 - tail)
    return draw_from_rows(law, Uniforms(lower=lower, upper=upper))


def _support_limits(low: Tree, high: Tree, is_transformed: Tree) -> Any:
    """A support in the form of the user's `bounds`, less what needs no change of variable."""
    if isinstance(is_transformed, dict) and isinstance(low, dict):
        return {
            name: _support_limits(low[name], high[name], flags)
            for name, flags in is_transformed.items()
        }
    if is_transformed is not True:
        return None
    known_low = concrete(low)
    known_high = concrete(high)
    if known_low is None or known_high is None:
        return low, high
    has_limit = (np.isfinite(known_low) | np.isfinite(known_high)).any()
    if has_limit and (known_low < known_high).all():
        return low, high
    return None
