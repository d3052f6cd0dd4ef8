"""Gibbs sampling: one block of the position at a time.

A move that leaves a block's conditional law unchanged leaves the joint law unchanged too. So a
sweep may draw some blocks exactly, and move the others with any kernel (Geman and Geman,
"Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of images", 1984). Each
block's kernel keeps its own tuning.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_option
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.functions import call, closure_converted
from jaxmc.mcmc._positions import conform, each_chain, key_type
from jaxmc.mcmc._state import Info, State, gradient_count_with_restart, keep_unreported
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel, broadcast_info
from jaxmc.mcmc.kernels._foreign import as_kernel, is_kernel

BlockName = str | tuple[str, ...]
"""The name of an entry, or those of several entries that move together."""


class _PartialSweep(NamedTuple):
    """The position after some blocks have moved, each block's tuning, and their summed `Info`."""

    position: Tree
    tunings: tuple[Tree, ...]
    info: Info


class Gibbs(Kernel):
    """Update each block of a dict position in turn, given the others (Geman and Geman, 1984).

    Args:
        blocks: maps the name of an entry, or a tuple of names that move together, to a kernel or
            a function. A kernel sees the log density as a function of the block alone. A function
            `(key, position, *args)` draws the block's new value from its exact conditional law,
            as a dict for a tuple of names.
        order: "fixed" to update the blocks as typed, or "random" to shuffle them at each sweep.

    >>> def given(other):  # a normal pair with correlation 0.6
    ...     return lambda key, p: 0.6 * p[other] + 0.8 * jax.random.normal(key)
    >>> kernel = mc.mcmc.Gibbs({"x": given("y"), "y": given("x")})
    >>> chains = mc.mcmc.sample(key, None, {"x": 0.0, "y": 0.0}, kernel=kernel)
    >>> print(f"{jnp.mean(chains.draws['x'] * chains.draws['y']):.1f}")
    0.6
    """

    names: tuple[BlockName, ...]
    kernels: tuple[Kernel, ...]
    order: str
    _static = ("names", "order")

    def __init__(self, blocks: Mapping[Any, Any], *, order: str = "fixed") -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(
                f"`blocks` must be a dict from names to kernels or functions; got {blocks!r}."
            )
        check_option("order", order, ("fixed", "random"))
        self.names = tuple(blocks)
        self.kernels = tuple(_as_block(f"blocks[{name!r}]", x) for name, x in blocks.items())
        self.order = order

    def init_batch(self, position: Tree, target: Target) -> State:
        return State(position=position)

    def init_tuning(self, position: Tree) -> Tree:
        self._check_entries(position)
        return tuple(kernel.init_tuning(_block_of(position, name)) for name, kernel in self._blocks)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        count = len(self.names)

        def move_block(index: int, sweep: _PartialSweep) -> _PartialSweep:
            return self._move_block(index, stream.fork(index), sweep, target, warmup)

        def move_chosen_block(sweep: _PartialSweep, chosen: Array) -> tuple[_PartialSweep, None]:
            branches = [functools.partial(move_block, index, sweep) for index in range(count)]
            return loops.switch(chosen, branches), None

        no_info = broadcast_info(Info(accepted=jnp.float32(0), gradients=jnp.float32(0)), stream)
        sweep = _PartialSweep(position=state.position, tunings=tuning, info=no_info)
        if self.order == "fixed":
            for index in range(count):
                sweep = move_block(index, sweep)
        else:
            # All chains share the order, so that only one block's work is done at a time.
            random_words, _ = stream.fork("order").first((count,)).words()
            sweep, _ = loops.scan(move_chosen_block, sweep, jnp.argsort(random_words))

        info = sweep.info._replace(
            accepted=sweep.info.accepted / count, gradients=keep_unreported(sweep.info.gradients)
        )
        return State(position=sweep.position), sweep.tunings, info

    def _move_block(
        self, index: int, stream: Bits, sweep: _PartialSweep, target: Target, warmup: Warmup
    ) -> _PartialSweep:
        name, kernel = self._blocks[index]
        conditional = _conditional_target(target, sweep.position, name)
        # The other blocks have moved, so what this one's kernel caches is made afresh.
        state = kernel.init_batch(_block_of(sweep.position, name), conditional)
        tunings = list(sweep.tunings)
        state, tunings[index], info = kernel.step_batch(
            stream, state, tunings[index], conditional, warmup
        )
        return _PartialSweep(
            position=_with_block(sweep.position, name, state.position),
            tunings=tuple(tunings),
            info=_add_info(sweep.info, info),
        )

    @property
    def _blocks(self) -> list[tuple[BlockName, Kernel]]:
        return list(zip(self.names, self.kernels, strict=True))

    def _check_entries(self, position: Tree) -> None:
        named = {entry for name in self.names for entry in _entries_of(name)}
        if isinstance(position, dict) and set(position) == named:
            return
        found = list(position) if isinstance(position, dict) else "a value that is not a dict"
        raise ValueError(
            f"`Gibbs` needs a dict position with exactly the entries that its blocks name, "
            f"{sorted(named)}; got {found}. Pass values that stay fixed in `args`."
        )

    def _unconstrained_entries(self, position: Tree) -> Tree:
        self._check_entries(position)
        # An entry in several blocks is transformed only if all of them expect that.
        flags = jax.tree.map(lambda _: True, position)
        for name, kernel in self._blocks:
            wanted = kernel._unconstrained_entries(_block_of(position, name))
            agreed = jax.tree.map(min, wanted, _block_of(flags, name))
            flags = _with_block(flags, name, agreed)
        return flags

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        self._check_entries(part)
        kernels = []
        for name, kernel in self._blocks:
            conditional = _conditional_target(target, part, name)
            kernels.append(kernel._prepare(_block_of(part, name), position, conditional))
        return replace(self, kernels=tuple(kernels))

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        faults = {}
        for name, kernel in self._blocks:
            conditional = _conditional_target(target, state.position, name)
            block_state = kernel.init_batch(_block_of(state.position, name), conditional)
            for message, flags in kernel._start_faults(block_state, conditional).items():
                faults[f"In block {name!r}: {message}"] = flags
        return faults

    def _check_tuning(self, tuning: Tree) -> tuple[Check, ...]:
        checks = []
        for (name, kernel), block_tuning in zip(self._blocks, tuning, strict=True):
            for check in kernel._check_tuning(block_tuning):
                checks.append(replace(check, message=f"In block {name!r}: {check.message}"))
        return tuple(checks)

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        blocks = {}
        for (name, kernel), block_tuning in zip(self._blocks, tuning, strict=True):
            blocks[", ".join(_entries_of(name))] = kernel._describe_tuning(block_tuning)
        return {"blocks": blocks}


