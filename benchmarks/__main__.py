"""python -m benchmarks [SUITE[:TEXT] ...]: run suites, or their cases whose name holds TEXT."""

import importlib
import os
import pkgutil
import platform
import sys

import jax

import benchmarks
from benchmarks.timing import measure


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    suites = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores. Times are for one item."
    )
    for request in sys.argv[1:] or suites:
        suite, _, text = request.partition(":")
        if suite not in suites:
            sys.exit(f"No suite is called {suite!r}. Choose from: {', '.join(suites)}.")
        # A suite yields Cases, or functions that time and print something of their own.
        for case in importlib.import_module(f"benchmarks.bench_{suite}").cases():
            if callable(case):
                if text in case.__name__:
                    case()
            elif text in case.name:
                measure(case)
        jax.clear_caches()


if __name__ == "__main__":
    main()
