"""What it costs to run long, to run in two processes, and to import the library."""

import functools
import os
import re
import socket
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.timing import seconds, verdict


def payoff(z):
    return jnp.maximum(100 * jnp.exp(0.03 + 0.2 * z) - 100, 0)


def log_density(x):
    return -jnp.sum(x**2) / 2


def first(x):
    return x[0]


def estimate(n=2**28, **options):
    return mc.expect(jax.random.key(0), payoff, mc.Normal(), n, **options)


def walk(chains=1024, draws=1000, thin=10, **options):
    sizes = {"chains": chains, "draws": draws, "thin": thin, "warmup": 0}
    key, kernel = jax.random.key(0), mc.mcmc.RandomWalk(0.75)
    return mc.mcmc.sample(
        key, log_density, jnp.zeros(10), kernel=kernel, keep=first, **sizes, **options
    )


def best_seconds(work, rounds=3):
    seconds(work)
    return min(seconds(work) for _ in range(rounds))


def child(*arguments):
    command = [sys.executable, "-m", "benchmarks.bench_scale", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def figures(process):
    lines = [x for x in process.communicate()[0].splitlines() if x and "Gloo" not in x]
    return list(map(float, lines[-1].split()))


def two_processes():
    """Each pinned to one core."""
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        return
    for name in ("estimate", "walk"):
        times = []
        for size in (1, 2):
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                address = f"127.0.0.1:{probe.getsockname()[1]}"
            team = [child("pinned", name, address, size, rank) for rank in range(size)]
            times.append(max(figures(process)[0] for process in team))
        print(f"{name}: one process {times[0]:.2f} s, two {times[1]:.2f} s", end="")
        print(verdict(times[0] / times[1], 1.7))


def pinned(name, address, size, rank):
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[int(rank)]})
    mesh = None
    if int(size) > 1:
        jax.distributed.initialize(address, int(size), int(rank), coordinator_bind_address=address)
        mesh = jax.make_mesh((int(size),), ("devices",))
    print(best_seconds(functools.partial(globals()[name], mesh=mesh)))


def progress_and_checkpoints():
    """Against the same eager call without them, in runs long enough to save on the way."""
    for work in (functools.partial(estimate, 2**31), functools.partial(walk, thin=150)):

        def watched(work=work):
            with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
                return work(progress=True, checkpoint=folder)

        rounds = [(seconds(work), seconds(watched)) for _ in range(4)]
        plain, saved = map(min, zip(*rounds, strict=True))
        print(f"{work.func.__name__}: {plain:.2f} s, and with a bar and checkpoints", end=" ")
        print(f"{saved:.2f} s: {saved / plain - 1:+.1%} (target under 5%)")


def ten_times_the_work():
    for name, size, usual in (
        ("estimate", "n", 2**26),
        ("walk", "chains", 512),
        ("walk", "draws", 1000),
    ):
        (short, low), (long, high) = (
            figures(child("sized", name, size, usual * k)) for k in (1, 10)
        )
        print(f"{name}, {size} from {usual} to {10 * usual}: time × {long / short:.1f},", end=" ")
        print(f"peak memory {low:.0f} to {high:.0f} MB")


def sized(name, size, count):
    time = best_seconds(functools.partial(globals()[name], **{size: int(count)}), rounds=2)
    print(time, peak_megabytes())


def peak_megabytes():
    """From Linux, or NaN. `getrusage` would report the peak of the parent process."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def import_time():
    script = (
        "import jax, time; t = time.perf_counter(); import jaxmc; print(time.perf_counter() - t)"
    )
    best = min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5))
    print(f"import jaxmc, after import jax: {best:.2f} s (target under 0.3 s)")


def cases():
    return [import_time, two_processes, progress_and_checkpoints, ten_times_the_work]


if __name__ == "__main__":
    {"pinned": pinned, "sized": sized}[sys.argv[1]](*sys.argv[2:])
