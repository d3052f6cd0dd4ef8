"""Finding where the chains start.

Chains that start apart can show by their agreement that they have mixed. So around one position,
each chain draws a point from a box, and tries again in a smaller box until the density and the
kernel allow a start there. Drawn starts are tried again in the same way. Starts that are given for
each chain, or by an earlier run, are used as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._core.bits import Bits
from jaxmc._core.checks import concrete
from jaxmc._core.pytree import select
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc._tracing.programs.program import without_derivatives
from jaxmc.mcmc._bounds import Bounds, constrain, unconstrain
from jaxmc.mcmc._initial import DrawnStarts, OwnStarts
from jaxmc.mcmc._positions import columns, count_chains, each_chain, from_columns, is_float
from jaxmc.mcmc._state import State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.kernels._base import Kernel

# Stan draws its starts from the same box, and gives up after as many attempts.
_RADIUS = 2.0
_MOST_ATTEMPTS = 100
_SHRINKAGE = 0.7  # a choice: the last box is about as narrow as float64 resolves
_LEAST_FLOATS = 64  # a choice: around a large value, the box spans at least this many floats


class Snapshot(NamedTuple):
    """Chains between two steps: all that a run starts from, or goes on from."""

    state: State
    tuning: Tree
    steps: Array

    def position_type(self, bounds: Bounds) -> Tree:
        """The types of one position, in the user's coordinates."""
        batch = self.state.position
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
        values, _ = jax.eval_shape(lambda x: constrain(bounds, x), one)
        return values


class Start(NamedTuple):
    """The first snapshot, the stream of the steps, and what shows whether the start is sound."""

    snapshot: Snapshot
    stream: Bits
    log_density: Array
    faults: dict[str, Array]


class _StartCandidate(NamedTuple):
    """Chains at some position. `log_density` is there even if the state does not track it."""

    state: State
    log_density: Array
    faults: dict[str, Array]


class _StartSearch(NamedTuple):
    """The `position` that each chain tries next, and the `best` that it has found."""

    attempt: Array
    position: Tree
    best: _StartCandidate
    is_done: Array


@compiled_unoptimized
def find_start(key: Array, kernel: Kernel, target: Target, initial: Any, *, chains: int) -> Start:
    """`initial` is a position, `DrawnStarts`, `OwnStarts` or a `Snapshot`."""
    stream = Bits.from_key(key)
    if isinstance(initial, Snapshot):
        # The density is computed afresh, in case the data is new.
        found = _evaluate(kernel, target, initial.state.position)
        state = found.state
        if not kernel._can_restart:
            state = state._replace(memory=initial.state.memory)
        snapshot = initial._replace(state=state)
    else:
        found = _find_positions(stream.fork("start").first((chains,)), kernel, target, initial)
        tuning = kernel.init_tuning(found.state.position)
        snapshot = Snapshot(state=found.state, tuning=tuning, steps=jnp.int32(0))
        check_memory(
            f"The state of {chains:,} `chains`",
            size_in_bytes((snapshot, found.log_density, found.faults)),
            "Use fewer `chains` or `replicas`, or a smaller position.",
        )
    return Start(
        snapshot=snapshot,
        stream=stream.fork("steps"),
        log_density=found.log_density,
        faults=found.faults,
    )


@compiled
def find_constant_start(
    key: Array, kernel: Kernel, target: Target, initial: Any, *, chains: int
) -> Start:
    """`find_start` for a traced call. Chains forget their start, so it has no derivative."""
    start, _ = without_derivatives(lambda: find_start(key, kernel, target, initial, chains=chains))
    return start


@allow_transfers_and_infs()
def check_start(start: Start, initial: Any) -> None:
    """Raise if some chain is known to have found no place to start."""
    log_density = concrete(start.log_density)
    if log_density is not None and not np.isfinite(log_density).all():
        chain = np.argmin(np.isfinite(log_density))
        if isinstance(initial, Snapshot):
            where = "where the run in `initial` ended"
        elif isinstance(initial, OwnStarts):
            where = f"at the start of chain {chain} in `initial`"
        elif isinstance(initial, DrawnStarts):
            where = f"at each of {_MOST_ATTEMPTS} positions drawn from `initial`"
        else:
            where = f"at `initial` = {initial}"
        raise ValueError(
            f"The log density is {log_density[chain]} {where}. Start where it is finite, and "
            "check the data in `args` for NaN."
        )
    for message, flags in start.faults.items():
        if np.any(concrete(flags)):
            raise ValueError(message)


