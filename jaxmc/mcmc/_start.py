"""Where the chains start: around a position, from a function, or where a run ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import concrete
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled, compiled_hastily
from jaxmc._tracing.functions import call
from jaxmc.mcmc._bounds import free
from jaxmc.mcmc._job import Problem, Snapshot
from jaxmc.mcmc._kernel import State
from jaxmc.mcmc._positions import (
    as_position,
    each_chain,
    flatten,
    is_float,
    named_entries,
    unflatten,
)

_RADIUS = 2.0
_ATTEMPTS = 100


class Start(NamedTuple):
    """The first snapshot, the stream of the steps, and what shows whether the start is sound."""

    snapshot: Snapshot
    bits: Bits
    log_density: Array
    flaws: dict[str, Array]


class _Placed(NamedTuple):
    state: State
    log_density: Array
    flaws: dict[str, Array]


def one_position(initial: Any) -> Tree:
    """A position with the structure, shapes and types of those that `initial` stands for."""
    if isinstance(initial, Snapshot):
        batch = initial.state.position
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
    elif callable(initial):
        shapes = jax.eval_shape(lambda: _drawn(initial, Bits.fixed().keys()))
    else:
        return as_position("initial", initial)
    return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)


def _drawn(initial: Any, key: Array) -> Tree:
    return as_position("initial", call("initial", initial, {"key": key}))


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
    density = concrete(start.log_density)
    if density is not None and not np.isfinite(density).all():
        where = f"at `initial` = {initial}"
        if isinstance(initial, Snapshot):
            where = "where the run in `initial` ended"
        elif callable(initial):
            where = f"at each of {_ATTEMPTS} positions drawn from `initial`"
        raise ValueError(
            f"The log density is {density[~np.isfinite(density)][0]} {where}. Start where it is "
            "finite, and check the data in `args` for NaN."
        )
    for message, flags in start.flaws.items():
        if np.any(concrete(flags)):
            raise ValueError(message)


@compiled_hastily
def begin(problem: Problem, key: Array, initial: Any, *, chains: int) -> Start:
    """Chains at `initial`, each of which then tries other points until it can start from one."""
    if isinstance(initial, Snapshot):
        return _resumed(problem, key, initial)
    stream = Bits.from_key(key)
    bits = stream.fork("start").first((chains,))

    centre = None if callable(initial) else _batch_of(free(problem.bounds, initial), chains)

    def candidates(attempt: Array) -> Tree:
        if centre is not None:
            return _dispersed(bits.fork(attempt), centre, _RADIUS * 0.7 ** (attempt - 1.0))
        draw = each_chain(lambda key: free(problem.bounds, _drawn(initial, key)))
        return draw(bits.fork(attempt).keys())

    # Candidates are carried to the next turn, or XLA would compile the cipher into each use.
    def attempt_again(carry: tuple[Array, Tree, _Placed, Array]) -> Any:
        attempt, position, best, settled = carry
        new = _placed(problem, position)
        usable = is_usable(new.log_density, list(new.flaws.values()))
        if centre is not None:  # the position itself is judged, and its dispersal only sought
            new = new._replace(log_density=select(attempt == 0, new.log_density, best.log_density))
        best = select((attempt == 0) | (usable & ~settled), new, best)
        settled |= usable & ((centre is None) | (attempt > 0))
        return attempt + 1, candidates(attempt + 1), best, settled

    zero = jnp.int32(0)
    first = candidates(zero) if centre is None else centre
    if problem.log_density is None:
        best = _placed(problem, first)
    else:
        best = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _placed(problem, first)))
        _, _, best, _ = loops.while_loop(
            lambda carry: (carry[0] < _ATTEMPTS) & ~carry[-1].all(),
            attempt_again,
            (zero, first, best, jnp.zeros(chains, bool)),
        )
    snapshot = Snapshot(best.state, problem.kernel._tuning(best.state.position), zero)
    return Start(snapshot, stream.fork("steps"), best.log_density, best.flaws)


def _resumed(problem: Problem, key: Array, last: Snapshot) -> Start:
    """Chains where they ended, with their density computed afresh in case the data is new."""
    state, density, flaws = _placed(problem, last.state.position)
    if not problem.kernel._restarts:
        state = state._replace(memory=last.state.memory)
    return Start(last._replace(state=state), Bits.from_key(key).fork("steps"), density, flaws)


def _batch_of(position: Tree, chains: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, chains)), position)


def _dispersed(bits: Bits, centre: Tree, radius: Array) -> Tree:
    """Each float moved by up to `radius`, or by a share of itself if that would round away."""
    leaves, structure = jax.tree.flatten(centre)
    floats = [x for x in leaves if is_float(x)]
    if not floats:
        return centre
    x = flatten(floats)
    offset = 2 * bits.elements((len(x),), leading=True).uniform(x.dtype) - 1
    unit = jnp.maximum(1, 64 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    moved = iter(unflatten(x + radius.astype(x.dtype) * unit * offset, floats))
    return jax.tree.unflatten(structure, [next(moved) if is_float(x) else x for x in leaves])


@compiled  # so that it is traced once, for its shapes and for the loop
def _placed(problem: Problem, position: Tree) -> _Placed:
    state = problem.kernel._init(position, problem.target)
    density = state.log_density
    if density is None and problem.log_density is not None:
        density = problem.target.log_density(position)
    elif density is None:
        density = jnp.zeros(jax.tree.leaves(position)[0].shape[-1])
    return _Placed(state, density, problem.kernel._flaws(state, problem.target))


def is_usable(log_density: Array, flaws: list[Array]) -> Array:
    """For each chain, whether it can start."""
    return ~jnp.stack([~jnp.isfinite(log_density), *flaws]).any(0)
