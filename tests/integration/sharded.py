"""Estimates on several devices against one. It sets the device count, so it needs a process."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxmc as mc
from tests.helpers import interrupted


def estimate(scale, **options):
    law = mc.Normal(0, scale)
    return mc.expect(jax.random.key(0), jnp.exp, law, 10**7 + 1, rtol=2e-3, **options)


def value_and_gradient(**options):
    def value(scale):
        result = estimate(scale, **options)
        return result.value, (result.stderr, result.n)

    return jax.tree.leaves(jax.jit(jax.value_and_grad(value, has_aux=True))(0.5))


def tolerance_and_gradient(mesh, folder):
    value, stderr, n, gradient = value_and_gradient()
    assert 10**5 < n < 10**6
    np.testing.assert_allclose(value_and_gradient(mesh=mesh), [value, stderr, n, gradient], 3e-6)


def resumed_on_one_device(mesh, folder):
    whole = estimate(0.5)
    with interrupted():
        estimate(0.5, mesh=mesh, checkpoint=folder)
    resumed = estimate(0.5, checkpoint=folder)
    np.testing.assert_allclose(
        [resumed.value, resumed.stderr, resumed.n], [whole.value, whole.stderr, whole.n], 3e-6
    )


def a_tally_and_many_weights(mesh, folder):
    key = jax.random.key(0)
    weights = jnp.linspace(-1, 1, 5000).reshape(50, 100)

    def results(**options):
        def loss(weights):
            law = mc.Normal(jnp.zeros(50))
            return mc.expect(key, lambda z: jnp.tanh(z @ weights), law, 9001, **options).value.sum()

        found = mc.tally(key, jnp.exp, mc.Normal(), 10**6 + 1, edges=[0, 1, 3], **options)
        return found.quantile(0.99).value, found.histogram.value, jax.jit(jax.grad(loss))(weights)

    for shared, alone in zip(results(mesh=mesh), results(), strict=True):
        np.testing.assert_allclose(shared, alone, atol=1e-6)


def inside_shard_map(mesh, folder):
    """Each device weighs its own estimate, which depends on a shared parameter."""

    def weighted(parameters, weight):
        def f(u):
            return 2 * u * weight * parameters.prod()

        return (
            weight * mc.expect(jax.random.key(0), f, mc.Uniform(), 2**19, method="antithetic").value
        )

    specs = PartitionSpec(), PartitionSpec("devices")
    inside = jax.shard_map(
        weighted, mesh=Mesh(mesh.devices, mesh.axis_names), in_specs=specs, out_specs=specs[1]
    )
    slope = jax.jit(jax.grad(lambda x: inside(x, jnp.array([1.0, 2.0, 3.0])).sum()))(
        jnp.array([1.0, 2.0])
    )
    np.testing.assert_allclose(slope, [28, 14], 1e-5)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 3)
    globals()[sys.argv[1]](jax.make_mesh((3,), ("devices",)), sys.argv[2])
