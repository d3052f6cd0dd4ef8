"""The uniform law on a spin model's configurations."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape
from jaxmc._variates.counts import draw_randint
from jaxmc.distributions import Distribution, unguarded


def is_among(x: Array, values: range) -> Array:
    """Whether each element is one of two `values`, or of a range of consecutive ones."""
    if x.dtype.kind in "bu":
        x = x.astype(int)  # so that it can be compared with -1
    if len(values) == 2:
        return (x == values[0]) | (x == values[1])
    return (x >= values[0]) & (x.astype(int) <= values[-1]) & (x == jnp.round(x))


class UniformStates(Distribution):
    """Arrays of `shape` whose entries are independent, and equally likely to be any of `values`."""

    values: range
    shape: Shape
    _static = ("values", "shape")
    discrete = True

    def __init__(self, values: range, shape: Shape) -> None:
        self.values = values
        self.shape = shape

    @property
    def event_shape(self) -> Shape:
        return self.shape

    def _draw(self, bits: Bits) -> Array:
        index = draw_randint(bits.elements(self.shape), jnp.int32(0), jnp.int32(len(self.values)))
        # Bytes where they suffice, since chains store many large configurations.
        fits_a_byte = self.values[-1] <= jnp.iinfo(jnp.int8).max
        dtype = jnp.int8 if fits_a_byte else jnp.int32
        return self.values[0] + self.values.step * index.astype(dtype)

    @unguarded
    def log_density(self, x: Array) -> Array:
        event_axes = tuple(range(-len(self.shape), 0))
        log_count = math.prod(self.shape) * math.log(len(self.values))
        return jnp.where(is_among(x, self.values).all(event_axes), -log_count, -jnp.inf)

    def moments(self) -> tuple[Array, Array]:
        mean = (self.values[0] + self.values[-1]) / 2
        variance = self.values.step**2 * (len(self.values) ** 2 - 1) / 12
        return jnp.full(self.shape, mean), jnp.full(self.shape, variance)
