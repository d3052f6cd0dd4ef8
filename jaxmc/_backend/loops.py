"""`lax` loops and branches that also run inside a user's `shard_map`.

There, each array's type says over which mesh axes it varies, and a carry that starts as a constant
and comes to vary is a type error. So these cast the carry to vary over every axis that it could.
Outside `shard_map` they are those of `lax`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

Carry = TypeVar("Carry")
Axes = frozenset[Any]


def while_loop(
    unfinished: Callable[[Carry], Any], update: Callable[[Carry], Carry], initial: Carry
) -> Carry:
    """`lax.while_loop`. Give `unfinished` a cap, and write it so that NaN ends the loop."""
    axes = _carry_axes(initial, lambda carry: (update(carry), unfinished(carry)))
    return lax.while_loop(
        unfinished, lambda carry: varying(update(carry), axes), varying(initial, axes)
    )


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    initial: Carry,
    inputs: Any = None,
    length: int | None = None,
) -> tuple[Carry, Any]:
    """`lax.scan`."""

    def first_step(carry: Carry) -> Carry:
        carry, _ = step(carry, jax.tree.map(lambda x: x[0], inputs))
        return carry

    axes = _carry_axes(initial, first_step)

    def varying_step(carry: Carry, x: Any) -> tuple[Carry, Any]:
        carry, output = step(carry, x)
        return varying(carry, axes), output

    return lax.scan(varying_step, varying(initial, axes), inputs, length)


def fori_loop(
    start: Any, stop: Any, update: Callable[[Any, Carry], Carry], initial: Carry
) -> Carry:
    """`lax.fori_loop`."""
    axes = _carry_axes(initial, lambda carry: (update(start, carry), start, stop))
    return lax.fori_loop(
        start, stop, lambda i, carry: varying(update(i, carry), axes), varying(initial, axes)
    )


def switch(index: Any, branches: Sequence[Callable[[], Carry]]) -> Carry:
    """`lax.switch`, whose branches may differ in what varies across devices."""
    if not _is_inside_shard_map():
        return lax.switch(index, branches)
    axes = varying_axes((index, [jax.eval_shape(branch) for branch in branches]))

    def take(branch: Callable[[], Carry]) -> Carry:
        return varying(branch(), axes)

    return lax.switch(index, [functools.partial(take, branch) for branch in branches])


def cond(flag: Any, yes: Callable[[], Carry], no: Callable[[], Carry]) -> Carry:
    """`lax.cond`."""
    return switch(flag.astype("int32"), (no, yes))


def varying(tree: Any, axes: Axes) -> Any:
    """`tree`, typed as varying over at least these axes of the mesh."""
    if not axes:
        return tree

    def cast(x: Any) -> Any:
        missing = axes - jax.typeof(x).manual_axis_type.varying
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree)


def varying_axes(tree: Any) -> Axes:
    """The axes of the mesh over which some leaf of `tree` varies."""
    each = [jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)]
    return frozenset().union(*each)


def _carry_axes(initial: Carry, one_turn: Callable[[Carry], Any]) -> Axes:
    """The axes over which a carry varies, or anything that one turn computes from it."""
    if not _is_inside_shard_map():
        return frozenset()
    return varying_axes((initial, jax.eval_shape(one_turn, initial)))


def _is_inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)
