"""From a log density to checked draws."""

import functools
import os
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import as_args, as_count, as_key, check_callable
from jaxmc._core.elements import Elements
from jaxmc._core.placement import placed
from jaxmc._core.types import Function
from jaxmc._run.loop import as_mesh, launch
from jaxmc._tracing.compiling import is_traced
from jaxmc._tracing.functions import hoisted
from jaxmc.mcmc._bounds import Bounds, as_bounds
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._identity import identity, outline, without_laws
from jaxmc.mcmc._job import Sampling, Sizes, chain_count, check_draws
from jaxmc.mcmc._positions import position_from
from jaxmc.mcmc._start import as_initial, check_position, check_start
from jaxmc.mcmc.kernels._base import prepared
from jaxmc.mcmc.kernels._foreign import as_kernel
from jaxmc.mcmc.kernels._hmc import HMC

_WARMUP = 1000


@placed
def sample(
    key: Array,
    log_density: Function | None,
    initial: Any,
    *,
    kernel: Any = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int = 2000,
    thin: int = 1,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    keep: Function | None = None,
    store: bool = True,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Chains:
    """Draw from the law whose density is proportional to `exp(log_density(position, *args))`.

    Args:
        key: a JAX random key.
        log_density: the *log* of the density at one position, up to a constant. The density
            itself, given by mistake, is sampled without complaint inside finite `bounds`. It may
            be None if every block of a `Gibbs` kernel is an exact conditional.
        initial: a position (an array or a pytree, such as a network), around which the chains are
            dispersed; or a distribution, or a function of a key, that draws **one**; or an earlier
            result, to go on from where it ended, with its tuning and its `bounds`.
        kernel: how the chains move. The default is `HMC()`.
        chains: how many run together: by default 16 on a CPU, and up to 512 on an accelerator.
        warmup: the steps that tune the kernel and are discarded: 1,000, or 0 when going on.
        draws: how many draws each chain stores.
        thin: the number of steps to each stored draw.
        args: further inputs of `log_density` and of Gibbs conditionals. They are traced, so new
            data does not recompile.
        bounds: `(low, high)` for the whole position, or a dict of such pairs for its entries.
        keep: what to store of a position; by default all of it.
        store: if False, keep only a running mean of `draws * thin` steps, for `Chains.expect()`.
        mesh: devices to spread the chains over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    >>> def log_posterior(p, y):
    ...     return jax.scipy.stats.norm.logpdf(y, p["mu"], p["sd"]).sum()
    >>> y = 5 + 2 * jnp.tile(jnp.array([-1.0, 1.0]), 500)
    >>> start = {"mu": 0.0, "sd": 1.0}
    >>> chains = mc.mcmc.sample(key, log_posterior, start, args=(y,), bounds={"sd": (0, None)})
    >>> print(chains.ok, chains.draws["sd"].shape, f"{chains.draws['sd'].mean():.1f}")
    True (16, 2000) 2.0
    """
    key = as_key(key)
    if log_density is not None:
        check_callable("log_density", log_density)
    if not isinstance(store, bool):
        raise TypeError(f"`store` must be True or False; got {store!r}.")
    kernel = HMC() if kernel is None else as_kernel("kernel", kernel)
    earlier = initial if isinstance(initial, Chains) else None
    if earlier:
        earlier._require_one_run("initial", known=False)
    initial, position = as_initial(earlier._last if earlier else initial)
    name, limits = outline(kernel), as_bounds(bounds, position, kernel._frees(position))
    if earlier:
        limits = _bounds_to_go_on(earlier, name, limits)
    elif initial is position:
        check_position(position, limits)
    count = chain_count(chains, position, earlier._count if earlier else None)
    sizes = Sizes(count, as_count("draws", draws), as_count("thin", thin), store)
    warmup = (0 if earlier else _WARMUP) if warmup is None else as_count("warmup", warmup, least=0)

    args, mesh = as_args(args), as_mesh(mesh)
    moves, target = prepared(kernel, log_density, position, args, limits)
    if keep is not None:
        check_callable("keep", keep)
        keep = hoisted(position_from("keep", "position"), (position,), keep)
    record = position if keep is None else jax.eval_shape(lambda x: keep(x), position)
    check_draws(sizes, record, mesh)
    job = Sampling(key, moves, target, initial, keep, warmup or None, sizes, name, None, False)
    if not is_traced(job):
        job = job.begun()
        check_start(job.origin, initial)
    known = functools.partial(identity, job, checkpoint, key, initial, kernel, args)
    return launch(job, known, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _bounds_to_go_on(earlier: Chains, kernel: str, bounds: Bounds) -> Bounds:
    """The earlier run's state is in its kernel's coordinates, so neither may change in kind."""
    if kernel != without_laws(earlier._kernel):
        raise ValueError(
            f"`kernel` must be that of the run that goes on, {earlier._kernel}; got {kernel}. "
            "Pass it again, or start afresh from one of the draws."
        )
    if bounds and Elements.of(bounds).structure != Elements.of(earlier._bounds).structure:
        raise ValueError("`bounds` must be those of the run that goes on. Leave them out.")
    return bounds or earlier._bounds