class _Conditional(Kernel):
    """An exact draw of a block given the rest, by the user's function. Errors call it `label`."""

    draw: Function
    label: str
    _program: Function | None  # `_call_draw`, once `_prepare` has converted it
    _static = ("draw", "label")

    def init_batch(self, position: Tree, target: Target) -> State:
        return State(position=position)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def draw_one(key: Array, block: Tree, given: Tree) -> Tree:
            return self._call_draw(key, block, target.user_position(block, given), target.args)

        block = each_chain(draw_one)(stream.keys(), state.position, target.given)
        if target.inverse_temperature is None:
            return State(position=block), None, Info(accepted=jnp.array(True), gradients=0)

        # The conditional is that of the untempered law, so here it is only a proposal, whose
        # density is that law's up to a constant.
        old = State(position=state.position, log_density=target.log_density(state.position))
        new = State(position=block, log_density=target.log_density(block))
        if target.reference is None:
            correction = (old.log_density - new.log_density) / target.power
        else:
            untempered = target._replace(inverse_temperature=None, reference=None)
            correction = untempered.log_density(old.position) - untempered.log_density(block)
        state, info = self.accept(stream, old, new, correction)
        return State(position=state.position), None, info._replace(gradients=0)

    def _call_draw(self, key: Array, block: Tree, position: Tree, args: tuple[Any, ...]) -> Tree:
        if self._program is not None:
            return self._program(key, block, position)
        value = call(self.label, self.draw, {"key": key, "position": position}, args)
        return conform(self.label, value, block)

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        program = closure_converted(self._call_draw, (key_type(), part, position), target.args)
        return replace(self, draw=None, _program=program)


def _as_block(label: str, value: Any) -> Kernel:
    if callable(value) and not is_kernel(value):
        return _Conditional(draw=value, label=label, _program=None)
    if not is_kernel(value):
        raise TypeError(
            f"`{label}` must be a kernel, or a function `(key, position, *args)` that draws the "
            f"block's new value; got {value!r}."
        )
    kernel = as_kernel(label, value)
    if not kernel._can_restart:
        raise ValueError(
            f"`{label}` cannot be a {type(kernel).__name__} kernel, because the other blocks "
            "would not update its hot replicas. Put it around the whole `Gibbs` kernel instead."
        )
    return kernel


def _add_info(total: Info, info: Info) -> Info:
    return Info(
        accepted=total.accepted + jnp.float32(info.accepted),
        invalid=jnp.logical_or(total.invalid, info.invalid),
        divergent=jnp.logical_or(total.divergent, info.divergent),
        failed=jnp.logical_or(total.failed, info.failed),
        gradients=total.gradients + gradient_count_with_restart(info),
    )


def _conditional_target(target: Target, position: Tree, name: BlockName) -> Target:
    """The law of one block, given the rest of `position`."""

    def assemble(block: Tree, given: tuple[Tree, Tree]) -> Tree:
        rest, outer_given = given
        whole = _with_block(rest, name, block)
        if target.assemble is None:
            return whole
        # This `Gibbs` kernel is itself a block of another.
        return target.assemble(whole, outer_given)

    return target._replace(given=(position, target.given), assemble=assemble)


def _entries_of(name: BlockName) -> tuple[str, ...]:
    if isinstance(name, tuple):
        return name
    return (name,)


def _block_of(position: Tree, name: BlockName) -> Tree:
    if isinstance(name, tuple):
        return {entry: position[entry] for entry in name}
    return position[name]


def _with_block(position: Tree, name: BlockName, block: Tree) -> Tree:
    if isinstance(name, tuple):
        return position | block
    return position | {name: block}
