"""A job to be counted, with its budget. Each module named `rows_*` lists some in `rows()`."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable
from typing import Any

import benchmarks.gpu
from benchmarks.gpu.counting import Counts, Module


@dataclasses.dataclass(frozen=True)
class Row:
    """`ours` and `plain` take a key and then the `inputs()`, which are traced."""

    name: str
    ours: Callable[..., Any]
    plain: Callable[..., Any]
    inputs: Callable[[], tuple[Any, ...]] = tuple
    ratios: dict[str, float] = dataclasses.field(default_factory=dict)  # the most, to plain JAX's
    limits: dict[str, float] = dataclasses.field(default_factory=dict)  # the most, outright
    part: Callable[[Module], Counts] = Module.whole  # what to count of each program
    devices: int = 1  # with several, the inputs are split along their rows

    def overruns(self, ours: Counts, plain: Counts) -> list[str]:
        most = {name: ratio * getattr(plain, name) for name, ratio in self.ratios.items()}
        return [
            f"{name} {getattr(ours, name):.4g} > {limit:.4g}"
            for name, limit in [*most.items(), *self.limits.items()]
            if getattr(ours, name) > limit
        ]


def all_rows() -> list[Row]:
    modules = [x.name for x in pkgutil.iter_modules(benchmarks.gpu.__path__)]
    suites = [importlib.import_module(f"benchmarks.gpu.{x}") for x in modules if "rows_" in x]
    return sorted((row for suite in suites for row in suite.rows()), key=lambda row: row.devices)
