"""Any object with `sample(key, shape)` and `log_prob(x)`, seen as one of our distributions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape, Tree, default_float
from jaxmc.distributions._base import Distribution


class Foreign(Distribution):
    """A law from another library. It gets one key for each draw."""

    law: Any

    def __init__(self, law: Any) -> None:
        self.law = law

    def _one_draw(self) -> Tree:
        return jax.eval_shape(lambda: self.law.sample(jax.random.key(0, impl="threefry2x32"), ()))

    @property
    def _batch_shape(self) -> Shape:
        return jax.eval_shape(self.law.log_prob, self._one_draw()).shape

    @property
    def _event_shape(self) -> Shape:
        return getattr(self._one_draw(), "shape", ())[len(self._batch_shape) :]

    @property
    def _dtype(self) -> Any:
        return default_float()

    @property
    def _discrete(self) -> bool:
        leaves = jax.tree.leaves(self._one_draw())
        return not any(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves)

    def _as_value(self, x: Tree) -> Tree:
        return x

    def _poison(self, draws: Tree) -> Tree:
        return draws

    def _draw(self, bits: Bits) -> Tree:
        draws = jax.vmap(lambda key: self.law.sample(key, ()))(bits.keys().ravel())
        return jax.tree.map(lambda x: x.reshape(bits.shape + x.shape[1:]), draws)

    def _log_prob(self, x: Tree) -> Array:
        return self.law.log_prob(x)

    def _mean(self) -> Tree:
        return self.law.mean

    def _variance(self) -> Tree:
        return self.law.variance


def is_distribution(value: Any) -> bool:
    return hasattr(value, "sample") and hasattr(value, "log_prob") and not isinstance(value, type)


def as_distribution(name: str, value: Any) -> Distribution:
    """`value` with the private methods that the drivers call."""
    if isinstance(value, Distribution):
        return value
    if is_distribution(value):
        return Foreign(value)
    remedy = "Pass an object with `sample(key, shape)` and `log_prob(x)`, such as `mc.Normal()`."
    if isinstance(value, type):
        remedy = f"Call it with its parameters, as in `{value.__name__}(...)`."
    elif hasattr(value, "rvs"):
        remedy = "Wrap a SciPy law in `mc.from_scipy`."
    raise TypeError(f"`{name}` must be a distribution; got {value!r}. {remedy}")


def total_log_prob(law: Distribution, draws: Tree) -> Array:
    """The log density of each draw on the leading axis, summed over the law's batch."""
    return jax.vmap(lambda x: jnp.sum(law.log_prob(x)))(draws)
