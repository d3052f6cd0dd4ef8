"""Work on four devices. The counts are those of one device, which must not gather the data."""

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.gpu.compiler import mesh_in_use
from benchmarks.gpu.row import Row
from benchmarks.gpu.rows_basic import N, judged, mean_and_sd

DEVICES = 4


def misfit(x: jax.Array, data: jax.Array) -> jax.Array:
    return jnp.mean((data - x) ** 2)


def rows() -> list[Row]:
    def row(name: str, ours: object, plain: object, length: int, **budget: dict) -> Row:
        limits = {"received": 1e6} | budget.pop("limits", {})
        return Row(
            f"{name}, on four",
            ours,
            plain,
            lambda: (jnp.ones(length),),
            limits=limits,
            devices=DEVICES,
            **budget,
        )

    def normals(key: jax.Array, like: jax.Array) -> jax.Array:
        return jax.random.normal(key, like.shape, out_sharding=jax.typeof(like).sharding)

    return [
        row(
            "normal",
            lambda key, x: mc.random.normal(key, x.shape, out_sharding=jax.typeof(x).sharding),
            normals,
            N,
            ratios={"bytes": 1.01},
        ),
        row(
            "expect",
            lambda key, x: judged(mc.expect(key, jnp.exp, mc.Normal(), N, mesh=mesh_in_use(x))),
            lambda key, x: mean_and_sd(jnp.exp(normals(key, x))),
            N,
            ratios={"bytes": 2},
            limits={"waits": 0},
        ),
        row(
            "mean of sharded draws",
            lambda key, x: judged(mc.estimators.mean(x)),
            lambda key, x: mean_and_sd(x),
            N,
            ratios={"bytes": 2},
            limits={"received": 2e6},  # three figures for each of the 2^17 pools of the tail
        ),
    ]
