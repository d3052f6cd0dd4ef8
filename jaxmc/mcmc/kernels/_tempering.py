"""Parallel tempering, for targets with several modes.

Each chain has a replica on every rung of a ladder of inverse temperatures β, which samples the
density to the power β. A step moves every replica with the inner kernel, and then lets neighbours
swap positions by a Metropolis test (Geyer, "Markov chain Monte Carlo maximum likelihood", 1991).
`adaptation/_ladder_adapter.py` spaces the rungs.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_count
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc._state import Info, State, gradient_count_with_restart, keep_unreported
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._ladder_adapter import LadderAdapter
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._acceptance import accept_test
from jaxmc.mcmc.kernels._base import Kernel, broadcast_info
from jaxmc.mcmc.kernels._foreign import as_kernel

# The gaps that swaps can cross shrink as 1/√d, so the default number of rungs grows as √d. The
# factor is a choice, which starts the top rung over 1,000 times as hot. The caps limit the cost.
_RUNGS_PER_ROOT = 5
_MOST_DEFAULT_RUNGS = 32
_MOST_RUNGS = 2**16


class _Replicas(NamedTuple):
    """The replicas of all chains, with the rungs on a leading axis. The density is untempered."""

    position: Tree
    log_density: Array


class Tempering(Kernel):
    """Run `kernel` on p^β for a ladder of powers β from 1 down, and swap neighbours (Geyer, 1991).

    The hot replicas cross between modes, and swaps carry their positions to the cold one, whose
    draws are the result. Even and odd pairs swap in turn. Warm-up tunes `kernel` on every rung,
    and spaces the rungs so that half of the swaps succeed (Miasojedow, Moulines and Vihola, 2013).

    Args:
        kernel: what moves each replica. A step costs `replicas` steps of it.
        replicas: the number of rungs. More reach a hotter top rung, and so cross deeper valleys.
            The default is 2 + 5√d in d dimensions, and at most 32.

    >>> far_modes = lambda x: jnp.logaddexp(-x**2 / 2, -(x - 30)**2 / 2)
    >>> kernel = mc.mcmc.Tempering(mc.mcmc.RandomWalk())
    >>> chains = mc.mcmc.sample(key, far_modes, 0.0, kernel=kernel)
    >>> print(f"{jnp.mean(chains.draws > 15):.1f}")
    0.5
    """

    kernel: Kernel
    replicas: int | None
    _static = ("replicas",)
    _can_restart = False

    def __init__(self, kernel: Any, *, replicas: int | None = None) -> None:
        self.kernel = as_kernel("kernel", kernel)
        if not self.kernel._can_restart:
            raise ValueError(
                "`kernel` is tempered already, and one `Tempering` cannot hold another. To reach "
                "hotter rungs, give the one that you have more `replicas`."
            )
        if replicas is not None:
            replicas = as_count("replicas", replicas, least=2, most=_MOST_RUNGS)
        self.replicas = replicas

    def init_batch(self, position: Tree, target: Target) -> State:
        """`memory` holds the positions of the hot replicas, on a leading axis."""
        hot = _stack_copies(position, self._count_rungs(position) - 1)
        return State(position=position, log_density=target.log_density(position), memory=hot)

    def init_tuning(self, position: Tree) -> LadderAdapter:
        rungs = self._count_rungs(position)
        replicas = _stack_copies(self.kernel.init_tuning(position), rungs)
        return LadderAdapter.init(replicas, rungs=rungs, size=len(columns(position)))

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        betas = tuning.inverse_temperatures.astype(state.log_density.dtype)
        replicas, replica_tunings, infos = self._move_replicas(
            stream, state, tuning.replicas, target, warmup, betas
        )
        tuning = tuning.update(warmup, replica_tunings, _swap_log_ratios(replicas, betas))
        for parity in (0, 1):
            replicas = _swap(stream.fork("swap").fork(parity), replicas, betas, parity)

        cold = _coldest(replicas)
        hot = jax.tree.map(lambda x: x[1:], replicas.position)
        state = State(position=cold.position, log_density=cold.log_density, memory=hot)
        # The step is described by the cold replica, but costs the gradients of all.
        gradients = keep_unreported(jnp.sum(infos.gradients, 0))
        return state, tuning, _coldest(infos)._replace(gradients=gradients)

    def _move_replicas(
        self,
        stream: Bits,
        state: State,
        tunings: Tree,
        target: Target,
        warmup: Warmup,
        betas: Array,
    ) -> tuple[_Replicas, Tree, Info]:
        """One step of the inner kernel on every rung, each of which has its own tuning."""

        def move(rung: Array, beta: Array, position: Tree, tuning: Tree) -> Tree:
            # Rungs differ by address, so they share what chains share, such as an order of blocks.
            own_stream = stream.at(stream.draw, high=rung)
            tempered = target._replace(inverse_temperature=beta)
            # A swap has changed the position, so what the kernel caches is made afresh.
            start = self.kernel.init_batch(position, tempered)
            end, tuning, info = self.kernel.step_batch(own_stream, start, tuning, tempered, warmup)

            if end.log_density is None:
                log_density = target.log_density(end.position)
            else:
                log_density = end.log_density / beta
            replica = _Replicas(position=end.position, log_density=log_density.astype(betas.dtype))
            info = info._replace(gradients=gradient_count_with_restart(info))
            return replica, tuning, broadcast_info(info, stream)

        positions = jax.tree.map(
            lambda cold, hot: jnp.concatenate([cold[None], hot]), state.position, state.memory
        )
        return jax.vmap(move)(jnp.arange(len(betas)), betas, positions, tunings)

    def _count_rungs(self, position: Tree) -> int:
        if self.replicas is not None:
            return self.replicas
        size = len(columns(position))
        return min(2 + math.ceil(_RUNGS_PER_ROOT * math.sqrt(size)), _MOST_DEFAULT_RUNGS)

    def _unconstrained_entries(self, position: Tree) -> Tree:
        return self.kernel._unconstrained_entries(position)

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        dtype = jax.eval_shape(target.log_density_of_one, part).dtype
        tempered = target._replace(inverse_temperature=np.ones((), dtype))
        return replace(self, kernel=self.kernel._prepare(part, position, tempered))

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        cold = target._replace(inverse_temperature=jnp.ones((), state.log_density.dtype))
        return self.kernel._start_faults(self.kernel.init_batch(state.position, cold), cold)

    def _check_tuning(self, tuning: Tree) -> tuple[Check, ...]:
        return self.kernel._check_tuning(_coldest(tuning.replicas))

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        description = self.kernel._describe_tuning(_coldest(tuning.replicas))
        return description | {"powers": tuning.inverse_temperatures}


def _swap_log_ratios(replicas: _Replicas, betas: Array) -> Array:
    """The log of the Metropolis ratio for a swap of each rung with the next."""
    return -jnp.diff(betas)[:, None] * jnp.diff(replicas.log_density, axis=0)


def _swap(stream: Bits, replicas: _Replicas, betas: Array, parity: int) -> _Replicas:
    """Let the even or the odd pairs of rungs try a swap. No two such pairs share a rung."""
    log_ratios = _swap_log_ratios(replicas, betas)
    pairs = len(log_ratios)
    swaps = accept_test(stream.elements((pairs,), leading=True), log_ratios).accepted
    swaps &= (jnp.arange(pairs) % 2 == parity)[:, None]
    # Pair i joins the rungs i and i + 1.
    takes_next = jnp.pad(swaps, ((0, 1), (0, 0)))
    takes_previous = jnp.pad(swaps, ((1, 0), (0, 0)))

    def exchange(x: Array) -> Array:
        entry_axes = tuple(range(1, x.ndim - 1))
        result = jnp.where(jnp.expand_dims(takes_previous, entry_axes), jnp.roll(x, 1, 0), x)
        return jnp.where(jnp.expand_dims(takes_next, entry_axes), jnp.roll(x, -1, 0), result)

    return jax.tree.map(exchange, replicas)


def _coldest(by_rung: Tree) -> Tree:
    return jax.tree.map(lambda x: x[0], by_rung)


def _stack_copies(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)
