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
    flaws: dict[str, Array]

    @property
    def valid(self) -> Array:
        return _usable(self.log_density, self.flaws).all()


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
        shapes = jax.eval_shape(
            lambda: as_position("initial", initial(jax.random.key(0, impl="threefry2x32")))
        )
    else:
        return as_position("initial", initial)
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


@compiled
def begin(problem: Problem, key: Array, initial: Any, *, chains: int) -> Start:
    """Chains at `initial`, each of which then tries other points until it can start from one."""
    if isinstance(initial, Snapshot):
        return _resumed(problem, key, initial)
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

    def attempt_again(carry: tuple[Array, _Placed, Array]) -> tuple[Array, _Placed, Array]:
        attempt, best, settled = carry
        new = _placed(problem, candidates(attempt))
        usable = _usable(new.log_density, new.flaws)
        if not callable(initial):  # the position itself is judged, and its dispersal only sought
            new = new._replace(log_density=select(attempt == 0, new.log_density, best.log_density))
        best = select((attempt == 0) | (usable & ~settled), new, best)
        return attempt + 1, best, settled | (usable & (callable(initial) | (attempt > 0)))

    zero = jnp.int32(0)
    if problem.log_density is None:
        best = _placed(problem, candidates(zero))
    else:
        like = jax.eval_shape(lambda: _placed(problem, candidates(zero)))
        carry = (zero, jax.tree.map(jnp.zeros_like, like), jnp.zeros(chains, bool))
        _, best, _ = loops.while_loop(
            lambda carry: (carry[0] < _ATTEMPTS) & ~carry[2].all(), attempt_again, carry
        )
    snapshot = Snapshot(best.state, problem.kernel._tuning(best.state.position), zero)
    return Start(snapshot, stream.fork("steps"), best.log_density, best.flaws)


def _resumed(problem: Problem, key: Array, last: Snapshot) -> Start:
    """Chains where they ended, with their density computed afresh in case the data is new."""
    state, density, flaws = _placed(problem, last.state.position)
    if not problem.kernel._restarts:
        state = state._replace(memory=last.state.memory)
    return Start(last._replace(state=state), Bits.from_key(key).fork("steps"), density, flaws)


def _dispersed(bits: Bits, x: Array, radius: Array, problem: Problem) -> Array:
    batch = jnp.broadcast_to(x[..., None], x.shape + bits.shape)
    if problem.log_density is None or not is_float(x):
        return batch
    offset = 2 * bits.elements(x.shape, leading=True).uniform(x.dtype) - 1
    return batch + radius.astype(x.dtype) * offset


@compiled  # so that it is traced once, for its shapes and for the loop
def _placed(problem: Problem, position: Tree) -> _Placed:
    state = problem.kernel._init(position, problem.target)
    density = state.log_density
    if density is None and problem.log_density is not None:
        density = problem.target.log_density(position)
    elif density is None:
        density = jnp.zeros(jax.tree.leaves(position)[0].shape[-1])
    return _Placed(state, density, problem.kernel._flaws(state, problem.target))


def _usable(log_density: Array, flaws: dict[str, Array]) -> Array:
    return ~jnp.stack([~jnp.isfinite(log_density), *flaws.values()]).any(0)
