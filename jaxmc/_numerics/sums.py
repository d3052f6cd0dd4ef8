"""Kahan's compensated sum, which float32 needs beyond a few million terms."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.pytree import saved_as
from jaxmc._core.types import Shape


@saved_as("total", "lost")
class Sum(NamedTuple):
    """A running total, and what rounding has lost from it so far."""

    total: Array
    lost: Array

    @classmethod
    def zeros(cls, shape: Shape, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def plus(self, term: Array) -> Self:
        term = term + self.lost
        total = self.total + term
        return type(self)(total, term - (total - self.total))
