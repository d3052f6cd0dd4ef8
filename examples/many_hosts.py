"""One estimate and one set of chains, shared by several processes.

On one machine, start two:

    python examples/many_hosts.py --coordinator 127.0.0.1:7700 --processes 2 --rank 0 &
    python examples/many_hosts.py --coordinator 127.0.0.1:7700 --processes 2 --rank 1

Under Slurm (`srun python examples/many_hosts.py`) or on a TPU pod, give no arguments: JAX finds
the other processes itself. With `--checkpoint FOLDER`, on a file system that all hosts share, the
same commands resume a run that was stopped.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmc as mc

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--coordinator", help="the address and port of rank 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--rank", type=int)
parser.add_argument("--checkpoint", type=Path)
parser.add_argument("-n", type=float, default=1e8, help="draws for the estimate")
options = parser.parse_args()

# CPU processes hang in JAX 0.12.1 when they load a program from its persistent cache.
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.rank,
    coordinator_bind_address=options.coordinator,
)
mesh = jax.make_mesh((jax.device_count(),), ("devices",))
folder, key = options.checkpoint, jax.random.key(0)  # every process makes the same calls


def payoff(z):
    return jnp.exp(-0.05) * jnp.maximum(100 * jnp.exp(0.03 + 0.2 * z) - 100, 0)


def log_density(x):
    return -(x**4)


price = mc.expect(
    key, payoff, mc.Normal(), options.n, mesh=mesh, checkpoint=folder and folder / "price"
)
chains = mc.mcmc.sample(key, log_density, 0.0, mesh=mesh, checkpoint=folder and folder / "chains")
moment = chains.expect(jnp.square)

if jax.process_index() == 0:
    print(f"{jax.process_count()} processes, {jax.device_count()} devices")
    print(f"call option: {price}; exact 10.450584")
    print(f"E x² under exp(-x⁴): {moment}; exact 0.337989")
jax.distributed.shutdown()
