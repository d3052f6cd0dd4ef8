"""Any object with `sample(key, shape)` and `log_prob(x)`, seen as one of our distributions."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import is_distribution, is_scipy_law, nan_if_invalid
from jaxmc._core.pytree import StaticWrapper, as_pytree
from jaxmc._core.types import Shape, Tree, default_float
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._protocol import not_offered, unguarded
from jaxmc.distributions._tailless import Tailless


class Foreign(Tailless):
    """A law from another library. It gets one key for each draw.

    What NumPyro, distrax and TensorFlow Probability say of a law's support, discreteness and
    derivatives is used if it is there.
    """

    _held: Any
    _broadcasts_over_vmap = True  # that is the other library's business

    def __init__(self, law: Any) -> None:
        self._held = as_pytree(law)

    @property
    def law(self) -> Any:
        if isinstance(self._held, StaticWrapper):
            return self._held.held
        return self._held

    def __repr__(self) -> str:
        return repr(self.law)

    def _optional(self, name: str) -> Any:
        """An attribute of the law, or None if it has none."""
        try:
            return getattr(self.law, name)
        except (AttributeError, NotImplementedError):
            return None

    def _sample_one(self, key: Array) -> Tree:
        parameters = inspect.signature(self.law.sample).parameters
        if "seed" in parameters and "sample_shape" in parameters:  # distrax and TFP
            return self.law.sample(seed=key, sample_shape=())
        return self.law.sample(key, ())

    def _abstract_sample(self) -> Tree:
        """The shapes and types of one draw."""
        try:
            return jax.eval_shape(lambda: self._sample_one(jax.random.key(0, impl="threefry2x32")))
        except Exception as error:
            error.add_note(
                f"jaxmc calls `{type(self.law).__name__}.sample(key, shape)` under `jit`. Wrap a "
                "law with another signature in a class that has this one, and `log_prob(x)`."
            )
            raise

    @property
    def batch_shape(self) -> Shape:
        return jax.eval_shape(lambda x: self.law.log_prob(x), self._abstract_sample()).shape

    @property
    def event_shape(self) -> Shape:
        return getattr(self._abstract_sample(), "shape", ())[len(self.batch_shape) :]

    @property
    def support(self) -> tuple[Tree, Tree]:
        constraint = self._optional("support")
        low = self._optional("low")
        high = self._optional("high")
        if constraint is None and hasattr(low, "dtype") and hasattr(high, "dtype"):
            return low, high
        # NumPyro wraps the constraint of each element in one for the whole event.
        constraint = getattr(constraint, "base_constraint", constraint)
        low = getattr(constraint, "lower_bound", -np.inf)
        high = getattr(constraint, "upper_bound", np.inf)
        return low, high

    @property
    def discrete(self) -> bool:
        # TFP draws counts as floats, and marks their laws only by this base class.
        bases = [kind.__name__ for kind in type(self.law).__mro__]
        is_marked = "DiscreteDistributionMixin" in bases or self._optional("is_discrete") is True
        return is_marked or self._is_integer

    @property
    def _dtype(self) -> Any:
        return default_float()

    @property
    def _leaves_are_floats(self) -> list[bool]:
        leaves = jax.tree.leaves(self._abstract_sample())
        return [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]

    @property
    def _is_integer(self) -> bool:
        return not any(self._leaves_are_floats)

    @property
    def _is_pathwise(self) -> bool:
        """Whether draws carry the whole derivative. If not, they carry none and the score does."""
        if "NOT_REPARAM" in str(self._optional("reparameterization_type")):
            return False
        if self._optional("has_rsample") is False:
            return False
        return all(self._leaves_are_floats) and not self.discrete

    def _as_value(self, x: Tree) -> Tree:
        if isinstance(x, list) and hasattr(self._abstract_sample(), "shape"):
            return jnp.asarray(x)
        return x

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        return draws

    def _score(self, x: Tree) -> Array | None:
        if self._is_pathwise:
            return None
        return self.log_density(lax.stop_gradient(x))

    def _draw(self, bits: Bits) -> Tree:
        draws = jax.vmap(self._sample_one)(bits.keys().ravel())
        draws = jax.tree.map(lambda x: x.reshape(bits.shape + x.shape[1:]), draws)
        return draws if self._is_pathwise else lax.stop_gradient(draws)

    @unguarded
    def log_density(self, x: Tree) -> Array:
        constraint = self._optional("support")
        if not hasattr(constraint, "feasible_like"):
            return self.law.log_prob(x)

        # NumPyro applies the formula off the support too, where the answer must be -inf.
        x = jnp.asarray(x)
        event_axes = range(-len(self.event_shape), 0)
        has_nan = jnp.isnan(x).any(event_axes)
        inside = constraint(x) | has_nan
        stand_in = lax.stop_gradient(constraint.feasible_like(x))
        inner = jnp.where(jnp.expand_dims(inside, event_axes), x, stand_in)
        dtype = self._abstract_sample().dtype if self._is_integer else jnp.result_type(x, float)
        log_density = jnp.where(inside, self.law.log_prob(inner.astype(dtype)), -np.inf)
        return nan_if_invalid(log_density, ~has_nan)

    def moments(self) -> tuple[Tree, Tree]:
        mean = jnp.asarray(_value_of(self.law.mean))
        try:
            variance = _value_of(self.law.variance)
        except (AttributeError, NotImplementedError):
            variance = None
        if variance is None:
            return mean, nan_if_invalid(mean * 1.0, False)
        return mean, jnp.asarray(variance)

    def _entropy(self) -> Array:
        if not hasattr(self.law, "entropy"):
            raise not_offered(self, "an entropy in closed form")
        return jnp.asarray(_value_of(self.law.entropy))


def _value_of(member: Any) -> Any:
    """Some libraries make a moment a property, and others a method."""
    return member() if callable(member) else member


def as_foreign(name: str, value: Any) -> Foreign:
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
