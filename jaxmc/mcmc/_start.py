"""Where the chains start: around a position, from a function, or where a run ended."""

import functools
import inspect
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._core.bits import Bits
from jaxmc._core.checks import concrete, is_distribution, is_scipy_law
from jaxmc._core.pytree import select
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import compiled, compiled_unoptimized
from jaxmc._tracing.functions import closure_converted
from jaxmc.distributions import as_distribution
from jaxmc.mcmc import _positions
from jaxmc.mcmc._bounds import Bounds, constrain, free
from jaxmc.mcmc._positions import as_position, columns, each_chain, is_float, named_entries
from jaxmc.mcmc.kernels._base import Kernel, State, Target

_RADIUS = 2.0
_ATTEMPTS = 100


class Snapshot(NamedTuple):
    """Chains between two steps: all that a run starts from, or goes on from."""

    state: State
    tuning: Tree
    steps: Array


class Start(NamedTuple):
    """The first snapshot, the stream of the steps, and what shows whether the start is sound."""

    snapshot: Snapshot
    stream: Bits
    log_density: Array
    flaws: dict[str, Array]


class Drawn(NamedTuple):
    """Starts that `draw` makes from keys. Being callable does not tell: a position may be too."""

    draw: Function


class OwnStarts(NamedTuple):
    """A start for each chain, on the leading axis."""

    positions: Tree


def as_starts(initial: Any) -> tuple[OwnStarts, Tree]:
    """The starts of `per_chain=True`, and the types of one."""
    is_module = callable(initial) and _may_be_module(initial)
    if (callable(initial) and not is_module) or is_distribution(initial) or is_scipy_law(initial):
        raise TypeError(
            f"With `per_chain=True`, `initial` must hold the starts themselves; got {initial!r}. "
            "A distribution or a function gives each chain its own start without `per_chain`."
        )
    positions = as_position("initial", initial)
    shapes = {name: x.shape for name, x in named_entries(positions).items()}
    if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
        raise ValueError(
            "With `per_chain=True`, every entry of `initial` needs a leading axis with one place "
            f"for each chain; got the shapes {shapes}."
        )
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), positions)
    return OwnStarts(positions), one


def last_position(snapshot: Snapshot, bounds: Bounds) -> Tree:
    """The types of one position of a run that has ended, in the user's coordinates."""
    one = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), snapshot.state.position
    )
    return jax.eval_shape(lambda x: constrain(bounds, x)[0], one)


def as_initial(initial: Any) -> tuple[Any, Tree]:
    """A position or `Drawn` starts; and one position, or its types."""
    if is_distribution(initial) or is_scipy_law(initial):
        initial = as_distribution("initial", initial).sample
    if callable(initial):
        key = _positions.key_type()
        try:
            draw = closure_converted(_positions.position_from("initial", "key"), (key,), initial)
            return Drawn(draw), jax.eval_shape(lambda key: draw(key), key)
        except Exception:  # a network fails on a key in its own way
            if not _may_be_module(initial):
                raise
        _check_module(initial)
    return (as_position("initial", initial),) * 2


def _check_module(module: Any) -> None:
    """Every leaf would be sampled, so none may be a setting or a random key."""
    for name, x in named_entries(module).items():
        is_array = hasattr(x, "dtype") and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        if not (is_array or callable(x)):
            raise TypeError(
                f"`initial` is a module whose {name} is a setting or a random key. That is not a "
                "parameter, so it cannot be sampled. Pass the parameters alone, from "
                "`eqx.partition(model, eqx.is_inexact_array)` or "
                "`nnx.split(model, nnx.Param, ...)`, and rebuild the model in `log_density`."
            )


def _may_be_module(function: Any) -> bool:
    """Whether a callable holds arrays, and does not say that it takes a key."""
    holds_arrays = any(hasattr(x, "dtype") for x in jax.tree.leaves(function))
    if not holds_arrays or isinstance(function, functools.partial):
        return False
    first = next(iter(inspect.signature(function).parameters.values()), None)
    return not (first and first.default is first.empty and re.search("key|rng|seed", first.name))


@allow_transfers_and_infs()
@standard_promotion()
def check_position(position: Tree, bounds: Bounds) -> None:
    for name, x in named_entries(position).items():
        bound, known = bounds.get(name), concrete(x)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(
                f"`initial` must be finite; got {name} = {known}. Start from a position at which "
                "the density is positive."
            )
        inside = None if bound is None else concrete(bound.holds(x))
        if bound is not None and inside is not None and not inside.all():
            raise ValueError(
                f"`initial` must lie inside `bounds`, and not on them; got {name} = {known}, which "
                f"must be {bound.expected}."
            )