def can_start(log_density: Array, faults: list[Array]) -> Array:
    """For each chain, whether it can start."""
    return ~jnp.stack([~jnp.isfinite(log_density), *faults]).any(0)


def _find_positions(stream: Bits, kernel: Kernel, target: Target, initial: Any) -> _StartCandidate:
    def to_kernel(values: Tree) -> Tree:
        return unconstrain(target.bounds, values)

    if isinstance(initial, OwnStarts):
        return _evaluate(kernel, target, jax.vmap(to_kernel, out_axes=-1)(initial.positions))

    if isinstance(initial, DrawnStarts):

        def draw(attempt: Array) -> Tree:
            return each_chain(lambda key: to_kernel(initial.draw(key)))(stream.fork(attempt).keys())

        return _search(kernel, target, draw(jnp.int32(0)), draw, first_is_centre=False)

    def disperse(attempt: Array) -> Tree:
        radius = _RADIUS * _SHRINKAGE ** (attempt - 1.0)
        return _jitter(stream.fork(attempt), centre, radius)

    centre = jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., None], (*x.shape, *stream.shape)), to_kernel(initial)
    )
    return _search(kernel, target, centre, disperse, first_is_centre=True)


def _search(
    kernel: Kernel,
    target: Target,
    first: Tree,
    propose: Callable[[Array], Tree],
    *,
    first_is_centre: bool,
) -> _StartCandidate:
    """Each chain's first usable position, among `first` and then those that `propose` makes.

    A centre serves only a chain that finds nothing around it.
    """
    if target.function is None:  # without a density, nothing shows where else a chain may be
        return _evaluate(kernel, target, first)

    def is_unfinished(search: _StartSearch) -> Array:
        return (search.attempt < _MOST_ATTEMPTS) & ~search.is_done.all()

    def try_position(search: _StartSearch) -> _StartSearch:
        is_first = search.attempt == 0
        candidate = _evaluate(kernel, target, search.position)
        is_usable = can_start(candidate.log_density, list(candidate.faults.values()))
        is_final = is_usable
        if first_is_centre:
            is_final &= search.attempt > 0
            # It is the user's own position whose density is judged, wherever a chain then starts.
            log_density = jnp.where(is_first, candidate.log_density, search.best.log_density)
            candidate = candidate._replace(log_density=log_density)
        return _StartSearch(
            attempt=search.attempt + 1,
            # It is carried to the next turn, or XLA would compile the cipher into each of its uses.
            position=propose(search.attempt + 1),
            best=select(is_first | (is_usable & ~search.is_done), candidate, search.best),
            is_done=search.is_done | is_final,
        )

    candidate_type = jax.eval_shape(lambda: _evaluate(kernel, target, first))
    search = _StartSearch(
        attempt=jnp.int32(0),
        position=first,
        best=jax.tree.map(jnp.zeros_like, candidate_type),
        is_done=jnp.zeros(count_chains(first), bool),
    )
    return loops.while_loop(is_unfinished, try_position, search).best


def _jitter(stream: Bits, centre: Tree, radius: Array) -> Tree:
    """Each float moved by up to `radius`, or by a share of itself if that would round away."""
    leaves, structure = jax.tree.flatten(centre)
    floats = {index: x for index, x in enumerate(leaves) if is_float(x)}
    if not floats:
        return centre
    x = columns(floats)
    offset = 2 * stream.elements((len(x),), leading=True).uniform(x.dtype) - 1
    unit = jnp.maximum(1, _LEAST_FLOATS * jnp.finfo(x.dtype).eps * jnp.abs(x))
    for index, moved in from_columns(x + radius.astype(x.dtype) * unit * offset, floats).items():
        leaves[index] = moved
    return jax.tree.unflatten(structure, leaves)


@compiled  # so that it is traced once, for its shapes and for the loop
def _evaluate(kernel: Kernel, target: Target, position: Tree) -> _StartCandidate:
    state = kernel.init_batch(position, target)
    if state.log_density is not None:
        log_density = state.log_density
    elif target.function is not None:
        log_density = target.log_density(position)
    else:
        log_density = jnp.zeros(count_chains(position))
    faults = kernel._start_faults(state, target)
    return _StartCandidate(state=state, log_density=log_density, faults=faults)
