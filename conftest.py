"""Shared by the tests and the docstring examples."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc, key=jax.random.key(0))


@pytest.fixture
def key():
    return jax.random.key(0)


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