@allow_transfers_and_infs()
def check_start(start: Start, initial: Any) -> None:
    density = concrete(start.log_density)
    if density is not None and not np.isfinite(density).all():
        where = f"at `initial` = {initial}"
        if isinstance(initial, Snapshot):
            where = "where the run in `initial` ended"
        elif isinstance(initial, OwnStarts):
            where = f"at the start of chain {np.argmin(np.isfinite(density))} in `initial`"
        elif isinstance(initial, Drawn):
            where = f"at each of {_ATTEMPTS} positions drawn from `initial`"
        raise ValueError(
            f"The log density is {density[~np.isfinite(density)][0]} {where}. Start where it is "
            "finite, and check the data in `args` for NaN."
        )
    for message, flags in start.flaws.items():
        if np.any(concrete(flags)):
            raise ValueError(message)


@compiled_unoptimized
def begin(key: Array, kernel: Kernel, target: Target, initial: Any, *, chains: int) -> Start:
    """Chains at `initial`, each of which then tries other points until it can start from one."""
    stream = Bits.from_key(key)
    if isinstance(initial, Snapshot):  # whose density is computed afresh, in case the data is new
        state, *findings = _placed(kernel, target, initial.state.position)
        if not kernel._restarts:
            state = state._replace(memory=initial.state.memory)
        return Start(initial._replace(state=state), stream.fork("steps"), *findings)
    bits = stream.fork("start").first((chains,))
    centre = None
    if isinstance(initial, OwnStarts):
        centre = jax.vmap(lambda x: free(target.bounds, x), out_axes=-1)(initial.positions)
    elif not isinstance(initial, Drawn):
        centre = _batch_of(free(target.bounds, initial), chains)

    def candidates(attempt: Array) -> Tree:
        if centre is not None:
            return _dispersed(bits.fork(attempt), centre, _RADIUS * 0.7 ** (attempt - 1.0))
        draw = each_chain(lambda key: free(target.bounds, initial.draw(key)))
        return draw(bits.fork(attempt).keys())

    # Candidates are carried to the next turn, or XLA would compile the cipher into each use.
    def attempt_again(carry: tuple[Array, Tree, Any, Array]) -> Any:
        attempt, position, best, settled = carry
        state, density, flaws = _placed(kernel, target, position)
        usable = is_usable(density, list(flaws.values()))
        if centre is not None:  # the position itself is judged, and its dispersal only sought
            density = select(attempt == 0, density, best[1])
        best = select((attempt == 0) | (usable & ~settled), (state, density, flaws), best)
        settled |= usable & ((centre is None) | (attempt > 0))
        return attempt + 1, candidates(attempt + 1), best, settled

    zero = jnp.int32(0)
    first = candidates(zero) if centre is None else centre
    if target.function is None or isinstance(initial, OwnStarts):
        best = _placed(kernel, target, first)
    else:
        best = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _placed(kernel, target, first)))
        _, _, best, _ = loops.while_loop(
            lambda carry: (carry[0] < _ATTEMPTS) & ~carry[-1].all(),
            attempt_again,
            (zero, first, best, jnp.zeros(chains, bool)),
        )
    state, *findings = best
    snapshot = Snapshot(state, kernel.init_tuning(state.position), zero)
    remedy = "Use fewer `chains` or `replicas`, or a smaller position."
    check_memory(f"The state of {chains:,} `chains`", size_in_bytes((snapshot, best[1:])), remedy)
    return Start(snapshot, stream.fork("steps"), *findings)


def _batch_of(position: Tree, chains: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, chains)), position)


def _dispersed(bits: Bits, centre: Tree, radius: Array) -> Tree:
    """Each float moved by up to `radius`, or by a share of itself if that would round away."""
    leaves, structure = jax.tree.flatten(centre)
    floats = [x for x in leaves if is_float(x)]
    if not floats:
        return centre
    x = columns(floats)
    offset = 2 * bits.elements((len(x),), leading=True).uniform(x.dtype) - 1
    unit = jnp.maximum(1, 64 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    moved = iter(_positions.from_columns(x + radius.astype(x.dtype) * unit * offset, floats))
    return jax.tree.unflatten(structure, [next(moved) if is_float(x) else x for x in leaves])


@compiled  # so that it is traced once, for its shapes and for the loop
def _placed(kernel: Kernel, target: Target, position: Tree) -> Any:
    """The state, the log density and the flaws."""
    state = kernel.init_batch(position, target)
    density = state.log_density
    if density is None and target.function is not None:
        density = target.log_density(position)
    elif density is None:
        density = jnp.zeros(jax.tree.leaves(position)[0].shape[-1])
    return state, density, kernel._flaws(state, target)


def is_usable(log_density: Array, flaws: list[Array]) -> Array:
    """For each chain, whether it can start."""
    return ~jnp.stack([~jnp.isfinite(log_density), *flaws]).any(0)
