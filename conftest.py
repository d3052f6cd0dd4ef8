"""Shared by the tests and the docstring examples."""

import contextlib
import gc
import os
import signal
from importlib.metadata import version

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from jaxmc._backend.hardware import compiling_for, hardware


def pytest_addoption(parser):
    parser.addoption("--xla-defaults", action="store_true", help="compile as users do")
    parser.addoption("--branches", choices=["cpu", "gpu", "tpu"], help="take that platform's code")


def pytest_configure(config):
    """Compiling is most of the tests' cost, so it is done once, and by default cheaply.

    Both settings reach the processes that tests start.
    """
    cache = {
        "jax_compilation_cache_dir": str(config.rootpath / ".jax_cache"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in cache.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
    compiling_for.set_global(config.option.branches)
    if not config.option.xla_defaults:
        flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
        if version("jaxlib").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """Refuse a test function of which CI would run no case."""
    collected = yield
    cases = collected if isinstance(collected, list) else []
    if cases and all(case.get_closest_marker("exhaustive") for case in cases):
        pytest.fail(
            f"Every case of `{name}` is marked `exhaustive`, so CI would never run it. Leave a "
            "case unmarked, or mark the function `slow` instead.",
            pytrace=False,
        )
    return collected


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc, key=jax.random.key(0))


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c():
    """Some tests press Ctrl-C, which a shell makes its background jobs ignore."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def _children_on_cpu():
    """The processes that tests start make their meshes of CPU devices, even beside a GPU."""
    os.environ["JAX_PLATFORMS"] = "cpu"


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def tuned():
    """`tuned(chunk_draws=16)` changes that trait of the hardware until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda **traits: stack.enter_context(compiling_for(hardware()._replace(**traits)))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test once in each precision, and gives the default float type."""
    with jax.enable_x64(request.param == "float64"):
        yield jnp.dtype(request.param)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program maps memory, and the system caps the mappings of a process."""
    yield
    jax.clear_caches()
