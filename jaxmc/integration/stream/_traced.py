"""An integrand as programs, for when a parameter may hide in the user's code.

A law can hold functions, and they can close over what is being differentiated. Once its methods
are traced, every path from a parameter to the estimate starts at one of the `inputs`. The
derivative rule needs that, since JAX shows it only the tangents of explicit arguments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.partition import combine, partition
from jaxmc._tracing.programs.program import Code, Program, holds_tracers
from jaxmc.integration.stream._chunks import Chunks
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._integrand import Integrand


class _TracedMethod(NamedTuple):
    name: str
    code: Code
    reads: tuple[int, ...]  # the numbers of the `inputs` that are its constants


def _as_program(name: str) -> Any:
    """A property that gives a traced method as a `Program` of the current inputs."""
    return property(lambda integrand: integrand.program(name))


class TracedIntegrand(Pytree):
    """It has the methods of `Integrand`, each as a `Program` that reads some of the `inputs`."""

    inputs: list[Array]
    info: IntegrandInfo
    methods: tuple[_TracedMethod, ...]
    _static = ("info", "methods")

    values = _as_program("values")
    controls = _as_program("controls")
    log_target = _as_program("log_target")
    valid = _as_program("valid")
    missed = _as_program("missed")
    # These are traced only if derivatives may be taken. Weights need the first in any case.
    log_law = _as_program("log_law")
    draw_one = _as_program("draw_one")
    log_prob_of_choices = _as_program("log_prob_of_choices")
    baseline_factor = _as_program("baseline_factor")
    support = _as_program("support")

    def draw_chunk(self, chunks: Chunks, index: Array) -> Tree:
        """`chunks` must hold the same points as those that were traced."""
        return self.program("draw_chunk")(index)

    def program(self, name: str) -> Program:
        for method in self.methods:
            if method.name == name:
                return Program.of(method.code, [self.inputs[i] for i in method.reads])
        raise AttributeError(f"`{name}` was not traced.")

    def with_inputs(self, inputs: list[Any]) -> Self:
        return replace(self, inputs=inputs)


def trace_integrand(
    integrand: Integrand, info: IntegrandInfo, chunks: Chunks, *, differentiable: bool
) -> TracedIntegrand:
    """The traced form, which has all that derivatives need if it is `differentiable`."""
    arrays, skeleton = partition(integrand)
    inputs = list(arrays)
    methods = []

    def number_of(constant: Array) -> int:
        """Its place in `inputs`. An array that several methods close over is one input."""
        for number, known in enumerate(inputs):
            if known is constant:
                return number
        inputs.append(constant)
        return len(inputs) - 1

    def trace(name: str, method: Callable[..., Tree], *examples: Tree) -> None:
        def call(arrays: list[Array], *arguments: Tree) -> Tree:
            return method(combine(arrays, skeleton), *arguments)

        program = Program(call, arrays, *examples, differentiable=differentiable)
        # A program takes what it closed over, and then the integrand's own arrays.
        reads = (*map(number_of, program.constants), *range(len(arrays)))
        methods.append(_TracedMethod(name=name, code=program.code, reads=reads))

    kind = type(integrand)
    x = integrand.draw_type
    trace("draw_chunk", lambda self, index: self.draw_chunk(chunks, index), np.int32(0))
    trace("valid", kind.valid)
    trace("missed", kind.missed)
    trace("values", kind.values, x)
    trace("controls", kind.controls, x)
    trace("log_target", kind.log_target, x)
    if differentiable or info.weighted:
        trace("log_law", kind.log_law, x)
    if differentiable:
        trace("draw_one", kind.draw_one)
        trace("log_prob_of_choices", kind.log_prob_of_choices, x)
        trace("baseline_factor", kind.baseline_factor, x)
        trace("support", kind.support)

    if holds_tracers(inputs) and not differentiable:  # a closure hid one, so trace the rest too
        return trace_integrand(integrand, info, chunks, differentiable=True)
    return TracedIntegrand(inputs=inputs, info=info, methods=tuple(methods))
