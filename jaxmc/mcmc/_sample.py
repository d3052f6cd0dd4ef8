"""From a log density to checked draws."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import as_args, check_callable, check_key, is_distribution, is_scipy_law
from jaxmc._core.types import Tree
from jaxmc._run.loop import as_mesh, launch
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions import as_distribution
from jaxmc.mcmc._bounds import Bounds, as_bounds
from jaxmc.mcmc._chains import Chains, conclude
from jaxmc.mcmc._foreign import as_kernel
from jaxmc.mcmc._gradients import sample_traced
from jaxmc.mcmc._hmc import HMC
from jaxmc.mcmc._identity import identity, outline
from jaxmc.mcmc._job import Problem, Sampling
from jaxmc.mcmc._kernel import Kernel
from jaxmc.mcmc._plan import as_plan, check_memory
from jaxmc.mcmc._positions import same_structure
from jaxmc.mcmc._start import begin, check_position, check_start, one_position


def sample(
    key: Array,
    log_density: Callable[..., Any] | None,
    initial: Any,
    *,
    kernel: Any = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int = 2000,
    thin: int = 1,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    keep: Callable[[Tree], Tree] | None = None,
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
        initial: a position (an array or a pytree), around which the chains are dispersed; or a
            distribution, or a function of a key, that draws **one**; or an earlier result, to go
            on from where it ended, with its tuning and its `bounds`.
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
    check_key(key)
    if log_density is not None:
        check_callable("log_density", log_density)
    if keep is not None:
        check_callable("keep", keep)
    kernel = HMC() if kernel is None else as_kernel("kernel", kernel)
    earlier, running = None, None
    if isinstance(initial, Chains):
        initial._require_unbatched("initial")
        earlier, initial, running = initial, initial._last, initial._count
    elif is_distribution(initial) or is_scipy_law(initial):
        initial = as_distribution("initial", initial).sample
    position = one_position(initial)
    limits = as_bounds(bounds, position, kernel._frees(position))
    if earlier is not None:
        limits = _bounds_to_go_on(earlier, kernel, limits)
    problem = Problem(kernel, log_density, as_args(args), limits, keep, outline(kernel))
    if earlier is None and not callable(initial):
        initial = position
        check_position(problem, position)
    plan = as_plan(position, running, chains, warmup, draws, thin, store)
    mesh = as_mesh(mesh)
    check_memory(plan, jax.eval_shape(lambda: _kept(problem, position)), mesh)

    start = begin(problem, key, initial, chains=plan.chains)
    check_start(start, initial)
    job = _Call(problem, start, key, initial, plan)
    return launch(
        job,
        lambda: identity(problem, key, initial, plan, start.snapshot),
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


class _Call(Sampling):
    first: Any
    key: Array
    initial: Any
    plan: Any
    _static = ("plan",)  # type: ignore[assignment]

    def __init__(self, problem: Problem, start: Any, key: Array, initial: Any, plan: Any) -> None:
        super().__init__(problem, start.bits, start.snapshot, plan)
        self.first, self.key, self.initial, self.plan = start, key, initial, plan

    def conclude(self, outcome: Any) -> Chains:
        return conclude(self, self.first, outcome)

    def at_once(self, mesh: Mesh | None) -> Chains:
        return sample_traced(self.problem, self.key, self.initial, plan=self.plan, mesh=mesh)


@compiled
def _kept(problem: Problem, position: Tree) -> Tree:
    return problem.kept(position)


def _bounds_to_go_on(earlier: Chains, kernel: Kernel, bounds: Bounds) -> Bounds:
    """The earlier run's state is in its kernel's coordinates, so neither may change in kind."""
    if outline(kernel) != earlier._kernel:
        raise ValueError(
            f"`kernel` must be that of the run that goes on, {earlier._kernel}; got "
            f"{outline(kernel)}. Pass it again, or start afresh from one of the draws."
        )
    if bounds and not same_structure(bounds, earlier._bounds):
        raise ValueError("`bounds` must be those of the run that goes on. Leave them out.")
    return bounds or earlier._bounds
