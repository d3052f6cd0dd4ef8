"""python -m benchmarks.gpu: print the counts as a table, and fail if any is over its budget."""

import argparse
import sys

import jax

from benchmarks.gpu.compiler import CARDS, compile_for
from benchmarks.gpu.counting import Counts
from benchmarks.gpu.row import Row, all_rows

_COLUMNS = {
    "Kernels": ("kernels", 1),
    "MB moved": ("bytes", 1e6),
    "Million cipher calls": ("ciphers", 1e6),
    "Waits": ("waits", 1),
    "MB received": ("received", 1e6),
}


def cells(ours: Counts, plain: Counts) -> list[str]:
    def figure(x: float) -> str:
        return f"{x:,.0f}" if x >= 100 else f"{round(x, 1):g}"

    return [
        " / ".join(figure(getattr(counts, field) / unit) for counts in (ours, plain))
        for field, unit in _COLUMNS.values()
    ]


def report(card: str, rows: list[Row]) -> bool:
    """Print a Markdown table, and return whether every budget is met."""
    print(f"\nCounts for an {card} under JAX {jax.__version__}, as jaxmc / plain JAX.\n")
    print("| " + " | ".join(["Work", *_COLUMNS, "Budget"]) + " |\n" + "|---" * 7 + "|")
    met = True
    for row in rows:
        inputs = jax.eval_shape(row.inputs)
        ours, plain = (
            row.part(compile_for(card, function, *inputs, devices=row.devices))
            for function in (row.ours, row.plain)
        )
        overruns = row.overruns(ours, plain)
        verdict = "OVER: " + ", ".join(overruns) if overruns else "met"
        print("| " + " | ".join([row.name, *cells(ours, plain), verdict]) + " |", flush=True)
        met &= not overruns
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the rows whose name holds one of these")
    parser.add_argument("--card", choices=CARDS, help="only this card")
    parser.add_argument("--probe", action="store_true", help="only see if the compiler works")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    try:
        compile_for("A100", jax.random.normal)
    except RuntimeError as error:
        sys.exit(f"XLA's GPU compiler does not work here. `make gpu-report` installs it. {error}")
    if options.probe:
        return
    rows = [row for row in all_rows() if any(name in row.name for name in options.names or [""])]
    if not rows:
        parser.error(f"no row matches; the rows are {[row.name for row in all_rows()]}")
    met = [report(card, rows) for card in ([options.card] if options.card else CARDS)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
