"""Where the chains start: around a position, from a function, or where a run ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import concrete
from jaxmc._core.compiling import compiled
from jaxmc._core.types import Tree
from jaxmc.mcmc._bounds import free
from jaxmc.mcmc._hmc import HMC
from jaxmc.mcmc._job import Problem, Snapshot
from jaxmc.mcmc._kernel import State
from jaxmc.mcmc._positions import as_position, each_chain, is_float, named_entries, select

_RADIUS = 2.0
_ATTEMPTS = 100


class Start(NamedTuple):
    """The first snapshot, the stream of the steps, and what shows whether the start is sound."""

    snapshot: Snapshot
    bits: Bits
    log_density: Array
    usable: Array

    @property
    def valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.log_density) & self.usable)


def one_position(initial: Any) -> Tree:
    """A position with the structure, shapes and types of those that `initial` stands for."""
    if not callable(initial):
        return as_position("initial", initial)
    shapes = jax.eval_shape(
        lambda: as_position("initial", initial(jax.random.key(0, impl="threefry2x32")))
    )
    return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)


def check_position(problem: Problem, position: Tree) -> None:
    for name, x in named_entries(position).items():
        interval, known = problem.bounds.get(name), concrete(x)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"`initial` must be finite; got {name} = {known}.")
        inside = None if interval is None else concrete(interval.holds(x))
        if interval is not None and inside is not None and not inside.all():
            raise ValueError(
                f"`initial` must lie inside `bounds`, and not on them; got {name} = {known}, with "
                f"bounds ({interval.low}, {interval.high})."
            )


def check_start(start: Start, initial: Any) -> None:
    density, usable = concrete(start.log_density), concrete(start.usable)
    if density is None or usable is None:
        return
    if not np.isfinite(density).all():
        where = f"at `initial` = {initial}"
        if callable(initial):
            where = f"at each of {_ATTEMPTS} positions drawn from `initial`"
        raise ValueError(
            f"The log density is {density[~np.isfinite(density)][0]} {where}. Start where it is "
            "finite, and check the data in `args` for NaN."
        )
    if not usable.all():
        raise ValueError(
            "The gradient of `log_density` is not finite at or around `initial`. Look for a "
            "`jnp.where` whose unused branch is NaN, or use `kernel=mc.mcmc.RandomWalk()` or "
            "`mc.mcmc.Slice()`, which need no gradient."
        )


@compiled
def begin(problem: Problem, key: Array, initial: Any, *, chains: int) -> Start:
    """Chains at `initial`, each of which then tries other points until one has a finite density."""
    stream = Bits.from_key(key)
    bits = stream.fork("start").first((chains,))

    def candidates(attempt: Array) -> Tree:
        if callable(initial):
            draw = each_chain(
                lambda key: free(problem.bounds, as_position("initial", initial(key)))
            )
            return draw(bits.fork(attempt).keys())
        leaves, structure = jax.tree.flatten(free(problem.bounds, initial))
        radius = jnp.where(attempt == 0, 0, _RADIUS * 0.7 ** (attempt - 1.0))
        return structure.unflatten(
            _dispersed(bits.fork(attempt).fork(i), jnp.asarray(x), radius, problem)
            for i, x in enumerate(leaves)
        )

    def attempt_again(carry: tuple[Array, State, Array, Array, Array]) -> Any:
        attempt, state, density, usable, placed = carry
        new = _placed(problem, candidates(attempt))
        better = (attempt == 0) | (~placed & new[2])
        if not callable(initial):  # the position itself is judged, and its dispersal only sought
            new = (new[0], jnp.where(attempt == 0, new[1], density), new[2])
        state, density, usable = select(better, new, (state, density, usable))
        placed |= new[2] & (callable(initial) | (attempt > 0))
        return attempt + 1, state, density, usable, placed

    zero = jnp.int32(0)
    if problem.log_density is None:
        state, density, usable = _placed(problem, candidates(zero))
    else:
        like = jax.eval_shape(lambda: _placed(problem, candidates(zero)))
        carry = (zero, *jax.tree.map(jnp.zeros_like, like), jnp.zeros(chains, bool))
        _, state, density, usable, _ = loops.while_loop(
            lambda carry: (carry[0] < _ATTEMPTS) & ~carry[-1].all(), attempt_again, carry
        )
    snapshot = Snapshot(state, problem.kernel._tuning(state.position), zero)
    return Start(snapshot, stream.fork("steps"), density, usable)


@compiled
def resume(problem: Problem, key: Array, last: Snapshot) -> Start:
    """Chains where they ended, with their density computed afresh in case the data is new."""
    state, density, usable = _placed(problem, last.state.position)
    if not problem.kernel._restarts:
        state = state._replace(memory=last.state.memory)
    return Start(last._replace(state=state), Bits.from_key(key).fork("steps"), density, usable)


def _dispersed(bits: Bits, x: Array, radius: Array, problem: Problem) -> Array:
    batch = jnp.broadcast_to(x[..., None], x.shape + bits.shape)
    if problem.log_density is None or not is_float(x):
        return batch
    offset = 2 * bits.elements(x.shape, leading=True).uniform(x.dtype) - 1
    return batch + radius.astype(x.dtype) * offset


def _placed(problem: Problem, position: Tree) -> tuple[State, Array, Array]:
    """The state at these positions, their log density, and whether a chain can start there."""
    state = problem.kernel._init(position, problem.target)
    density = state.log_density
    if density is None and problem.log_density is not None:
        density = problem.target.log_density(position)
    elif density is None:
        density = jnp.zeros(jax.tree.leaves(position)[0].shape[-1])
    usable = jnp.isfinite(density)
    if isinstance(problem.kernel, HMC):
        usable &= jnp.isfinite(state.memory).all(0)
    return state, density, usable
