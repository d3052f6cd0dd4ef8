"""From a log density to checked draws: the call `sample`, and the checks of its arguments."""

import functools
import os
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.hardware import hardware
from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._backend.sharding import auto_sharded
from jaxmc._compat import chains as history
from jaxmc._core.checks import as_args, as_count, as_key, check_callable
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Function, Tree, default_float
from jaxmc._run.checkpoint import saved_setting
from jaxmc._run.devices import as_mesh
from jaxmc._run.launch import launch
from jaxmc._tracing.programs.compiling import is_traced
from jaxmc._tracing.programs.functions import closure_converted
from jaxmc.mcmc._bounds import Bounds, as_bounds
from jaxmc.mcmc._chains import STATS, Chains
from jaxmc.mcmc._identity import identity, outline
from jaxmc.mcmc._initial import DrawnStarts, as_initial, as_own_starts, check_position
from jaxmc.mcmc._job import RunSizes, SamplingJob, is_differentiable
from jaxmc.mcmc._positions import named_entries, position_caller
from jaxmc.mcmc._start import Snapshot, check_start, find_constant_start, find_start
from jaxmc.mcmc._structures import Correlation
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.kernels._base import Kernel, prepare
from jaxmc.mcmc.kernels._foreign import as_kernel
from jaxmc.mcmc.kernels._hmc import HMC

_WARMUP = 1000  # Stan's default too
_FEWEST_CHAINS = 16  # a choice: enough to pool a metric, and to fill a CPU's vector registers
# A choice: with this many values in all positions together, further chains are no longer free.
_ACCELERATOR_VALUES = 2**17


class DerivedKeep(Pytree):
    """A `keep` of the library's own, some of whose values may be constant by design."""

    keep: Function
    _static = ("keep",)

    def __call__(self, position: Tree) -> Tree:
        return self.keep(position)


