"""A subclass of a law that overrides public methods, seen through those methods."""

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
from jaxmc.distributions._foreign import Foreign, as_foreign
from jaxmc.distributions._from_tails import search_quantile
from jaxmc.distributions._mapped import Mapped
from jaxmc.distributions._shapes import unbounded

_TAILS = ("cdf", "sf", "log_cdf", "log_sf")
_PUBLIC = {"sample", "log_prob", "mean", "variance", "entropy", "icdf", "isf", *_TAILS}


def as_distribution(name: str, value: Any) -> Distribution:
    """`value` as the drivers and the combinators use it, through its private methods."""
    law = value if isinstance(value, Distribution) else as_foreign(name, value)
    if not law._is_ours and _written(law) & _PUBLIC:
        law = Overridden(law)
    return Mapped(law) if law._added else law


def _written(law: Distribution) -> set[str]:
    """The names that the user's classes define."""
    theirs = (kind for kind in type(law).__mro__ if not kind.__module__.startswith("jaxmc."))
    return set(vars(law)).union(*map(vars, theirs))


class Overridden(Foreign):
    """With a `sample` of its own, the law is a new one: what it inherits from ours is not used."""

    def _has(self, *names: str) -> bool:
        return not _written(self.law).isdisjoint(names)

    def _trusts(self, *hooks: str) -> bool:
        return not self._has("sample") or self._has(*hooks)

    @property
    def _added(self) -> Shape:
        return self.law._added

    @property
    def valid(self) -> Array:
        return self.law._valid

    @property
    def discrete(self) -> bool:
        return self.law.discrete or self._integer

    @property
    def _wraps(self) -> bool:
        return self.law._wraps

    @property
    def _atoms(self) -> bool:
        return self.law._atoms or self._integer

    @property
    def support(self) -> tuple[Tree, Tree]:
        return self.law.support if self._trusts("support") else unbounded(self.law.support)

    @property
    def _scalar(self) -> bool:
        return self._has(*_TAILS) or (self._trusts("log_tails") and self.law._scalar)

    @property
    def uniforms_shape(self) -> Shape | None:
        if self._has("icdf", "isf"):
            return self.batch_shape
        return self.law.uniforms_shape if self._trusts("quantile", "from_uniforms") else None

    def _as_value(self, x: Tree) -> Tree:
        return self.law._as_value(x)

    def _draw(self, bits: Bits) -> Tree:
        if self._has("sample"):
            return super()._draw(bits)
        return Distribution._draw(self, bits) if self._has("icdf") else self.law._draw_at(bits)

    def _one_draw(self) -> Tree:
        if self._has("sample") or not self._has("icdf"):
            return super()._one_draw()
        return jax.eval_shape(lambda: self.law.icdf(jnp.full((), 0.5)))

    def _score(self, x: Tree) -> Array | None:
        if self._has("sample") or self.discrete:
            return super()._score(x)
        return self.law._score(x)

    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        if self._has("icdf", "isf"):
            return self.quantile(lower, upper)
        return self.law._nan_if_invalid(self.law._from_uniforms(Uniforms(lower, upper)))

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        def own(name: str) -> Array | None:
            if self._has(f"log_{name}"):
                return getattr(self.law, f"log_{name}")(x)
            return elementwise(jnp.log)(getattr(self.law, name)(x)) if self._has(name) else None

        lower, upper = own("cdf"), own("sf")
        if lower is None:
            return self.law._log_tails(x) if upper is None else both_tails(upper, False)
        return both_tails(lower, True) if upper is None else complete_tails(lower, upper)

    def quantile(self, lower: Array, upper: Array) -> Array:
        if self._has("icdf") and self._has("isf"):
            return jnp.where(lower < upper, self.law.icdf(lower), self.law.isf(upper))
        if self._has("icdf", "isf"):
            return self.law.icdf(lower) if self._has("icdf") else self.law.isf(upper)
        return self._invert_logs(jnp.log(lower), jnp.log(upper))

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        if self._has(*_TAILS) and not self._has("quantile"):
            return search_quantile(self, log_lower, log_upper)
        return self.law._quantile_from_logs(log_lower, log_upper)

    def moments(self) -> tuple[Tree, Tree]:
        if self._trusts("moments") or (self._has("mean") and self._has("variance")):
            return self.law.mean, self.law.variance
        if self._has("mean"):
            return self.law.mean, nan_if_invalid(jnp.asarray(self.law.mean, self._dtype), False)
        return Distribution.moments(self)

    def _entropy(self) -> Array:
        inherited = not self._has("sample", "log_prob")
        return (
            self.law.entropy if inherited or self._has("entropy") else Distribution._entropy(self)
        )
