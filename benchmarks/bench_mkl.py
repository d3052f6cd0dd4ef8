"""Bulk draws against Intel MKL's Philox samplers, on a thread for each core, into a ready array.

It needs the package `mkl`, which the `peers` extra leaves out since it is large and for x86 only.
"""

import ctypes
import importlib.metadata
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_double, c_float, c_void_p
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.bench_random import SIZE, prepared
from benchmarks.timing import Case

PHILOX = 16 << 20
ZERO, ONE = c_float(0), c_float(1)
# Ours and its arguments; MKL's, its method and its arguments.
ROWS: list[tuple[str, dict[str, float], str, int, tuple[Any, ...]]] = [
    ("uniform", {}, "vsRngUniform", 0, (ZERO, ONE)),
    ("normal", {}, "vsRngGaussian", 2, (ZERO, ONE)),
    ("exponential", {}, "vsRngExponential", 0, (ZERO, ONE)),
    ("gamma", {"a": 2.5}, "vsRngGamma", 0, (c_float(2.5), ZERO, ONE)),
    ("beta", {"a": 2.0, "b": 5.0}, "vsRngBeta", 0, (c_float(2), c_float(5), ZERO, ONE)),
    ("poisson", {"lam": 100.0}, "viRngPoisson", 0, (c_double(100),)),
    ("binomial", {"n": 100, "p": 0.3}, "viRngBinomial", 0, (100, c_double(0.3))),
]


def by_threads(library: Any, name: str, method: int, arguments: Any) -> Callable[[], Any]:
    threads = os.cpu_count() or 1
    streams = [c_void_p() for _ in range(threads)]
    for seed, stream in enumerate(streams):
        library.vslNewStream(ctypes.byref(stream), PHILOX, seed)
    parts, pool = np.array_split(np.ones(SIZE, np.float32), threads), ThreadPoolExecutor(threads)

    def fill(stream: c_void_p, part: np.ndarray) -> None:
        if getattr(library, name)(
            method, stream, len(part), c_void_p(part.ctypes.data), *arguments
        ):
            raise RuntimeError(f"{name} failed")

    return lambda: list(pool.map(fill, streams, parts))


def cases() -> Iterator[Case]:
    try:
        files = importlib.metadata.files("mkl") or []
    except importlib.metadata.PackageNotFoundError:
        print("MKL is left out. To compare with it, run `pip install mkl`.")
        return
    os.environ.setdefault("MKL_THREADING_LAYER", "SEQUENTIAL")
    library = ctypes.CDLL(str(next(x for x in files if "mkl_rt" in x.name).locate()))
    for name, arguments, their_name, method, their_arguments in ROWS:
        ours = prepared(getattr(mc.random, name), jax.random.key(0), arguments, shape=(SIZE,))
        peer = by_threads(library, their_name, method, their_arguments)
        yield Case(name, SIZE, ours, {"MKL, Philox": peer}, {"MKL, Philox": 1})
