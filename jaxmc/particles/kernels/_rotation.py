"""What the two kernels share."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits
from jaxmc._variates.normal import draw_normal_pair

QUARTER_TURN = math.pi / 2
"""Rotating a normal draw and a fresh one through this angle gives an independent draw."""


def draw_normals(stream: Bits, like: Array) -> Array:
    """A column of standard normals for each particle. Each call of the cipher gives two rows."""
    rows = len(like)
    addresses = stream.elements(((rows + 1) // 2,), leading=True)
    halves = fusion.materialize_pair(lambda: draw_normal_pair(addresses, like.dtype))
    return jnp.concatenate(halves)[:rows]
