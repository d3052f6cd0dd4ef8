"""`lax` loops that also run inside a user's `shard_map`.

There, a carry that starts as a constant and comes to vary across devices is a type error.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

Carry = TypeVar("Carry")


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """`tree`, typed as varying over at least these axes of the mesh."""

    def cast(x: Any) -> Any:
        missing = axes - jax.typeof(x).manual_axis_type.varying
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    types = [jax.typeof(x).manual_axis_type for x in jax.tree.leaves(tree)]
    return frozenset().union(*(kind.varying for kind in types))


def _widened(
    update: Callable[[Carry], Any], initial: Carry
) -> tuple[Carry, Callable[[Carry], Carry]]:
    """`initial`, varying over each axis that `update` varies over, and the cast that did it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return initial, lambda carry: carry
    axes = varying_axes((initial, jax.eval_shape(update, initial)))
    return varying(initial, axes), lambda carry: varying(carry, axes)


def while_loop(
    unfinished: Callable[[Carry], Any], update: Callable[[Carry], Carry], initial: Carry
) -> Carry:
    """`lax.while_loop`. Give `unfinished` a cap, and write it so that NaN ends the loop."""
    initial, widen = _widened(lambda carry: (update(carry), unfinished(carry)), initial)
    return lax.while_loop(unfinished, lambda carry: widen(update(carry)), initial)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    initial: Carry,
    inputs: Any = None,
    length: int | None = None,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    initial, widen = _widened(
        lambda carry: step(carry, jax.tree.map(lambda x: x[0], inputs))[0], initial
    )

    def widened_step(carry: Carry, x: Any) -> tuple[Carry, Any]:
        carry, output = step(carry, x)
        return widen(carry), output

    return lax.scan(widened_step, initial, inputs, length)


def fori_loop(
    start: Any, stop: Any, update: Callable[[Any, Carry], Carry], initial: Carry
) -> Carry:
    """`lax.fori_loop`."""
    initial, widen = _widened(lambda carry: (update(start, carry), start, stop), initial)
    return lax.fori_loop(start, stop, lambda i, carry: widen(update(i, carry)), initial)


def switch(index: Any, branches: Sequence[Callable[[], Carry]]) -> Carry:
    """`lax.switch`, whose branches may differ in what varies across devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.switch(index, branches)
    axes = varying_axes((index, [jax.eval_shape(branch) for branch in branches]))
    return lax.switch(index, [lambda branch=branch: varying(branch(), axes) for branch in branches])


def cond(flag: Any, yes: Callable[[], Carry], no: Callable[[], Carry]) -> Carry:
    """`lax.cond`."""
    return switch(flag.astype("int32"), (no, yes))
