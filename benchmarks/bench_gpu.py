"""The jobs that `make gpu-report` counts, timed. Their sizes are for an accelerator."""

import functools

import jax

from benchmarks.gpu.counting import Module
from benchmarks.gpu.row import all_rows
from benchmarks.timing import Case
from jaxmc._backend.hardware import hardware


def cases():
    for row in () if hardware().platform == "cpu" else all_rows():
        if row.devices == 1 and row.part is Module.whole:
            inputs = jax.random.key(0), *row.inputs()
            ours, plain = (functools.partial(jax.jit(f), *inputs) for f in (row.ours, row.plain))
            yield Case(f"{row.name}, the whole call", 1, ours, {"plain JAX": plain})
