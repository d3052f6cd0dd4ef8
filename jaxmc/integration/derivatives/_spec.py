"""The record of which derivative of an estimate is being taken.

JAX takes a higher derivative by differentiating the rule of a lower one, and never tells a rule its
order. But the valid estimator depends on that order. So each rule is given this record as a static
argument, and passes a longer one on.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from jaxmc._core.status import warn
from jaxmc._tracing.walker import is_real
from jaxmc.integration.derivatives._choice import GradientEstimator, choose_estimator
from jaxmc.integration.stream._stream import Stream


class DerivativeSpec(NamedTuple):
    """A derivative of some order, which may be zero.

    Attributes:
        gradient, mesh: the user's options.
        moving_inputs: for each differentiation so far, the numbers of the inputs that it was in.
        omits_first_order: whether the first derivative is computed elsewhere, and is zero here.
    """

    gradient: str
    mesh: Mesh | None
    moving_inputs: tuple[tuple[int, ...], ...] = ()
    omits_first_order: bool = False

    @property
    def order(self) -> int:
        return len(self.moving_inputs)

    def next_order(self, input_tangents: list[Any]) -> Self | None:
        """The derivative of this one along these tangents, or None if all of them are zero."""
        moving = tuple(i for i, tangent in enumerate(input_tangents) if _may_move(tangent))
        if not moving:
            return None
        return self._replace(moving_inputs=(*self.moving_inputs, moving))

    def estimator(self, stream: Stream) -> GradientEstimator:
        all_moving = frozenset().union(*self.moving_inputs)
        return choose_estimator(stream.traced, self.gradient, all_moving, self.order)


def parameter_count(stream: Stream, moving: tuple[int, ...]) -> int:
    """The elements of the inputs that have these numbers."""
    return sum(jnp.size(stream.traced.inputs[i]) for i in moving)


def replace_inputs(
    inputs: list[Array], moving: tuple[int, ...], parameters: list[Array]
) -> list[Array]:
    """`inputs`, with the `parameters` in place of those that have the numbers `moving`."""
    replaced = list(inputs)
    for number, parameter in zip(moving, parameters, strict=True):
        replaced[number] = parameter
    return replaced


def warn_if_biased(estimator: GradientEstimator) -> bool:
    """Whether `estimator` is unbiased. The warning comes while tracing, so `jit` shows it too."""
    if estimator.bias is not None:
        warn(estimator.bias)
    return estimator.bias is None


def _may_move(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero):
        return False
    return is_real(jax.typeof(tangent)) and jnp.size(tangent) > 0
