"""A subclass of a law that overrides public methods, seen through those methods.

The drivers and the combinators reach a law by its hooks, and so would miss a user's own `sample` or
`cdf`. `as_distribution` therefore wraps such a law in one whose hooks call those methods.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Shape, Tree
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import both_tails, complete_tails
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_at, draw_by_inversion
from jaxmc.distributions._foreign import Foreign, as_foreign
from jaxmc.distributions._guards import Tails, guarded_from_uniforms, guarded_log_tails
from jaxmc.distributions._mapped import Mapped
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._quadrature import entropy_by_quadrature, moments_by_quadrature
from jaxmc.distributions._quantiles import quantile_of_logs, search_quantile
from jaxmc.distributions._shapes import unbounded

_TAIL_METHODS = ("cdf", "sf", "log_cdf", "log_sf")
_PUBLIC_METHODS = {
    "sample",
    "log_prob",
    "mean",
    "variance",
    "entropy",
    "icdf",
    "isf",
    *_TAIL_METHODS,
}


def as_distribution(name: str, value: Any) -> Distribution:
    """The user's argument `name`, as a law whose hooks give what its public methods do."""
    if not isinstance(value, Distribution):
        return as_foreign(name, value)
    law = value
    if _names_defined_by_user(law) & _PUBLIC_METHODS:
        law = Overridden(law)
    if law._added_axes:
        law = Mapped(law)
    return law


def _names_defined_by_user(law: Distribution) -> set[str]:
    names = set(vars(law))
    for kind in type(law).__mro__:
        if not kind.__module__.startswith("jaxmc."):
            names.update(vars(kind))
    return names


class Overridden(Foreign):
    """With a `sample` of its own, the law is a new one: what it inherits from ours is not used."""

    def _overrides(self, *names: str) -> bool:
        """Whether the user wrote any of these members."""
        return not _names_defined_by_user(self.law).isdisjoint(names)

    def _can_trust(self, *hooks: str) -> bool:
        """Whether these hooks describe the law that `sample` draws from."""
        return not self._overrides("sample") or self._overrides(*hooks)

    @property
    def valid(self) -> Array:
        return is_valid(self.law)

    @property
    def discrete(self) -> bool:
        return self.law.discrete or self._is_integer

    @property
    def support(self) -> tuple[Tree, Tree]:
        if self._can_trust("support"):
            return self.law.support
        return unbounded(self.law.support)

    @property
    def uniforms_shape(self) -> Shape | None:
        if self._overrides("icdf", "isf"):
            return self.batch_shape
        if self._can_trust("quantile", "from_uniforms"):
            return self.law.uniforms_shape
        return None

    @property
    def _added_axes(self) -> Shape:
        return self.law._added_axes

    @property
    def _is_circular(self) -> bool:
        return self.law._is_circular

    @property
    def _has_atoms(self) -> bool:
        return self.law._has_atoms or self._is_integer

    @property
    def _has_tails(self) -> bool:
        if self._overrides(*_TAIL_METHODS):
            return True
        return self._can_trust("log_tails") and self.law._has_tails

    def _as_value(self, x: Tree) -> Tree:
        return self.law._as_value(x)

    def _draw(self, bits: Bits) -> Tree:
        if self._overrides("sample"):
            return super()._draw(bits)
        if self._overrides("icdf"):
            return draw_by_inversion(self, bits)
        return draw_at(self.law, bits)

    def _abstract_sample(self) -> Tree:
        if self._overrides("icdf") and not self._overrides("sample"):
            return jax.eval_shape(lambda: self.law.icdf(jnp.full((), 0.5)))
        return super()._abstract_sample()

    def _score(self, x: Tree) -> Array | None:
        if self._overrides("sample") or self.discrete:
            return super()._score(x)
        return self.law._score(x)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        if self._overrides("icdf", "isf"):
            return self.quantile(lower, upper)
        return self.law._nan_if_invalid(guarded_from_uniforms(self.law, Uniforms(lower, upper)))

    def _own_log_tail(self, name: str, x: Array) -> Array | None:
        """The log of the user's `cdf` or `sf`, or None if that tail is not overridden."""
        if self._overrides(f"log_{name}"):
            return getattr(self.law, f"log_{name}")(x)
        if self._overrides(name):
            return elementwise(jnp.log)(getattr(self.law, name)(x))
        return None

    @unguarded
    def log_tails(self, x: Array) -> Tails:
        log_lower = self._own_log_tail("cdf", x)
        log_upper = self._own_log_tail("sf", x)
        if log_lower is not None and log_upper is not None:
            return complete_tails(log_lower, log_upper)
        if log_lower is not None:
            return both_tails(log_lower, True)
        if log_upper is not None:
            return both_tails(log_upper, False)
        return guarded_log_tails(self.law, x)

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        if self._overrides("icdf") and self._overrides("isf"):  # the smaller tail is the exact one
            return jnp.where(lower < upper, self.law.icdf(lower), self.law.isf(upper))
        if self._overrides("icdf"):
            return self.law.icdf(lower)
        if self._overrides("isf"):
            return self.law.isf(upper)
        return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        if self._overrides(*_TAIL_METHODS) and not self._overrides("quantile"):
            return search_quantile(self, log_lower, log_upper)
        return quantile_of_logs(self.law, log_lower, log_upper)

    def moments(self) -> tuple[Tree, Tree]:
        if self._can_trust("moments") or (self._overrides("mean") and self._overrides("variance")):
            return self.law.mean, self.law.variance
        if self._overrides("mean"):  # the inherited variance is that of another law
            return self.law.mean, nan_if_invalid(jnp.asarray(self.law.mean, self._dtype), False)
        return moments_by_quadrature(self)

    def _entropy(self) -> Array:
        if self._overrides("entropy") or not self._overrides("sample", "log_prob"):
            return self.law.entropy
        return entropy_by_quadrature(self)