class _Origin(NamedTuple):
    """What the arguments `initial` and `bounds` say together.

    Attributes:
        initial: as `find_start` takes it.
        position: one position in the user's coordinates, or its types.
        bounds: checked against that position.
        chains: their number, if `initial` has a start for each.
    """

    initial: Any
    position: Tree
    bounds: Bounds
    chains: int | None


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
    _check_flag("store", store)
    _check_flag("per_chain", per_chain)
    kernel = HMC() if kernel is None else as_kernel("kernel", kernel)
    origin = _as_origin(initial, bounds, kernel, per_chain=per_chain, checkpoint=checkpoint)
    sizes = RunSizes(
        chains=_count_chains(chains, origin),
        draws=as_count("draws", draws),
        thin=as_count("thin", thin),
        store=store,
    )
    args = as_args(args)
    mesh = as_mesh(mesh)

    job = _build_job(
        key,
        kernel,
        Target(function=log_density, args=args, bounds=origin.bounds),
        origin,
        sizes,
        keep=keep,
        warmup=_as_warmup(warmup, origin),
        ess=_as_ess(ess, store),
        mesh=mesh,
    )
    identify = functools.partial(
        identity,
        job,
        checkpoint=checkpoint,
        key=key,
        initial=origin.initial,
        kernel=kernel,
        args=args,
    )
    return launch(job, identify, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _build_job(
    key: Array,
    kernel: Kernel,
    target: Target,
    origin: _Origin,
    sizes: RunSizes,
    *,
    keep: Function | None,
    warmup: int | None,
    ess: int | None,
    mesh: Mesh | None,
) -> SamplingJob:
    """Convert the user's functions, and find where the chains start."""
    kernel_outline = outline(kernel)
    kernel, target = prepare(kernel, target, origin.position)
    converted_keep, draw = _convert_keep(keep, origin.position)
    _check_draws_fit(sizes, draw, mesh)

    # A tracer that a function closes over shows only now that the functions are converted.
    functions = (kernel, target, converted_keep)
    if is_traced((key, origin.initial, functions)):
        start = find_constant_start(key, kernel, target, origin.initial, chains=sizes.chains)
    else:
        start = find_start(key, kernel, target, origin.initial, chains=sizes.chains)
        check_start(start, origin.initial)

    runs_traced = is_traced((start, functions))
    if ess is not None and runs_traced:
        raise ValueError(
            "`ess` needs an eager call, since it decides the shape of the draws. Call it outside "
            "`jit`, `vmap` and `grad`, or ask for a fixed number of `draws`."
        )
    return SamplingJob(
        kernel=kernel,
        target=target,
        start=start,
        keep=converted_keep,
        warmup=warmup,
        ess=ess,
        sizes=sizes,
        outline=kernel_outline,
        may_be_constant=_may_be_constant(draw, keep, origin.bounds),
        records_positions=runs_traced and keep is not None and is_differentiable(sizes, target),
        is_past_warmup=False,
    )


def _as_origin(
    initial: Any, bounds: Any, kernel: Kernel, *, per_chain: bool, checkpoint: Any
) -> _Origin:
    def bounds_for(position: Tree) -> Bounds:
        return as_bounds(bounds, position, kernel._unconstrained_entries(position))

    if isinstance(initial, Chains):
        initial._require_one_run("initial")
        chains = initial._count
        position = initial._last.position_type(initial._bounds)
        checked = _bounds_to_go_on(initial, kernel, bounds_for(position))
        initial = initial._last
    elif per_chain:
        initial = as_own_starts(initial)
        chains = initial.chains
        position = initial.position_type
        checked = bounds_for(position)
        check_position(initial.positions, checked)
    else:
        initial, position = as_initial(initial)
        chains = None
        checked = bounds_for(position)
        if not isinstance(initial, DrawnStarts):
            check_position(position, checked)

    checked = history.bounds_as_saved(checked, functools.partial(saved_setting, checkpoint))
    return _Origin(initial=initial, position=position, bounds=checked, chains=chains)


def _bounds_to_go_on(earlier: Chains, kernel: Kernel, bounds: Bounds) -> Bounds:
    """The earlier run's state is in its kernel's coordinates, so neither may change in kind."""
    if outline(kernel) != history.upgraded_outline(earlier._kernel):
        raise ValueError(
            f"`initial` is an earlier result, which was made with the kernel {earlier._kernel}, "
            f"but `kernel` is now {outline(kernel)}. A run can only be continued with the same "
            "kind of kernel. Pass that kernel again, or start a new run from one of the earlier "
            "draws."
        )
    if not bounds:
        return earlier._bounds
    bounds = history.bounds_as_pickled(bounds, earlier._bounds)
    if Elements.of(bounds).structure != Elements.of(earlier._bounds).structure:
        raise ValueError(
            "`initial` is an earlier result, which was made with other `bounds` than these. A "
            "continued run keeps its bounds, so leave `bounds` out. To change them, start a new "
            "run from one of the earlier draws."
        )
    return bounds


def _count_chains(chains: Any, origin: _Origin) -> int:
    if chains is None:
        if origin.chains is None:
            return _default_chains(Elements.of(origin.position).size)
        return origin.chains
    count = as_count("chains", chains)
    if origin.chains is not None and count != origin.chains:
        raise ValueError(
            f"`chains` must be {origin.chains}, because `initial` holds the starts of "
            f"{origin.chains} chains; got {chains}. Leave `chains` out."
        )
    return count


def _default_chains(size: int) -> int:
    """A CPU pays for every chain, while an accelerator runs hundreds for the price of one."""
    size_as_power_of_two = 2 ** (size - 1).bit_length()
    room = _ACCELERATOR_VALUES // size_as_power_of_two
    return max(_FEWEST_CHAINS, min(hardware().free_chains, room))


def _as_warmup(warmup: Any, origin: _Origin) -> int | None:
    """The number of its steps. It is None for none, so that no adapter is compiled."""
    if warmup is None:
        goes_on = isinstance(origin.initial, Snapshot)
        return None if goes_on else _WARMUP
    steps = as_count("warmup", warmup, least=0)
    return steps if steps > 0 else None


def _as_ess(ess: Any, store: bool) -> int | None:
    if ess is None:
        return None
    if not store:
        raise ValueError(
            "`ess` is measured on the stored draws, so it cannot be combined with `store=False`. "
            "Leave out one of the two. To store less, pass `keep` or `thin`."
        )
    return as_count("ess", ess)


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")


def _convert_keep(keep: Function | None, position: Tree) -> tuple[Function | None, Tree]:
    """`keep` closure-converted, and one draw or its types."""
    if keep is None:
        return None, position
    check_callable("keep", keep)
    converted = closure_converted(position_caller("keep", "position"), (position,), keep)
    return converted, jax.eval_shape(lambda x: converted(x), position)


def _may_be_constant(draw: Tree, keep: Function | None, bounds: Bounds) -> tuple[bool, ...]:
    """For each entry of a draw, whether it may have constant elements by design."""
    names = named_entries(draw)
    if keep is None:
        # A correlation matrix has ones on its diagonal.
        return tuple(isinstance(bounds.get(name), Correlation) for name in names)
    return (isinstance(keep, DerivedKeep),) * len(names)


def _check_draws_fit(sizes: RunSizes, draw: Tree, mesh: Mesh | None) -> None:
    if not sizes.store:
        return
    remedy = (
        "Store fewer `draws` with a larger `thin`, store less of each with `keep`, or pass "
        "`store=False` for a running mean."
    )
    what = f"{sizes.chains:,} chains × {sizes.draws:,} `draws`"
    count = sizes.chains * sizes.draws
    draw_bytes = size_in_bytes(draw)
    stats_bytes = len(STATS) * default_float().itemsize
    # The draws alone come first, since theirs is the figure that the user would work out.
    check_memory(what, count * draw_bytes, remedy, mesh)
    check_memory(f"{what} with their `stats`", count * (draw_bytes + stats_bytes), remedy, mesh)
