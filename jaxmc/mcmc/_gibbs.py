"""Gibbs sampling: one block of the position at a time."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_option
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._tracing.functions import call
from jaxmc.mcmc._foreign import as_kernel, is_kernel
from jaxmc.mcmc._kernel import Info, Kernel, State, metropolis_hastings, per_chain
from jaxmc.mcmc._positions import conform, each_chain
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup

Name = str | tuple[str, ...]


class _Conditional(Kernel):
    """An exact draw of a block, given the rest."""

    draw: Callable[..., Tree]
    label: str
    _static = ("draw", "label")

    def __init__(self, draw: Callable[..., Tree], label: str) -> None:
        self.draw, self.label = draw, label

    def _init(self, position: Tree, target: Target) -> State:
        return State(position)

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        def draw(key: Array, block: Tree, given: Tree) -> Tree:
            inputs = {"key": key, "position": target.values(block, given)}
            return conform(self.label, call(self.label, self.draw, inputs, target.args), block)

        block = each_chain(draw)(bits.keys(), state.position, target.given)
        if not target.is_heated:
            return State(block), None, Info(jnp.array(True))
        # The conditional is that of the cold law, so here it is only a proposal.
        old, new = (State(x, target.log_density(x)) for x in (state.position, block))
        correction = (old.log_density - new.log_density) / target.power
        moved, info = metropolis_hastings(bits, old, new, correction)
        return State(moved.position), None, info


class Gibbs(Kernel):
    """Update each block of a dict position in turn, given the others (Geman and Geman, 1984).

    `blocks` maps the name of an entry, or a tuple of names that move together, to one of:

    - a function `(key, position, *args)` that draws the block's new value from its exact
      conditional law (a dict of values for a tuple of names);
    - a kernel, which sees the log density as a function of the block alone.

    `order` is "fixed" (as typed) or "random" (shuffled at each sweep).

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

    def __init__(self, blocks: Mapping[Any, Any], *, order: str = "fixed") -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(
                f"`blocks` must be a dict from names to kernels or functions; got {blocks!r}."
            )
        check_option("order", order, ("fixed", "random"))
        self.names, self.order = tuple(blocks), order
        self.kernels = tuple(_as_block(f"blocks[{name!r}]", x) for name, x in blocks.items())

    def _init(self, position: Tree, target: Target) -> State:
        return State(position)

    def _tuning(self, position: Tree) -> Tree:
        return tuple(kernel._tuning(part) for kernel, part in self._parts(position))

    def _frees(self, position: Tree) -> Tree:
        flags = [kernel._frees(part) for kernel, part in self._parts(position)]
        # An entry in several blocks is transformed only if all of them expect that.
        freed = jax.tree.map(lambda _: True, position)
        for name, wanted in zip(self.names, flags, strict=True):
            freed = _merged(name, jax.tree.map(min, wanted, _part(name, freed)), freed)
        return freed

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        flaws: dict[str, Array] = {}
        for name, (kernel, part) in zip(self.names, self._parts(state.position), strict=True):
            conditional = target.of_block(state.position, functools.partial(_merged, name))
            found = kernel._flaws(kernel._init(part, conditional), conditional)
            flaws |= {f"In block {name!r}: {message}": x for message, x in found.items()}
        return flaws

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        pairs = zip(self.kernels, tuning, strict=True)
        return tuple(check for kernel, learned in pairs for check in kernel._checks(learned))

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        def update(i: int, carry: tuple[Tree, Tree, Info]) -> tuple[Tree, Tree, Info]:
            position, tuning, total = carry
            name, kernel = self.names[i], self.kernels[i]
            conditional = target.of_block(position, functools.partial(_merged, name))
            # The other blocks have moved, so whatever the kernel caches is computed afresh.
            block = kernel._init(_part(name, position), conditional)
            block, learned, info = kernel._step(bits.fork(i), block, tuning[i], conditional, warmup)
            accepted = total.accepted + jnp.float32(info.accepted)
            total = Info(accepted, *map(jnp.logical_or, total[1:], info[1:]))
            tuning = (*tuning[:i], learned, *tuning[i + 1 :])
            return _merged(name, block.position, position), tuning, total

        updates = [functools.partial(update, i) for i in range(len(self.names))]
        carry = (state.position, tuning, per_chain(Info(jnp.float32(0)), bits))
        if self.order == "fixed":
            for move in updates:
                carry = move(carry)
        else:
            # All chains share the order, so that only one block's work is done at a time.
            order = jnp.argsort(bits.fork("order").first((len(updates),)).words()[0])

            def update_one(carry: Any, i: Array) -> tuple[Any, None]:
                return loops.switch(i, [functools.partial(move, carry) for move in updates]), None

            carry, _ = loops.scan(update_one, carry, order)
        position, tuning, total = carry
        return State(position), tuning, total._replace(accepted=total.accepted / len(updates))

    def _parts(self, position: Tree) -> list[tuple[Kernel, Tree]]:
        named = {x for name in self.names for x in (name if isinstance(name, tuple) else (name,))}
        if not isinstance(position, dict) or set(position) != named:
            found = list(position) if isinstance(position, dict) else "no dict"
            raise ValueError(
                f"`Gibbs` needs a dict position with exactly the entries that its blocks name, "
                f"{sorted(named)}; got {found}. Pass values that stay fixed in `args`."
            )
        pairs = zip(self.kernels, self.names, strict=True)
        return [(kernel, _part(name, position)) for kernel, name in pairs]


def _as_block(label: str, value: Any) -> Kernel:
    if callable(value) and not is_kernel(value):
        return _Conditional(value, label)
    if not is_kernel(value):
        raise TypeError(
            f"`{label}` must be a kernel, or a function `(key, position, *args)` that draws the "
            f"block's new value; got {value!r}."
        )
    kernel = as_kernel(label, value)
    if not kernel._restarts:
        raise ValueError(
            f"`{label}` cannot be a {type(kernel).__name__} kernel, whose hidden replicas the "
            "other blocks would not respect. Put it around the `Gibbs` kernel instead."
        )
    return kernel


def _part(name: Name, position: Tree) -> Tree:
    return {x: position[x] for x in name} if isinstance(name, tuple) else position[name]


def _merged(name: Name, part: Tree, position: Tree) -> Tree:
    return position | (part if isinstance(name, tuple) else {name: part})
