"""The uniform law on a model's configurations."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape
from jaxmc._variates.integers import draw_randint
from jaxmc.distributions import Unguarded


def is_among(x: Array, values: range) -> Array:
    """For two values, or a range of consecutive ones."""
    if x.dtype.kind in "bu":
        x = x.astype(int)
    if len(values) == 2:
        return (x == values[0]) | (x == values[1])
    return (x >= values[0]) & (x.astype(int) <= values[-1]) & (x == jnp.round(x))


class UniformStates(Unguarded):
    """Arrays of `shape` whose entries are independent, and equally likely to be any of `values`."""

    values: range
    shape: Shape
    _static = ("values", "shape")

    def __init__(self, values: range, shape: Shape) -> None:
        self.values, self.shape = values, shape

    @property
    def event_shape(self) -> Shape:
        return self.shape

    discrete = True

    def _draw(self, bits: Bits) -> Array:
        index = draw_randint(bits.elements(self.shape), jnp.int32(0), jnp.int32(len(self.values)))
        dtype: Any = jnp.int8 if self.values[-1] < 128 else jnp.int32
        return self.values[0] + self.values.step * index.astype(dtype)

    def log_density(self, x: Array) -> Array:
        inside = is_among(x, self.values).all(tuple(range(-len(self.shape), 0)))
        return jnp.where(inside, -math.prod(self.shape) * math.log(len(self.values)), -jnp.inf)

    def moments(self) -> tuple[Array, Array]:
        return jnp.full(self.shape, (self.values[0] + self.values[-1]) / 2), jnp.full(
            self.shape, self.values.step**2 * (len(self.values) ** 2 - 1) / 12
        )
