"""Time jaxmc and its peers in turn, so that noise falls on all alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

Work = Callable[[], Any]
TABLE_HEAD = "| Work | jaxmc, ns | Peer | Peer, ns | Speed-up |\n|---|---|---|---|---|\n"


@dataclass
class Case:
    """One job done by jaxmc and by each peer. `targets` are the speed-ups that we aim for."""

    name: str
    items: int
    ours: Work
    peers: dict[str, Work]
    targets: dict[str, float] = field(default_factory=dict)


def seconds(work: Work) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def measure(case: Case, *, rounds: int = 9, patience: float = 1.0) -> dict[str, float]:
    """Return the best time of each contender. Print it, with the compile time (first less best).

    A contender that has used `patience` seconds, and run twice, sits out the other rounds.
    """
    contenders = {"jaxmc": case.ours, **case.peers}
    first = {name: seconds(work) for name, work in contenders.items()}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            if sum(times[name]) < patience or len(times[name]) < 2:
                times[name].append(seconds(work))
    print(case.name)
    for name in contenders:
        best = min(times[name])
        line = f"  {name:26}{best / case.items * 1e9:12.2f} ns"
        line += f"  compile {max(first[name] - best, 0):5.2f} s"
        if name != "jaxmc":
            line += "  " + verdict(best / min(times["jaxmc"]), case.targets.get(name))
        print(line, flush=True)
    return {name: min(times[name]) for name in contenders}


def table_rows(case: Case, best: dict[str, float]) -> str:
    """A row of Markdown for each peer, under `TABLE_HEAD`."""
    each = {name: time / case.items * 1e9 for name, time in best.items()}
    ours = each.pop("jaxmc")
    cells = [f"{name} | {time:.4g} | {time / ours:.2f}" for name, time in each.items()] or ["| |"]
    return "".join(f"| {case.name} | {ours:.4g} | {peer} |\n" for peer in cells)


def verdict(ratio: float, target: float | None) -> str:
    if target is None:
        return f"{ratio:6.2f}x"
    return f"{ratio:6.2f}x  (target {target:g}x{'' if ratio >= target else ', MISSED'})"
