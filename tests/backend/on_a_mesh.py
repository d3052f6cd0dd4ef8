"""python -m tests.backend.on_a_mesh NAME ...: explicit sharding on four devices, against one."""

import contextlib
import sys
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

import jaxmc as mc
from benchmarks.gpu.counting import Module
from tests.programs import PROGRAMS, SHORT

DEVICES, ROWS = 4, 2**16  # more than the largest terms that an estimate keeps
WALK = {"kernel": mc.mcmc.RandomWalk(), **SHORT}


def misfit(x, data):
    return -jnp.mean((data - x) ** 2)


def summary(estimate):
    return estimate.value, estimate.stderr, estimate.ok


# Each takes a key, and an array of `ROWS` numbers in (0.1, 0.9) that the devices share.
PARALLEL = {
    "gamma of shapes": lambda key, u: mc.random.gamma(key, u),
    "binomial of chances": lambda key, u: mc.random.binomial(key, 100, u),
    "categorical of rows": lambda key, u: mc.random.categorical(key, u[:, None] * np.arange(3)),
    "box_muller of data": lambda key, u: mc.random.box_muller(u, u),
    "a law of data": lambda key, u: [(law := mc.Gamma(2.0)).log_prob(u), law.icdf(u)],
    "a table of data": lambda key, u: mc.from_grid(np.arange(9.0), np.ones(9)).icdf(u),
    "a batch of laws": lambda key, u: [(law := mc.Poisson(20 * u)).sample(key, (2,)), law.mean],
    "a batch of tables": lambda key, u: mc.Categorical(u[:, None] + np.arange(3)).sample(key),
    "a batch of mixtures": lambda key, u: mc.Mixture([1, 2], [mc.Normal(u), mc.Laplace(u)]).cdf(u),
    "divergences": lambda key, u: mc.kl_divergence(mc.Normal(u), mc.Normal()),
    "mean": lambda key, u: summary(mc.estimators.mean(u)),
    "importance": lambda key, u: summary(mc.estimators.importance(u, u, self_normalized=True)),
    "control_variates": lambda key, u: summary(mc.estimators.control_variates(u**2, u, 0.5)),
    "pairs": lambda key, u: summary(mc.estimators.antithetic(u**2, (1 - u) ** 2)),
    "ratio": lambda key, u: summary(mc.estimators.ratio(u**2, u)),
    "rao_blackwell": lambda key, u: summary(mc.estimators.rao_blackwell(jnp.exp, u)),
    "expect with args": lambda key, u: summary(mc.expect(key, misfit, mc.Normal(), 256, args=(u,))),
    "expect with a closure": lambda key, u: summary(
        mc.expect(key, lambda x: misfit(x, u), mc.Normal(), 256)
    ),
    "a gradient in data": jax.grad(
        lambda key, u: mc.expect(key, misfit, mc.Normal(), 256, args=(u,)).value, 1
    ),
    "chains with args": lambda key, u: mc.mcmc.sample(key, misfit, 0.0, args=(u,), **WALK).draws,
    "chains with a closure": lambda key, u: (
        mc.mcmc.sample(key, lambda x: misfit(x, u), 0.0, **WALK).draws
    ),
    "rejection with args": lambda key, u: (
        mc.rejection_sample(key, misfit, mc.Cauchy(), 8, log_bound=2.0, args=(u,)).samples
    ),
    "energies": lambda key, u: mc.lattice.Ising(3).energy(
        jnp.sign(u[:, None] - np.arange(3) / 2.1)
    ),
}
# These sort, search or permute all their input, so the devices must exchange it.
GLOBAL = {
    "resample of weights": lambda key, u: mc.resample(key, u, ROWS),
    "choice": lambda key, u: mc.random.choice(key, u, (8,), p=u),
    "classes": lambda key, u: mc.random.categorical(key, u, shape=(8,)),
    "quantile": lambda key, u: summary(mc.estimators.quantile(u, 0.3)),
    "bootstrap": lambda key, u: summary(mc.estimators.bootstrap(key, jnp.mean, u, resamples=16)),
    "rhat": lambda key, u: mc.mcmc.rhat(u.reshape(DEVICES, -1)),
    "from_grid of data": lambda key, u: mc.from_grid(
        np.arange(16.0), u.reshape(16, -1).mean(1)
    ).sample(key, 8),
    "classic": lambda key, u: [
        mc.classic.serial_correlation(u),
        mc.classic.normal_icdf(u),
        mc.classic.table_shuffle(u),
    ],
}
# Hot replicas roam 60 times as far as the cold chain, and swaps bring their rounding down to it.
IN_FLOAT64 = {"Tempering"}
# The XLA of JAX 0.10 gathers the input of any FFT.
GATHERED_BY_XLA = {"diagnostics", "Chains.expect"} if jax.__version_info__ < (0, 11) else set()


def assert_alike(found, expected):
    """To rounding, which may turn a rare accept test or lookup the other way."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.mean(~np.isclose(a, b, rtol=1e-3, atol=1e-5, equal_nan=True)) <= 1e-3, (a, b)


def run_counted(function, *inputs):
    """The result, and the bytes that a device receives in its largest exchange."""
    program = jax.jit(function).lower(*inputs).compile()
    return program(*inputs), Module(program.as_text()).largest_exchange()


def check_data(name, mesh):
    """Eagerly and under `jit`, with the mesh set and without."""
    function, key = (PARALLEL | GLOBAL)[name], jax.random.key(0)
    u = np.random.default_rng(0).uniform(0.1, 0.9, ROWS).astype(np.float32)
    expected = function(key, jnp.asarray(u))
    split = jax.device_put(u, NamedSharding(mesh, jax.P("devices")))
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            # JAX itself refuses an eager `grad` of explicitly sharded data with no mesh set.
            if name != "a gradient in data" or context is not contextlib.nullcontext:
                assert_alike(function(key, split), expected)
            found, received = run_counted(function, key, split)
        assert_alike(found, expected)
        assert name in GLOBAL or received < u.nbytes / 2, f"it gathers {received} bytes"
        for x in jax.tree.leaves(found):
            assert ROWS not in x.shape or not x.sharding.is_fully_replicated


def check_keys(name, mesh):
    """Under `vmap`, each device makes the runs of its own keys."""
    function = jax.vmap(lambda key, x: jax.tree.leaves(PROGRAMS[name](key, x)))
    inputs = jax.random.split(jax.random.key(0), DEVICES), np.linspace(0.4, 0.6, DEVICES, dtype="f")
    split = jax.device_put(inputs, NamedSharding(mesh, jax.P("devices")))
    with jax.enable_x64(name in IN_FLOAT64):
        found, received = run_counted(function, *split)
        assert_alike(found, jax.jit(function)(*inputs))
    if name not in GATHERED_BY_XLA:
        assert received <= 4 * DEVICES, f"it gathers {received} bytes"  # a loop's test is shared


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    warnings.simplefilter("ignore", mc.ReliabilityWarning)  # the runs are short
    failed = []
    for name in sys.argv[1:]:
        check = check_keys if name in PROGRAMS else check_data
        try:
            check(name, jax.make_mesh((DEVICES,), ("devices",)))
        except Exception:  # so that one failure does not hide the others
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These failed: {failed}")
