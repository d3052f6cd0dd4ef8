"""The choice of platform, and the memory of its devices."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding

import jaxmc as mc
from jaxmc._backend.hardware import compiling_for, platform
from jaxmc._backend.memory import check_memory
from jaxmc._backend.sharding import auto_sharded
from jaxmc._tracing.programs.compiling import compiled


@pytest.fixture
def cpu(monkeypatch):
    """The CPU, on a machine whose default backend seems to be a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compiling_for(None):
        yield jax.devices("cpu")[0]
    jax.clear_caches()


@compiled
def is_traced_for_cpu(x):
    return jnp.asarray(platform() == "cpu")


def test_inputs_mesh_and_default_device_come_before_the_backend(cpu):
    mesh, x = jax.make_mesh((1,), ("devices",), devices=[cpu]), np.ones(2)
    assert not is_traced_for_cpu(x)
    assert not is_traced_for_cpu(jnp.ones(2))  # which is free to move
    assert is_traced_for_cpu(jax.device_put(x, cpu))
    assert jax.jit(is_traced_for_cpu)(jax.device_put(x, NamedSharding(mesh, jax.P())))
    assert auto_sharded(lambda mesh: platform())(mesh=mesh) == "cpu"
    for context in (
        lambda: jax.set_mesh(mesh),
        lambda: jax.default_device(cpu),
        lambda: jax.default_device("cpu"),
    ):
        with context():
            assert is_traced_for_cpu(x)
    assert not is_traced_for_cpu(x)


def test_a_driver_follows_its_key(cpu, key):
    def chains(key):
        run = jax.make_jaxpr(
            lambda: mc.mcmc.sample(key, jnp.cos, 0.0, kernel=mc.mcmc.RandomWalk()).draws
        )
        return run().out_avals[0].shape[0]

    assert chains(jax.device_put(key, cpu)) < chains(key)


def refusing():
    raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: GetAllocatorStats is not supported")


@pytest.mark.parametrize(
    "stats",
    [{}, {"memory_stats": lambda: None}, {"memory_stats": dict}, {"memory_stats": refusing}],
)
def test_a_device_with_no_memory_stats(stats, key, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda **_: [types.SimpleNamespace(**stats)])

    def draws(key):
        return mc.mcmc.sample(key, jnp.cos, 0.0, kernel=mc.mcmc.RandomWalk(), chains=2**13).draws

    with compiling_for("gpu"):
        assert jax.eval_shape(draws, key).shape == (2**13, 2000)
    with compiling_for("cpu"), pytest.raises(ValueError, match="GB of memory"):
        check_memory("It", 2**50, "")


def test_an_accelerator_has_its_own_memory(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**9})
    monkeypatch.setattr(jax, "local_devices", lambda **_: [device])
    with compiling_for("gpu"), pytest.raises(ValueError, match=r"there is 1\.0 GB"):
        check_memory("It", 10**9, "")
