"""The user's functions, called on one draw at a time and checked.

In each function here, `name` is the argument by which the user passed theirs, for the messages.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.sharding import in_either_mode
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.host_randomness import generator_states, traces_differ
from jaxmc._tracing.programs.partition import combine, partition
from jaxmc._tracing.programs.program import Program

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
        return _call_checking_key_reuse(name, function, inputs, args)

    arguments = (*inputs.values(), *args)
    states_before = generator_states(function)
    try:
        values = in_either_mode(function, *arguments)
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
    if generator_states(function) != states_before and traces_differ(lambda: function(*arguments)):
        raise TypeError(
            f"`{name}` is traced once, so a draw from NumPy, SciPy or `random` in it would be one "
            "constant. Draw with `mc.random` from a key: `mc.simulate` passes one for each run."
        )
    return values


def _call_checking_key_reuse(
    name: str, function: Function, inputs: dict[str, Tree], args: tuple[Any, ...]
) -> Tree:
    """One run is checked alone. A driver may repeat it, and `vmap` gives JAX false alarms."""
    with jax.debug_key_reuse(False):
        values = call(name, function, inputs | {"key": jax.random.clone(inputs["key"])}, args)

    def run_once() -> None:
        function(*inputs.values(), *args)

    jax.jit(run_once).trace()  # JAX checks the keys of each program that it traces
    return values


def _check_arity(name: str, function: Function, inputs: list[str], num_args: int) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in function need not have one
        return
    expected = [*inputs, *(f"args[{i}]" for i in range(num_args))]
    try:
        signature.bind(*expected)
    except TypeError:
        hint = "A draw of several numbers is one argument"
        if num_args:
            hint += ", and every function of the problem gets all of `args`"
        raise TypeError(
            f"`{name}` must take ({', '.join(expected)}); it takes {signature}. {hint}."
        ) from None


def evaluate(name: str, function: Function, x: Tree, args: tuple[Any, ...]) -> Tree:
    """The user's function at `x`, as a pytree of real arrays."""
    is_key = isinstance(x, Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    input_name = "key" if is_key else "x"
    values = call(name, function, {input_name: x}, args)
    leaves = jax.tree.leaves(values)
    if not leaves or not all(map(_holds_real_numbers, leaves)):
        raise TypeError(
            f"`{name}` must return real numbers, alone or in a pytree; got {values!r}. Look for a "
            "missing `return`. Return the two parts of a complex number as a pair."
        )
    if any(np.size(leaf) == 0 for leaf in leaves):
        raise ValueError(f"`{name}` must not return an empty array; got {values!r}.")
    return jax.tree.map(jnp.asarray, values)


def _holds_real_numbers(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
        return False
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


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

    def checked(x: Tree, args: tuple[Any, ...]) -> Tree:
        return check(name, function, x, args)

    return partial_program(checked, x, args, differentiable=differentiable)


def partial_program(body: Function, x: Tree, held: Tree, *, differentiable: bool = True) -> Program:
    """`body(x, held)` as a program of `x`.

    The numbers in `held` are constants and not literals, so that new ones compile nothing.
    """
    arrays, skeleton = partition(held)

    def of_arrays(arrays: list[Any], x: Tree) -> Tree:
        return body(x, combine(arrays, skeleton))

    program = Program(of_arrays, arrays, x, differentiable=differentiable)
    # The arrays are the first arguments, so they can join the constants that precede them.
    return Program.of(program.code, [*program.constants, *arrays])


def closure_converted(body: Callable[..., Tree], inputs: tuple[Tree, ...], *held: Any) -> Function:
    """`body(*inputs, *held)` as a function of inputs like these, whose constants include `held`.

    It is a `Program`, except inside `shard_map`, where types depend on what varies by device.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return lambda *inputs: body(*inputs, *held)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), inputs)
    return partial_program(lambda inputs, held: body(*inputs, *held), types, held)
