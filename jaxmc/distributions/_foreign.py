"""Any object with `sample(key, shape)` and `log_prob(x)`, seen as one of our distributions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import is_distribution, is_scipy_law, poison
from jaxmc._core.pytree import Opaque, as_pytree
from jaxmc._core.types import Shape, Tree, default_float
from jaxmc.distributions._base import Distribution, Tailless


class Foreign(Tailless):
    """A law from another library. It gets one key for each draw.

    NumPyro's `support`, `is_discrete` and `has_rsample` are used if they are there.
    """

    _held: Any

    def __init__(self, law: Any) -> None:
        self._held = as_pytree(law)

    @property
    def law(self) -> Any:
        return self._held.held if isinstance(self._held, Opaque) else self._held

    def __repr__(self) -> str:
        return repr(self.law)

    def _one_draw(self) -> Tree:
        try:
            return jax.eval_shape(
                lambda: self.law.sample(jax.random.key(0, impl="threefry2x32"), ())
            )
        except Exception as error:
            error.add_note(
                f"jaxmc calls `{type(self.law).__name__}.sample(key, shape)` under `jit`. Wrap a "
                "law with another signature in a class that has this one, and `log_prob(x)`."
            )
            raise

    @property
    def batch_shape(self) -> Shape:
        return jax.eval_shape(lambda x: self.law.log_prob(x), self._one_draw()).shape

    @property
    def event_shape(self) -> Shape:
        return getattr(self._one_draw(), "shape", ())[len(self.batch_shape) :]

    @property
    def _dtype(self) -> Any:
        return default_float()

    @property
    def _floating(self) -> list[bool]:
        return [jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(self._one_draw())]

    @property
    def _integer(self) -> bool:
        return not any(self._floating)

    @property
    def discrete(self) -> bool:
        return self._integer or self._told("is_discrete") is True

    @property
    def _pathwise(self) -> bool:
        """Whether draws carry the whole derivative. If not, they carry none and the score does."""
        return all(self._floating) and not self.discrete and self._told("has_rsample") is not False

    def _told(self, name: str) -> Any:
        try:
            return getattr(self.law, name)
        except (AttributeError, NotImplementedError):
            return None

    @property
    def support(self) -> tuple[Tree, Tree]:
        support = self._told("support")
        support = getattr(support, "base_constraint", support)
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    def _as_value(self, x: Tree) -> Tree:
        return jnp.asarray(x) if isinstance(x, list) and hasattr(self._one_draw(), "shape") else x

    def _poison(self, draws: Tree) -> Tree:
        return draws

    def _score(self, x: Tree) -> Array | None:
        return None if self._pathwise else self._log_prob(lax.stop_gradient(x))

    def _draw(self, bits: Bits) -> Tree:
        draws = jax.vmap(lambda key: self.law.sample(key, ()))(bits.keys().ravel())
        draws = jax.tree.map(lambda x: x.reshape(bits.shape + x.shape[1:]), draws)
        return draws if self._pathwise else lax.stop_gradient(draws)

    def log_density(self, x: Tree) -> Array:
        support = self._told("support")
        if not hasattr(support, "feasible_like"):
            return self.law.log_prob(x)
        # NumPyro applies the formula off the support too, where the answer must be -inf.
        x, event = jnp.asarray(x), range(-len(self.event_shape), 0)
        inside = support(x) | jnp.isnan(x).any(event)
        safe = jnp.where(
            jnp.expand_dims(inside, event), x, lax.stop_gradient(support.feasible_like(x))
        )
        safe = safe.astype(self._one_draw().dtype if self._integer else jnp.result_type(x, float))
        return poison(jnp.where(inside, self.law.log_prob(safe), -np.inf), ~jnp.isnan(x).any(event))

    def moments(self) -> tuple[Tree, Tree]:
        mean, variance = jnp.asarray(self.law.mean), self._told("variance")
        return mean, poison(mean * 1.0, False) if variance is None else jnp.asarray(variance)


def as_distribution(name: str, value: Any) -> Distribution:
    """`value` with the private methods that the drivers call."""
    if isinstance(value, Distribution):
        return value
    if is_distribution(value):
        return Foreign(value)
    remedy = "Pass an object with `sample(key, shape)` and `log_prob(x)`, such as `mc.Normal()`."
    if isinstance(value, type):
        remedy = f"Call it with its parameters, as in `{value.__name__}(...)`."
    elif is_scipy_law(value):
        remedy = "Use jaxmc's law of that name, or wrap a scalar SciPy law in `mc.from_scipy`."
    elif callable(value):
        remedy = "To build one from a log density, use `mc.from_density`."
    raise TypeError(f"`{name}` must be a distribution; got {value!r}. {remedy}")


def total_log_prob(law: Distribution, draws: Tree) -> Array:
    """The log density of each draw on the leading axis, summed over the law's batch."""
    return jax.vmap(lambda x: jnp.sum(law.log_prob(x)))(draws)
