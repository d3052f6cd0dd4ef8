"""Gibbs sampling: one block of the position at a time."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_option
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import call, closure_converted
from jaxmc.mcmc._positions import conform, each_chain, key_type
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target, events, gradients_taken, per_chain
from jaxmc.mcmc.kernels._foreign import as_kernel, is_kernel

Name = str | tuple[str, ...]


class _Conditional(Kernel):
    """An exact draw of a block, given the rest."""

    draw: Function
    label: str
    _draw: Function | None
    _static = ("draw", "label")
    _spelling = "_Conditional draw label"

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        program = closure_converted(self._drawn, (key_type(), part, position), target.args)
        return replace(self, draw=None, _draw=program)

    def _drawn(self, key: Array, block: Tree, position: Tree, args: tuple[Any, ...]) -> Tree:
        value = call(self.label, self.draw, {"key": key, "position": position}, args)
        return conform(self.label, value, block)

    def init_batch(self, position: Tree, target: Target) -> State:
        return State(position)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def draw(key: Array, block: Tree, given: Tree) -> Tree:
            inputs = key, block, target.constrained(block, given)[0]
            return self._draw(*inputs) if self._draw else self._drawn(*inputs, target.args)

        block = each_chain(draw)(stream.keys(), state.position, target.given)
        if target.coldness is None:
            return State(block), None, Info(jnp.array(True))
        # The conditional is that of the cold law, so here it is only a proposal.
        old, new = (State(x, target.log_density(x)) for x in (state.position, block))
        correction = (old.log_density - new.log_density) / target.power
        if target.reference is not None:
            cold = target._replace(coldness=None, reference=None).log_density
            correction = cold(old.position) - cold(new.position)
        moved, info = self.accept(stream, old, new, correction)
        return State(moved.position), None, info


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

    names: tuple[Name, ...]
    kernels: tuple[Kernel, ...]
    order: str
    _static = ("names", "order")
    _spelling = "Gibbs names kernels order"

    def __init__(self, blocks: Mapping[Any, Any], *, order: str = "fixed") -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(
                f"`blocks` must be a dict from names to kernels or functions; got {blocks!r}."
            )
        check_option("order", order, ("fixed", "random"))
        self.names, self.order = tuple(blocks), order
        self.kernels = tuple(_as_block(f"blocks[{name!r}]", x) for name, x in blocks.items())

    def init_batch(self, position: Tree, target: Target) -> State:
        return State(position)

    def init_tuning(self, position: Tree) -> Tree:
        return tuple(kernel.init_tuning(part) for kernel, part in self._parts(position))

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        kernels = (
            kernel._traced(block, position, _given(name, part, target))
            for name, (kernel, block) in zip(self.names, self._parts(part), strict=True)
        )
        return replace(self, kernels=tuple(kernels))

    def _frees(self, position: Tree) -> Tree:
        flags = [kernel._frees(part) for kernel, part in self._parts(position)]
        # An entry in several blocks is transformed only if all of them expect that.
        freed = jax.tree.map(lambda _: True, position)
        for name, wanted in zip(self.names, flags, strict=True):
            freed = _merged(name, jax.tree.map(min, wanted, _part(name, freed)), freed)
        return freed

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        flaws: dict[str, Array] = {}
        for name, kernel in zip(self.names, self.kernels, strict=True):
            found = kernel._flaws(*_entered(name, kernel, state.position, target))
            flaws |= {f"In block {name!r}: {message}": x for message, x in found.items()}
        return flaws

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        return tuple(
            replace(check, message=f"In block {name!r}: {check.message}")
            for name, kernel, learned in zip(self.names, self.kernels, tuning, strict=True)
            for check in kernel._checks(learned)
        )

    def _described(self, tuning: Tree) -> dict[str, Any]:
        blocks = zip(self.names, self.kernels, tuning, strict=True)
        return {
            "blocks": {
                name if isinstance(name, str) else ", ".join(name): kernel._described(learned)
                for name, kernel, learned in blocks
            }
        }

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def update(i: int, carry: tuple[Tree, Tree, Info]) -> tuple[Tree, Tree, Info]:
            position, tuning, total = carry
            name, kernel = self.names[i], self.kernels[i]
            block, conditional = _entered(name, kernel, position, target)
            block, learned, info = kernel.step_batch(
                stream.fork(i), block, tuning[i], conditional, warmup
            )
            accepted = total.accepted + jnp.float32(info.accepted)
            gradients = total.gradients
            if (taken := gradients_taken(kernel, info)) is not None:
                gradients += taken + (taken > 0)  # and one more to enter the block
            flags = map(jnp.logical_or, events(total), events(info))
            total = Info(accepted, *flags)._replace(gradients=gradients)
            tuning = (*tuning[:i], learned, *tuning[i + 1 :])
            return _merged(name, block.position, position), tuning, total

        updates = [functools.partial(update, i) for i in range(len(self.names))]
        carry = (
            state.position,
            tuning,
            per_chain(Info(jnp.float32(0), gradients=jnp.float32(0)), stream),
        )
        if self.order == "fixed":
            for move in updates:
                carry = move(carry)
        else:
            # All chains share the order, so that only one block's work is done at a time.
            order = jnp.argsort(stream.fork("order").first((len(updates),)).words()[0])

            def update_one(carry: Any, i: Array) -> tuple[Any, None]:
                return loops.switch(i, [functools.partial(move, carry) for move in updates]), None

            carry, _ = loops.scan(update_one, carry, order)
        position, tuning, total = carry
        return State(position), tuning, total._replace(accepted=total.accepted / len(updates))

    def _parts(self, position: Tree) -> list[tuple[Kernel, Tree]]:
        named = {x for name in self.names for x in (name if isinstance(name, tuple) else (name,))}
        if not isinstance(position, dict) or set(position) != named:
            found = list(position) if isinstance(position, dict) else "a value that is not a dict"
            raise ValueError(
                f"`Gibbs` needs a dict position with exactly the entries that its blocks name, "
                f"{sorted(named)}; got {found}. Pass values that stay fixed in `args`."
            )
        pairs = zip(self.kernels, self.names, strict=True)
        return [(kernel, _part(name, position)) for kernel, name in pairs]


def _entered(name: Name, kernel: Kernel, position: Tree, target: Target) -> tuple[State, Target]:
    """A block's state and law. The others have moved, so what its kernel caches is made afresh."""
    conditional = _given(name, position, target)
    return kernel.init_batch(_part(name, position), conditional), conditional


def _given(name: Name, position: Tree, target: Target) -> Target:
    """The law of one block, given the rest of `position`."""
    outer = target.whole or (lambda position, _: position)
    return target._replace(
        given=(position, target.given),
        whole=lambda part, given: outer(_merged(name, part, given[0]), given[1]),
    )


def _as_block(label: str, value: Any) -> Kernel:
    if callable(value) and not is_kernel(value):
        return _Conditional(value, label, None)
    if not is_kernel(value):
        raise TypeError(
            f"`{label}` must be a kernel, or a function `(key, position, *args)` that draws the "
            f"block's new value; got {value!r}."
        )
    kernel = as_kernel(label, value)
    if not kernel._restarts:
        raise ValueError(
            f"`{label}` cannot be a {type(kernel).__name__} kernel, because the other blocks "
            "would not update its hot replicas. Put it around the whole `Gibbs` kernel instead."
        )
    return kernel


def _part(name: Name, position: Tree) -> Tree:
    return {x: position[x] for x in name} if isinstance(name, tuple) else position[name]


def _merged(name: Name, part: Tree, position: Tree) -> Tree:
    return position | (part if isinstance(name, tuple) else {name: part})
