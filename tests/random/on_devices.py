"""python -m tests.random.on_devices NAME ...: check samplers on four CPU devices."""

import functools
import inspect
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxmc as mc
from tests.random.common import CALLS

SHAPE = (6, 1024)


def assert_no_traffic(function, *args):
    program = jax.jit(function).lower(*args).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program.as_text())
    return program(*args)


def check_out_sharding(name, mesh):
    """The same draws as on one device, even from a key whose own bits depend on the layout."""
    draw = functools.partial(getattr(mc.random, name), **CALLS[name], shape=SHAPE)
    key, sharding = jax.random.key(0, impl="rbg"), NamedSharding(mesh, jax.P("x", "y"))
    x = assert_no_traffic(functools.partial(draw, out_sharding=sharding), key)
    assert x.sharding.is_equivalent_to(sharding, x.ndim)
    np.testing.assert_allclose(x, draw(key), rtol=1e-5, atol=1e-6)


def check_shard_map(mesh):
    """Every loop's types hold, whether the key or the parameters vary over the devices."""
    keys, spec = jax.random.split(jax.random.key(0), 2), jax.P("x")
    for name in sys.argv[1:]:
        sampler = getattr(mc.random, name)

        def draw(keys, arguments, sampler=sampler):
            own = CALLS[sampler.__name__] | {k: value[0] for k, value in arguments.items()}
            return (
                sampler(keys[0], **CALLS[sampler.__name__], shape=(2**16,)),
                sampler(jax.random.key(0), **own, shape=(4,)),
            )

        arguments = {k: np.stack([x, x]) for k, x in CALLS[name].items() if k != "d"}
        mapped = jax.shard_map(draw, mesh=mesh, in_specs=spec, out_specs=spec)
        placed = jax.device_put((keys, arguments), NamedSharding(mesh, spec))
        assert len(jax.eval_shape(mapped, *placed)[0]) == 2**17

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
    key, scale = jax.random.key(0), np.float32([1, 2, 3, 4])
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
