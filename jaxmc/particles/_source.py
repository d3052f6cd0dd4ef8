"""The law that particles are first drawn from, as programs in a kernel's coordinates."""

import contextlib
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import concrete, nan_if_invalid
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._numerics import normal
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.functions import closure_converted
from jaxmc.distributions import Distribution, Normal, as_distribution
from jaxmc.mcmc import Bounds, Kernel, as_bounds, constrain, free, key_type
from jaxmc.sampling import draw_type


class Source(NamedTuple):
    """A law, and the type of one `value` of it."""

    law: Distribution
    value: Tree

    @classmethod
    def checked(cls, name: str, law: Any) -> Self:
        law = as_distribution(name, law)
        value = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), draw_type(law))
        return cls(law, value)

    @property
    def valid(self) -> Array:
        return _valid(self.law)

    @property
    def is_continuous(self) -> bool:
        return bool(Elements.of(self.value).are(jnp.floating).all())

    @allow_transfers_and_infs()
    @standard_promotion()
    def bounds(self, kernel: Kernel, bounds: Any = None) -> tuple[Bounds, Bounds]:
        """The user's `bounds`; and those, with the law's support for the other freed entries."""
        freed = kernel._frees(self.value)
        with jax.ensure_compile_time_eval():
            support = _as_pairs(*self.law.support, freed)
        declared = as_bounds(bounds, self.value, freed)
        return declared, as_bounds(support, self.value, freed) | declared

    @standard_promotion()
    def log_density(self) -> Function:
        return closure_converted(lambda x, law: jnp.sum(law.log_prob(x)), (self.value,), self.law)

    @standard_promotion()
    def draw(self, bounds: Bounds) -> Function:
        """A function from a key to one position."""

        def drawn(key: Array, law: Distribution, bounds: Bounds) -> Tree:
            return free(bounds, law._draw_at(Bits.from_key(key)))

        return closure_converted(drawn, (key_type(),), self.law, bounds)

    @allow_transfers_and_infs()
    @standard_promotion()
    def from_normals(self) -> tuple["Source", Function] | None:
        """A vector of standard normals and its map to a value, if uniforms can make the law."""
        if (dimension := self.law._dimension) is None:
            return None
        normals = Source.checked("normals", Normal(np.zeros(dimension)))
        return normals, closure_converted(_from_normals, (normals.value,), self.law)

    @allow_transfers_and_infs()
    @standard_promotion()
    def sensitivity(self) -> tuple[Function | None, Tree]:
        """A log density that shows the law's whole derivative, and what must then stay fixed."""
        if self.law._integer or not self.law._atoms:
            with contextlib.suppress(NotImplementedError, TypeError):  # it need not have a density
                return closure_converted(
                    _full_log_prob, (self.value,), self.law
                ), self.law._boundary()
        return None, None


@compiled
def _valid(law: Distribution) -> Array:
    return law._valid.all()


def _from_normals(z: Array, law: Distribution) -> Tree:
    z = z.astype(law._dtype)
    if type(law) is Normal:
        return law._nan_if_invalid(law.loc + law.scale * z.reshape(law.batch_shape))
    tail = jnp.maximum(normal.cdf(-jnp.abs(z)), np.finfo(z.dtype).tiny)
    return law._draw_from(Uniforms(*(jnp.where(x < 0, tail, 1 - tail) for x in (z, -z))))


def _full_log_prob(x: Tree, law: Distribution) -> Array:
    """NaN for a law on a subspace, since that may move."""
    return nan_if_invalid(jnp.sum(law.log_prob(x)), ~jnp.any(law._degenerate))


def _as_pairs(low: Tree, high: Tree, freed: Tree) -> Any:
    """A support in the form of `bounds`, less the entries that need no change of variable."""
    if isinstance(freed, dict) and isinstance(low, dict):
        return {name: _as_pairs(low[name], high[name], freed[name]) for name in freed}
    if freed is not True:
        return None
    least, greatest = concrete(low), concrete(high)
    if least is None or greatest is None:
        return low, high
    finite = (np.isfinite(least) | np.isfinite(greatest)).any()
    return (low, high) if finite and (least < greatest).all() else None


def is_inside(bounds: Bounds, values: Tree) -> Array:
    """Whether `values` keep to `bounds`, as they do if the change of variable gives them back."""
    if not bounds:
        return jnp.array(True)
    again, log_jacobian = constrain(bounds, free(bounds, values))
    return jnp.isfinite(log_jacobian) & jnp.allclose(ravel(again), ravel(values), 1e-4, 1e-6)
