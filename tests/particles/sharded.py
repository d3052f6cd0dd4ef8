"""Particles on three devices against one. It sets the device count, so it needs a process."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmc as mc
from tests.helpers import assert_estimates, interrupted


def evidence(loc=3.0, **options):
    result = mc.smc(
        jax.random.key(0), lambda x: -((x - loc) ** 2) / 2, mc.Normal(0, 10), 2048, **options
    )
    return result.log_normalizer, result.log_normalizer_stderr, result.samples.mean()


def chance(threshold=3.0, **options):
    estimate = mc.rare_event(
        jax.random.key(0), lambda x: x, mc.Normal(), threshold, 2**18, rtol=0.03, **options
    )
    return estimate.value, estimate.stderr


def resumed(run, mesh, folder):
    """A run is stopped on the mesh, and then goes on without it."""
    whole = run()
    np.testing.assert_allclose(run(mesh=mesh), whole, 1e-5)
    with interrupted():
        run(mesh=mesh, checkpoint=folder)
    with pytest.raises(ValueError, match="belongs to another run"):
        run(2.0, checkpoint=folder)
    np.testing.assert_allclose(run(checkpoint=folder), whole, 1e-5)


def smc(mesh, folder):
    resumed(evidence, mesh, folder)


def rare_event(mesh, folder):
    resumed(chance, mesh, folder)


def inside_shard_map(mesh, folder):
    def each(loc):
        law, key = mc.Normal(loc[0]), jax.random.key(0)
        mean = mc.smc(key, law.log_prob, mc.Normal(0, 5), 2048).expect()
        found = mean, mc.rare_event(key, lambda x: x, law, 3.0, 2048)
        return jax.tree.map(lambda x: x[None], found)

    mesh, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec("devices")
    locs = jnp.array([0.0, 1.0, 2.0])
    means, chances = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split))(locs)
    assert_estimates(means, locs)
    assert_estimates(chances, mc.Normal(locs).sf(3.0))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 3)
    globals()[sys.argv[1]](jax.make_mesh((3,), ("devices",)), sys.argv[2])
