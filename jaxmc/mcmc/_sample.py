"""From a log density to checked draws."""

import functools
import os
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_args, as_count, as_key, check_callable
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Function
from jaxmc._run.checkpoint import saved_setting
from jaxmc._run.devices import as_mesh
from jaxmc._run.launch import launch
from jaxmc._tracing.compiling import is_traced
from jaxmc._tracing.functions import closure_converted
from jaxmc.mcmc._bounds import Bounds, as_bounds, is_anchored, unanchored
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._identity import identity, outline, without_laws
from jaxmc.mcmc._job import Sampling, Sizes, chain_count, check_draws
from jaxmc.mcmc._positions import named_entries, position_from
from jaxmc.mcmc._start import as_initial, as_starts, check_position, check_start, last_position
from jaxmc.mcmc._structures import Correlation
from jaxmc.mcmc.kernels._base import prepared
from jaxmc.mcmc.kernels._foreign import as_kernel
from jaxmc.mcmc.kernels._hmc import HMC

_WARMUP = 1000


class Derived(Pytree):
    """A `keep` of the library's own, some of whose values may be constant by design."""

    keep: Function
    _static = ("keep",)

    def __call__(self, position: Any) -> Any:
        return self.keep(position)


@auto_sharded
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
    per_chain: bool = False,
    ess: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Chains:
    """Draw from the law whose density is proportional to `exp(log_density(position, *args))`.

    Many chains run together. They tune the kernel during warm-up, and their draws are then checked
    by the methods of Vehtari et al., "Rank-normalization, folding, and localization" (2021).

    Args:
        key: a JAX random key.
        log_density: the *log* of the density at one position, up to a constant. The density
            itself, given by mistake, is sampled without complaint inside finite `bounds`. It may
            be None if every block of a `Gibbs` kernel is an exact conditional.
        initial: a position (an array or a pytree, such as a network), around which the chains are
            dispersed; or a distribution, or a function of a key, that draws **one**; or an earlier
            result, to continue from where it ended, with its tuning and its `bounds`.
        kernel: how the chains move. The default is `HMC()`.
        chains: how many run together: by default 16 on a CPU, and up to 512 on an accelerator.
        warmup: the steps that tune the kernel and are discarded: 1,000, or 0 in a continued run.
        draws: how many draws each chain stores.
        thin: the number of steps to each stored draw.
        args: further inputs of `log_density` and of Gibbs conditionals. They are traced, so new
            data does not recompile.
        bounds: `(low, high)`, "simplex", "ordered", "covariance", "correlation" or "angle", for
            the whole position; or a dict that gives one of these for each bounded entry.
        keep: what to store of a position; by default all of it.
        store: if False, keep only a running mean of `draws * thin` steps, for `Chains.expect()`.
        per_chain: if True, the leading axis of `initial` holds each chain's own start, which is
            used as it is. Its length is then the number of chains.
        ess: stop once every stored scalar has this many effective draws, in its bulk and in its
            tails, and the result is ok. `draws` is then the most that are made. The call must be
            eager, since the shape of its result depends on the draws.
        mesh: devices to spread the chains over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        The `Chains`: the draws, their diagnostics, and whether they can be trusted.

    >>> def log_posterior(p, y):
    ...     return jax.scipy.stats.norm.logpdf(y, p["mu"], p["sd"]).sum()
    >>> y = 5 + 2 * jnp.tile(jnp.array([-1.0, 1.0]), 500)
    >>> start, bounds = {"mu": 0.0, "sd": 1.0}, {"sd": (0, None)}
    >>> chains = mc.mcmc.sample(key, log_posterior, start, args=(y,), bounds=bounds)
    >>> print(chains.ok, chains.draws["sd"].shape, f"{chains.draws['sd'].mean():.1f}")
    True (16, 2000) 2.0
    """
    key = as_key(key)
    if log_density is not None:
        check_callable("log_density", log_density)
    for option, flag in {"store": store, "per_chain": per_chain}.items():
        if not isinstance(flag, bool):
            raise TypeError(f"`{option}` must be True or False; got {flag!r}.")
    kernel = HMC() if kernel is None else as_kernel("kernel", kernel)
    name, earlier = outline(kernel), initial if isinstance(initial, Chains) else None
    running: int | None
    if earlier:
        earlier._require_one_run("initial", known=False)
        initial, running = earlier._last, earlier._count
        position = last_position(initial, earlier._bounds)
    else:
        initial, position = as_starts(initial) if per_chain else as_initial(initial)
        running = len(jax.tree.leaves(initial)[0]) if per_chain else None
    limits = as_bounds(bounds, position, kernel._frees(position))
    if earlier:
        limits = _bounds_to_go_on(earlier, name, limits)
    elif per_chain or initial is position:
        check_position(initial.positions if per_chain else position, limits)
    if is_anchored(limits) and _was_begun_unanchored(checkpoint):
        limits = unanchored(limits)
    count = chain_count(chains, position, running)
    sizes = Sizes(count, as_count("draws", draws), as_count("thin", thin), store)
    warmup = (0 if earlier else _WARMUP) if warmup is None else as_count("warmup", warmup, least=0)

    args, mesh, derived = as_args(args), as_mesh(mesh), isinstance(keep, Derived)
    moves, target = prepared(kernel, log_density, position, args, limits)
    if keep is not None:
        check_callable("keep", keep)
        keep = closure_converted(position_from("keep", "position"), (position,), keep)
    record = position if keep is None else jax.eval_shape(lambda x: keep(x), position)
    check_draws(sizes, record, mesh)
    fixed = tuple(
        derived or (keep is None and isinstance(limits.get(entry), Correlation))
        for entry in named_entries(record)
    )
    options = warmup or None, sizes, name, _as_ess(ess, store), fixed
    job = Sampling(key, moves, target, initial, keep, *options, None, False, False)
    is_eager = not is_traced(job)
    job = job.begun()
    if is_eager:
        check_start(job.origin, initial)
    if ess is not None and is_traced(job):
        raise ValueError(
            "`ess` needs an eager call, since it decides the shape of the draws. Call it outside "
            "`jit`, `vmap` and `grad`, or ask for a fixed number of `draws`."
        )
    known = functools.partial(identity, job, checkpoint, key, initial, kernel, args)
    return launch(job, known, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _as_ess(ess: Any, store: bool) -> int | None:
    if ess is None:
        return None
    if not store:
        raise ValueError(
            "`ess` is measured on the stored draws, so it cannot be combined with `store=False`. "
            "Leave out one of the two. To store less, pass `keep` or `thin`."
        )
    return as_count("ess", ess)


def _was_begun_unanchored(checkpoint: Any) -> bool:
    return bool(saved_setting(checkpoint, "kernel")) and not saved_setting(checkpoint, "anchored")


def _bounds_to_go_on(earlier: Chains, kernel: str, bounds: Bounds) -> Bounds:
    """The earlier run's state is in its kernel's coordinates, so neither may change in kind."""
    if kernel != without_laws(earlier._kernel):
        raise ValueError(
            f"`initial` is an earlier result, which was made with the kernel {earlier._kernel}, "
            f"but `kernel` is now {kernel}. A run can only be continued with the same kind of "
            "kernel. Pass that kernel again, or start a new run from one of the earlier draws."
        )
    bounds = bounds if is_anchored(earlier._bounds) else unanchored(bounds)
    if bounds and Elements.of(bounds).structure != Elements.of(earlier._bounds).structure:
        raise ValueError(
            "`initial` is an earlier result, which was made with other `bounds` than these. A "
            "continued run keeps its bounds, so leave `bounds` out. To change them, start a new "
            "run from one of the earlier draws."
        )
    return bounds or earlier._bounds
