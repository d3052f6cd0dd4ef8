"""An integrand as programs, for when a parameter may hide in the user's code.

A law can hold functions, and they can close over what is being differentiated. Once its methods
are traced, every path from a parameter to the estimate starts at one of the `inputs`.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import combine, partition
from jaxmc._tracing.program import Code, Program, holds_tracers
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._integrand import Form, Integrand


class TracedIntegrand(Pytree):
    """It has the methods of `Integrand`. Each is some code, and the `inputs` that it reads."""

    inputs: list[Array]
    form: Form
    parts: tuple[tuple[str, Code, tuple[int, ...]], ...]
    _static = ("form", "parts")

    def __init__(
        self, integrand: Integrand, form: Form, chunks: Chunks, *, differentiable: bool
    ) -> None:
        arrays, skeleton = partition(integrand)
        x, inputs, parts = integrand.draw_type, list(arrays), []
        kind = type(integrand)

        def trace(name: str, method: Any, *examples: Tree) -> None:
            def call(arrays: list[Array], *arguments: Tree) -> Tree:
                return method(combine(arrays, skeleton), *arguments)

            program = Program(call, arrays, *examples, differentiable=differentiable)
            inputs.extend(y for y in program.constants if not any(y is seen for seen in inputs))
            numbers = {id(y): i for i, y in enumerate(inputs)}
            hidden = (numbers[id(y)] for y in program.constants)
            parts.append((name, program.code, (*hidden, *range(len(arrays)))))

        self.form = form
        trace("draw", lambda integrand, index: integrand.draw(chunks, index), np.int32(0))
        trace("valid", kind.valid)
        trace("missed", kind.missed)
        for name in ("values", "controls", "log_target"):
            trace(name, getattr(kind, name), x)
        if differentiable or self.form.weighted:
            trace("log_law", kind.log_law, x)
        if differentiable:
            trace("one_draw", kind.draw)
            trace("score", kind.score, x)
            trace("baseline_share", kind.baseline_share, x)
            trace("support", kind.support)
        self.inputs, self.parts = inputs, tuple(parts)

    def __getattr__(self, name: str) -> Program:
        for own, code, reads in vars(self).get("parts", ()):
            if own == name:
                return Program.of(code, [self.inputs[i] for i in reads])
        raise AttributeError(name)

    def draw(self, chunks: Chunks, index: Array) -> Tree:
        return self.__getattr__("draw")(index)

    def at(self, inputs: list[Any]) -> "TracedIntegrand":
        return replace(self, inputs=inputs)


def traced(
    integrand: Integrand, form: Form, chunks: Chunks, differentiable: bool
) -> TracedIntegrand:
    """The traced form, with all that derivatives need if a tracer turns out to hide in it."""
    found = TracedIntegrand(integrand, form, chunks, differentiable=differentiable)
    return traced(integrand, form, chunks, True) if holds_tracers(found) > differentiable else found
