"""python -m tests.random.on_devices NAME ...: check samplers on four CPU devices."""

import functools
import inspect
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxmc as mc
from jaxmc._backend import lookups
from jaxmc._backend.sharding import auto_sharded
from tests.random.common import CALLS

SHAPE = (6, 1024)


def assert_no_traffic(function, *args):
    program = jax.jit(function).lower(*args).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program.as_text())
    return program(*args)


def check_out_sharding(name, mesh):
    """The same draws as on one device, even from a key whose own bits depend on the layout."""
    draw = functools.partial(getattr(mc.random, name), **CALLS[name], shape=SHAPE)
    key = jax.random.key(0, impl="rbg")
    sharding = NamedSharding(mesh, jax.P("x", "y"))
    x = assert_no_traffic(functools.partial(draw, out_sharding=sharding), key)
    assert x.sharding.is_equivalent_to(sharding, x.ndim)
    np.testing.assert_allclose(x, draw(key), rtol=1e-5, atol=1e-6)


def check_shard_map(mesh):
    """Each device draws from its own key, and exchanges nothing."""
    keys = jax.random.split(jax.random.key(0), 2)
    spec = jax.P("x")

    def counts(keys):
        return mc.random.poisson(keys[0], 50.0, (4,))

    placed = jax.device_put(keys, NamedSharding(mesh, spec))
    x = assert_no_traffic(jax.shard_map(counts, mesh=mesh, in_specs=spec, out_specs=spec), placed)
    assert abs(np.asarray(x) - 50).max() < 35
    assert len(set(x.tolist())) > 4


def path(key):
    first, second = mc.random.split(key)
    return mc.random.normal(first, (6,)) * mc.random.uniform(second)


def check_current_mesh(mesh):
    """Sharded parameters give draws sharded alike, with their gradients."""
    key = jax.random.key(0)
    scale = np.float32([1, 2, 3, 4])
    expected = mc.random.rayleigh(key, scale, (3, 4))
    with jax.set_mesh(mesh):
        placed = jax.device_put(scale, jax.P("x"))
        x = assert_no_traffic(lambda scale: mc.random.rayleigh(key, scale, (3, 4)), placed)
        assert x.sharding.spec == jax.P(None, "x")
        slope = jax.jit(jax.grad(lambda scale: mc.random.rayleigh(key, scale, (3, 4)).sum()))(
            placed
        )
        keys = jax.random.split(key, 4)
        paths = assert_no_traffic(jax.vmap(path), jax.device_put(keys, jax.P("x")))
        z = mc.random.normal(key, (4, 2), out_sharding=jax.P(("x", "y")))
    np.testing.assert_allclose(paths, jax.vmap(path)(jax.random.split(key, 4)), rtol=1e-5)
    np.testing.assert_allclose(x, expected, rtol=1e-6)
    np.testing.assert_allclose(slope, np.sum(np.asarray(expected), 0) / scale, rtol=1e-6)
    np.testing.assert_allclose(z, mc.random.normal(key, (4, 2)), rtol=1e-6)


def check_lookups(mesh):
    """Devices that share the rows of a table read and sort their own."""
    table = np.random.default_rng(0).random((4, 1, 5), np.float32)
    index = np.arange(24).reshape(2, 4, 3) % 5

    @auto_sharded
    def look_up(table):
        return lookups.take(table, jnp.asarray(index)), lookups.top_k(table, 2)

    found = assert_no_traffic(look_up, jax.device_put(table, NamedSharding(mesh, jax.P("x"))))
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(look_up)(table))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    explicit, auto = (
        jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2)
        for kind in (AxisType.Explicit, AxisType.Auto)
    )
    for index, name in enumerate(sys.argv[1:]):
        if "out_sharding" in inspect.signature(getattr(mc.random, name)).parameters:
            check_out_sharding(name, auto if index % 2 else explicit)
    check_shard_map(explicit)
    check_current_mesh(explicit)
    check_lookups(explicit)
