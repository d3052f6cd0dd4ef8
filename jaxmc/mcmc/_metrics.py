"""The metric: a change of coordinates in which the target is roughly a standard normal.

A metric is held as a factor L, such that x = L y makes y roughly standard. So L Lᵀ estimates the
target's covariance, and is the inverse of HMC's mass matrix. L plays the part of a Cholesky
factor, though it need not be triangular. Kernels draw their noise and keep their momentum in the
standard coordinates y. `adaptation/_metric_adapter.py` learns L.

Every vector here is a column, and a matrix of them has a column for each chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._variates.normal import draw_normal


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision, which an accelerator does not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class LowRankFactor(NamedTuple):
    """The matrix I + `left` diag(`stretch` - 1) `right`ᵀ, where `right`ᵀ `left` = I.

    It stretches a few directions, and leaves the others as they are.
    """

    left: Array
    right: Array
    stretch: Array

    def multiply(self, y: Array) -> Array:
        return y + dot(self.left, (self.stretch - 1)[:, None] * dot(self.right.T, y))

    def transpose(self) -> "LowRankFactor":
        return self._replace(left=self.right, right=self.left)

    def invert(self) -> "LowRankFactor":
        return self._replace(stretch=1 / self.stretch)


class Metric(NamedTuple):
    """L = `factor` × `low_rank`.

    Attributes:
        factor: a matrix, or a vector that stands for a diagonal one.
        inverse: the inverse of `factor`, in the same form.
        low_rank: a correction to a diagonal factor, where a dense one would cost too much.
    """

    factor: Array
    inverse: Array
    low_rank: LowRankFactor | None

    @property
    def is_dense(self) -> bool:
        return self.factor.ndim == 2

    def multiply(self, y: Array) -> Array:
        """L y: a displacement of the position, from one in standard coordinates."""
        if self.low_rank is not None:
            y = self.low_rank.multiply(y)
        return self._product(self.factor, y)

    def multiply_transposed(self, gradient: Array) -> Array:
        """Lᵀ g: a gradient in standard coordinates, from one in the position's."""
        gradient = self._product(self.factor.T, gradient)
        if self.low_rank is not None:
            gradient = self.low_rank.transpose().multiply(gradient)
        return gradient

    def whiten(self, x: Array) -> Array:
        """L⁻¹ x: the inverse of `multiply`."""
        y = self._product(self.inverse, x)
        if self.low_rank is not None:
            y = self.low_rank.invert().multiply(y)
        return y

    def draw_standard_normal(self, stream: Bits) -> Array:
        """A column of noise for each chain, in standard coordinates. For HMC it is a momentum."""
        addresses = stream.elements((len(self.factor),), leading=True)
        return draw_normal(addresses, self.factor.dtype)

    def describe(self) -> dict[str, Array]:
        """For `Chains.tuning`: the covariance L Lᵀ, or the parts that make it."""
        if self.is_dense:
            return {"metric": dot(self.factor, self.factor.T)}
        parts = {"metric": self.factor**2}
        if self.low_rank is not None:
            parts["directions"] = self.low_rank.left
            parts["stretches"] = self.low_rank.stretch
        return parts

    def _product(self, matrix: Array, columns: Array) -> Array:
        if self.is_dense:
            return dot(matrix, columns)
        return matrix[:, None] * columns


def kinetic_energy(momentum: Array) -> Array:
    """Of each chain's momentum, in standard coordinates."""
    # The terms are halved, because halving their sum would cost a GPU another kernel.
    return jnp.sum(momentum**2 / 2, axis=0)
