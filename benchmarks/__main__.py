"""python -m benchmarks [SUITE[:TEXT] ...]: run suites, or their cases whose name holds TEXT.

With `--table=FILE`, the times also go to that file, as a Markdown table.
"""

import argparse
import importlib
import os
import pkgutil
import platform
import sys

import jax

import benchmarks
from benchmarks.timing import TABLE_HEAD, measure, table_rows


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    suites = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("requests", nargs="*", default=suites, metavar="SUITE[:TEXT]")
    parser.add_argument("--table", type=lambda path: open(path, "w"), default=os.devnull)  # noqa: SIM115
    options = parser.parse_args()
    machine = (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores. Times are for one item."
    )
    print(machine)
    options.table.write(f"{machine}\n\n{TABLE_HEAD}")
    for request in options.requests:
        suite, _, text = request.partition(":")
        if suite not in suites:
            sys.exit(f"No suite is called {suite!r}. Choose from: {', '.join(suites)}.")
        # A suite yields Cases, or functions that time and print something of their own.
        for case in importlib.import_module(f"benchmarks.bench_{suite}").cases():
            if callable(case):
                if text in case.__name__:
                    case()
            elif text in case.name:
                print(table_rows(case, measure(case)), end="", file=options.table, flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
