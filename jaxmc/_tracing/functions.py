"""The user's functions, called on one draw at a time and checked."""

import contextlib
import inspect
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.sharding import in_either_mode
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import combine, partition
from jaxmc._tracing.program import Program

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def call(
    name: str, function: Function, inputs: dict[str, Tree], args: tuple[Any, ...] = ()
) -> Tree:
    """The user's function of `inputs`, whose names serve the messages, and then of `args`."""
    _check_arity(name, function, list(inputs), len(args))
    if "key" in inputs and jax.config.jax_debug_key_reuse:  # type: ignore[attr-defined]
        # One run is checked alone. A driver may repeat it, and `vmap` gives JAX false alarms.
        with jax.debug_key_reuse(False):
            values = call(name, function, inputs | {"key": jax.random.clone(inputs["key"])}, args)
        jax.jit(lambda: function(*inputs.values(), *args) is None).trace()
        return values
    before = _host_generators(function)
    try:
        values = in_either_mode(function, *inputs.values(), *args)
    except _TRACING_ERRORS as error:
        raise TypeError(
            f"`{name}` is traced by JAX, so it cannot use NumPy, SciPy, pandas, `math`, `float()`, "
            "`max()` or a Python `if` on its arguments. Use `jax.numpy`, `jnp.asarray` on a pandas "
            "column, and `jnp.where` to branch."
        ) from error
    except TypeError as error:
        if "string indexing" in str(error):
            error.add_note("A DataFrame is passed on as a matrix. For columns, pass `dict(frame)`.")
        raise
    if _host_generators(function) != before and _varies(lambda: function(*inputs.values(), *args)):
        raise TypeError(
            f"`{name}` is traced once, so a draw from NumPy, SciPy or `random` in it would be one "
            "constant. Draw with `mc.random` from a key: `mc.simulate` passes one for each run."
        )
    return values


def evaluate(name: str, function: Function, x: Tree, args: tuple[Any, ...]) -> Tree:
    """The user's function at `x`, as a pytree of real arrays."""
    is_key = isinstance(x, Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    values = call(name, function, {"key" if is_key else "x": x}, args)
    leaves = jax.tree.leaves(values)
    kinds = (jax.Array, np.ndarray, np.generic, int, float)
    if not leaves or not all(isinstance(y, kinds) and _is_real(y) for y in leaves):
        raise TypeError(
            f"`{name}` must return real numbers, alone or in a pytree; got {values!r}. Look for a "
            "missing `return`. Return the two parts of a complex number as a pair."
        )
    if not all(np.size(y) for y in leaves):
        raise ValueError(f"`{name}` must not return an empty array; got {values!r}.")
    return jax.tree.map(jnp.asarray, values)


def evaluate_number(name: str, function: Function, x: Tree, args: tuple[Any, ...]) -> Array:
    """`function` at one draw, as one float."""
    value = evaluate(name, function, x, args)
    if not isinstance(value, jax.Array) or value.dtype == bool:
        raise TypeError(f"`{name}` must return one real number; got {value!r}.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"`{name}` must return one number for one draw; got shape {jnp.shape(value)}. Add up "
            "its terms with `jnp.sum`, unless the draw holds several by mistake: it is one point."
        )
    return jnp.asarray(value, jnp.result_type(value, jnp.float32)).reshape(())


def as_program(
    check: Callable[..., Tree],
    name: str,
    function: Function,
    x: Tree,
    args: tuple[Any, ...] = (),
    *,
    differentiable: bool = True,
) -> Program:
    """The user's function as a program of one draw like `x`, whose constants include `args`.

    `check` is `evaluate` or `evaluate_number`. For `differentiable`, see `Program`.
    """
    return partial_program(
        lambda x, args: check(name, function, x, args), x, args, differentiable=differentiable
    )


def partial_program(body: Function, x: Tree, held: Tree, *, differentiable: bool = True) -> Program:
    """`body(x, held)` as a program of `x`. The numbers in `held` are constants, not literals."""
    arrays, skeleton = partition(held)

    def whole(arrays: list[Any], x: Tree) -> Tree:
        return body(x, combine(arrays, skeleton))

    program = Program(whole, arrays, x, differentiable=differentiable)
    return Program.of(program.code, [*program.constants, *arrays])


def closure_converted(body: Callable[..., Tree], inputs: tuple[Tree, ...], *held: Any) -> Function:
    """`body(*inputs, *held)` as a function of inputs like these, whose constants include `held`.

    It is a `Program`, except inside `shard_map`, where types depend on what varies by device.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return lambda *inputs: body(*inputs, *held)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), inputs)
    return partial_program(lambda inputs, held: body(*inputs, *held), types, held)


def _check_arity(name: str, function: Function, inputs: list[str], extra: int) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in function need not have one
        return
    try:
        signature.bind(*inputs, *range(extra))
    except TypeError:
        given = ", ".join([*inputs, *(f"args[{i}]" for i in range(extra))])
        raise TypeError(
            f"`{name}` must take ({given}); it takes {signature}. A draw of several numbers is "
            f"one argument{', and every function of the problem gets all of `args`' * bool(extra)}."
        ) from None


def _host_generators(function: Function) -> list[Any]:
    """The states of the random generators outside JAX that `function` may use."""
    own = [x for x in _reachable(function, set()) if isinstance(x, np.random.Generator)]
    words, *position = list(np.random.get_state())[1:]
    return [
        random.getstate(),
        np.asarray(words).tobytes(),
        position,
        [str(x.bit_generator.state) for x in own],
    ]


def _reachable(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value`, and what it names in its own module or encloses, if it is a function."""
    yield value
    if inspect.isfunction(value) and id(value) not in seen:
        seen.add(id(value))
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                named.append(cell.cell_contents)
        for part in named:
            if not inspect.isfunction(part) or part.__globals__ is value.__globals__:
                yield from _reachable(part, seen)


def _varies(function: Callable[[], Tree]) -> bool:
    """Whether two traces differ. Another thread, or a fixed seed, moves a generator harmlessly."""
    first, second = (jax.make_jaxpr(lambda: function())() for _ in range(2))
    pairs = zip(first.consts, second.consts, strict=False)
    return str(first) != str(second) or any(
        isinstance(x, np.ndarray) and not np.array_equal(x, y, equal_nan=True) for x, y in pairs
    )


def _is_real(value: Any) -> bool:
    dtype = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
