"""Estimates on several devices against one. It sets the device count, so it needs a process."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import jaxmc as mc
from jaxmc._core import checkpoint
from jaxmc.integration._stream import Averaging


def estimate(scale, **options):
    law = mc.Normal(0, scale)
    return mc.expect(jax.random.key(0), jnp.exp, law, 10**7 + 1, rtol=2e-3, **options)


def value_and_gradient(**options):
    def value(scale):
        result = estimate(scale, **options)
        return result.value, (result.stderr, result.n)

    return jax.tree.leaves(jax.jit(jax.value_and_grad(value, has_aux=True))(0.5))


def interrupt(job, state):
    raise KeyboardInterrupt


def main(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    mesh = jax.make_mesh((3,), ("devices",))
    value, stderr, n, gradient = value_and_gradient()
    assert 10**5 < n < 10**6
    np.testing.assert_allclose(value_and_gradient(mesh=mesh), [value, stderr, n, gradient], 3e-6)

    # Begun on three devices, and finished on one.
    checkpoint.Checkpoint.is_due, Averaging.describe = True, interrupt
    try:
        estimate(0.5, mesh=mesh, checkpoint=folder, progress=True)
    except KeyboardInterrupt:
        resumed = estimate(0.5, checkpoint=folder)
    np.testing.assert_allclose([resumed.value, resumed.stderr, resumed.n], [value, stderr, n], 3e-6)

    def own(scales):
        return jax.grad(lambda scale: estimate(scale).value)(scales[0])[None]

    split = PartitionSpec("devices")
    inside = jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split)
    scales = jax.device_put(jnp.full(3, 0.5), jax.NamedSharding(mesh, split))
    np.testing.assert_allclose(jax.jit(inside)(scales), gradient, 3e-6)


if __name__ == "__main__":
    main(sys.argv[1])
