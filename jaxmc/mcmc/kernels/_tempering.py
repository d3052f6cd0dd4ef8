"""Parallel tempering, for targets with several modes."""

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
from jaxmc.mcmc.adaptation import Dial, Warmup
from jaxmc.mcmc.kernels._base import (
    Info,
    Kernel,
    State,
    Target,
    accept_test,
    gradients_taken,
    per_chain,
)
from jaxmc.mcmc.kernels._foreign import as_kernel

_SWAP_RATE = 0.5
_MOST_REPLICAS = 32
_WIDEST_GAP = math.log(10)
_LEAST_POWER = 1e-6


class Ladder(NamedTuple):
    """The gaps between the logs of neighbouring powers, and each replica's own tuning."""

    gaps: Dial
    replicas: Tree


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
    _spelling = "Tempering kernel replicas"
    _restarts = False

    def __init__(self, kernel: Any, *, replicas: int | None = None) -> None:
        self.kernel = as_kernel("kernel", kernel)
        if not self.kernel._restarts:
            raise ValueError(
                "`kernel` is tempered already, and one `Tempering` cannot hold another. To reach "
                "hotter rungs, give the one that you have more `replicas`."
            )
        self.replicas = (
            None if replicas is None else as_count("replicas", replicas, least=2, most=2**16)
        )

    def _count(self, position: Tree) -> int:
        usual = 2 + math.ceil(5 * math.sqrt(len(columns(position))))
        return self.replicas or min(usual, _MOST_REPLICAS)

    def init_batch(self, position: Tree, target: Target) -> State:
        """`memory` holds the positions of the hot replicas, on a leading axis."""
        hot = _repeated(position, self._count(position) - 1)
        return State(position, target.log_density(position), hot)

    def init_tuning(self, position: Tree) -> Ladder:
        count, size = self._count(position), len(columns(position))
        gaps = Dial.at(jnp.full(count - 1, 1.5 / math.sqrt(size)), jnp.float32)
        return Ladder(gaps, _repeated(self.kernel.init_tuning(position), count))

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        heated = target._replace(coldness=np.ones((), jax.eval_shape(target.at, part).dtype))
        return replace(self, kernel=self.kernel._traced(part, position, heated))

    def _frees(self, position: Tree) -> Tree:
        return self.kernel._frees(position)

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        coldest = target._replace(coldness=jnp.ones((), state.log_density.dtype))
        return self.kernel._flaws(self.kernel.init_batch(state.position, coldest), coldest)

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        return self.kernel._checks(jax.tree.map(lambda x: x[0], tuning.replicas))

    def _described(self, tuning: Tree) -> dict[str, Any]:
        coldest = self.kernel._described(jax.tree.map(lambda x: x[0], tuning.replicas))
        return coldest | {"powers": _powers(tuning.gaps.value)}

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        dtype = state.log_density.dtype
        powers = _powers(tuning.gaps.value).astype(dtype)
        rungs = jnp.arange(len(powers))

        def move(rung: Array, power: Array, position: Tree, tuning: Tree) -> Tree:
            # Rungs differ by address, so they share what chains share, such as an order of blocks.
            own, heated = stream.at(stream.draw, high=rung), target._replace(coldness=power)
            moved, tuning, info = self.kernel.step_batch(
                own, self.kernel.init_batch(position, heated), tuning, heated, warmup
            )
            if moved.log_density is None:
                density = target.log_density(moved.position)
            else:
                density = moved.log_density / power
            return (moved.position, density.astype(dtype)), tuning, per_chain(info, stream)

        positions = jax.tree.map(
            lambda cold, hot: jnp.concatenate([cold[None], hot]), state.position, state.memory
        )
        ladder, learned, info = jax.vmap(move)(rungs, powers, positions, tuning.replicas)
        log_ratios = _log_ratios(powers, ladder[1])
        for parity in (0, 1):
            ladder = _swapped(stream.fork("swap").fork(parity), ladder, powers, parity)

        def spaced() -> Dial:
            chances = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0)))
            return tuning.gaps.turned((warmup.mean(chances) - _SWAP_RATE) / 2, most=_WIDEST_GAP)

        gradients = gradients_taken(self.kernel, info)
        if gradients is not None and gradients.ndim:
            gradients = jnp.sum(gradients + (gradients > 0), 0)  # and one more to enter each rung
        (cold, density), info = jax.tree.map(lambda x: x[0], (ladder, info))
        info = info._replace(gradients=gradients)
        hot = jax.tree.map(lambda x: x[1:], ladder[0])
        return State(cold, density, hot), Ladder(warmup.learn(tuning.gaps, spaced), learned), info


def _powers(gaps: Array) -> Array:
    return jnp.maximum(jnp.exp(-jnp.cumulative_sum(gaps, include_initial=True)), _LEAST_POWER)


def _log_ratios(powers: Array, log_densities: Array) -> Array:
    """The log of the Metropolis ratio for a swap of each rung with the next."""
    return -jnp.diff(powers)[:, None] * jnp.diff(log_densities, axis=0)


def _swapped(stream: Bits, ladder: tuple[Tree, Array], powers: Array, parity: int) -> Tree:
    """Positions and log densities, after the even or the odd pairs of rungs try a swap."""
    log_ratios = _log_ratios(powers, ladder[1])
    swaps = accept_test(stream.elements((len(log_ratios),), leading=True), log_ratios).accepted
    swaps &= (jnp.arange(len(swaps)) % 2 == parity)[:, None]
    up, down = jnp.pad(swaps, ((0, 1), (0, 0))), jnp.pad(swaps, ((1, 0), (0, 0)))

    def exchange(x: Array) -> Array:
        others = tuple(range(1, x.ndim - 1))
        x_or_below = jnp.where(jnp.expand_dims(down, others), jnp.roll(x, 1, 0), x)
        return jnp.where(jnp.expand_dims(up, others), jnp.roll(x, -1, 0), x_or_below)

    return jax.tree.map(exchange, ladder)


def _repeated(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)
