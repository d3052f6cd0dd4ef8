"""From a log density to checked draws."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core.checks import as_args, as_count, check_callable, check_key
from jaxmc._core.run import as_mesh, run
from jaxmc._core.status import reported
from jaxmc._core.types import Tree
from jaxmc.mcmc._bounds import as_bounds
from jaxmc.mcmc._chains import Chains, conclude
from jaxmc.mcmc._foreign import as_kernel
from jaxmc.mcmc._hmc import HMC
from jaxmc.mcmc._job import Problem, Sampling
from jaxmc.mcmc._start import begin, check_position, check_start, one_position


def sample(
    key: jax.Array,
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
    mesh: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
) -> Chains:
    """Draws from the law whose density is proportional to `exp(log_density(position, *args))`."""
    check_key(key)
    if log_density is not None:
        check_callable("log_density", log_density)
    kernel = HMC() if kernel is None else as_kernel("kernel", kernel)
    draws, thin = as_count("draws", draws), as_count("thin", thin)
    warmup = as_count("warmup", 1000 if warmup is None else warmup, least=0)
    chains = as_count("chains", 16 if chains is None else chains)
    position = one_position(initial)
    limits = as_bounds(bounds, position, kernel._frees(position))
    problem = Problem(kernel, log_density, as_args(args), limits, keep)
    if not callable(initial):
        initial = position
        check_position(problem, position)
    start = begin(problem, key, initial, chains=chains)
    check_start(start, initial)
    job = Sampling(problem, start.bits, start.snapshot, warmup, draws * thin, store)
    outcome = run(
        job,
        warmup + draws * thin,
        rows=draws * store,
        thin=thin,
        mesh=as_mesh(mesh),
        progress=progress,
    )
    return reported(conclude(job, start, outcome))
