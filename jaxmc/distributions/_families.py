"""The bases that the built-in laws derive from, by how their hooks are to be called."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.types import Tree
from jaxmc._numerics.elementwise import elementwise
from jaxmc.distributions import _guards, _slopes
from jaxmc.distributions._base import Distribution


class Formulaic(Distribution):
    """A scalar law whose parameters are numbers, and whose formulas may branch with `where`."""

    def _log_prob(self, x: Array) -> Array:
        return _slopes.log_prob(self, jnp.asarray(x))

    _spoilt_log_prob = _log_prob

    def _by_formula(self, x: Array) -> Array:
        """The value of `log_prob`, which need have no derivative."""
        return _slopes.within(self, self.log_density, x)

    def _slope(self, name: str, x: Array) -> Array:
        """The derivative of `log_density` in a parameter, or in "x". Override it with a formula."""

        def at(value: Array) -> Array:
            return (
                self.log_density(value)
                if name == "x"
                else self._with(**{name: value}).log_density(x)
            )

        value = x if name == "x" else vars(self)[name]
        return jax.jvp(at, (value,), (jnp.ones_like(value),))[1]


class Continuous(Formulaic):
    """A law with a density on an interval."""

    _log_tails = elementwise(_guards.log_tails)


class Unguarded(Distribution):
    """A law whose hooks take arrays of any values, on the support or off it."""

    def _log_prob(self, x: Tree) -> Array:
        return self.log_density(x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.log_tails(x)

    def _quantile(self, u: Uniforms) -> Array:
        return self.quantile(*u)

    def _quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return self._invert_logs(log_lower, log_upper)

    def _from_uniforms(self, u: Uniforms) -> Tree:
        return self.from_uniforms(*u)


class Tailless(Unguarded):
    """A law that is never scalar, and so has no attribute `cdf` or the like."""

    @property
    def cdf(self) -> Any:
        raise AttributeError(f"A {type(self).__name__} has no tails. Estimate with `mc.expect`.")

    sf = log_cdf = log_sf = icdf = isf = cdf
