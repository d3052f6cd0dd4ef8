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
from jaxmc.distributions._families import Tailless


class Foreign(Tailless):
    """A law from another library. It gets one key for each draw.

    What NumPyro, distrax and TensorFlow Probability say of a law's support, discreteness and
    derivatives is used if it is there.
    """

    _held: Any

    def __init__(self, law: Any) -> None:
        self._held = as_pytree(law)

    @property
    def law(self) -> Any:
        return self._held.held if isinstance(self._held, StaticWrapper) else self._held

    def __repr__(self) -> str:
        return repr(self.law)

    def _sample(self, key: Array) -> Tree:
        names = list(inspect.signature(self.law.sample).parameters)
        if "seed" in names and "sample_shape" in names:
            return self.law.sample(seed=key, sample_shape=())
        return self.law.sample(key, ())

    def _one_draw(self) -> Tree:
        try:
            return jax.eval_shape(lambda: self._sample(jax.random.key(0, impl="threefry2x32")))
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
        counts = any(x.__name__ == "DiscreteDistributionMixin" for x in type(self.law).__mro__)
        return self._integer or self._told("is_discrete") is True or counts

    @property
    def _pathwise(self) -> bool:
        """Whether draws carry the whole derivative. If not, they carry none and the score does."""
        denied = "NOT_REPARAM" in str(self._told("reparameterization_type"))
        denied |= self._told("has_rsample") is False
        return all(self._floating) and not self.discrete and not denied

    def _told(self, name: str) -> Any:
        try:
            value = getattr(self.law, name)
            return _called(value) if name == "variance" else value
        except (AttributeError, NotImplementedError):
            return None

    @property
    def support(self) -> tuple[Tree, Tree]:
        support, ends = self._told("support"), (self._told("low"), self._told("high"))
        if support is None and all(hasattr(end, "dtype") for end in ends):
            return ends
        support = getattr(support, "base_constraint", support)
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    def _as_value(self, x: Tree) -> Tree:
        return jnp.asarray(x) if isinstance(x, list) and hasattr(self._one_draw(), "shape") else x

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        return draws

    def _score(self, x: Tree) -> Array | None:
        return None if self._pathwise else self._log_prob(lax.stop_gradient(x))

    def _draw(self, bits: Bits) -> Tree:
        draws = jax.vmap(self._sample)(bits.keys().ravel())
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
        return nan_if_invalid(
            jnp.where(inside, self.law.log_prob(safe), -np.inf), ~jnp.isnan(x).any(event)
        )

    def moments(self) -> tuple[Tree, Tree]:
        mean, variance = jnp.asarray(_called(self.law.mean)), self._told("variance")
        return mean, nan_if_invalid(mean * 1.0, False) if variance is None else jnp.asarray(
            variance
        )

    def _entropy(self) -> Array:
        known = hasattr(self.law, "entropy")
        return jnp.asarray(_called(self.law.entropy)) if known else super()._entropy()


def _called(moment: Any) -> Any:
    return moment() if callable(moment) else moment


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
