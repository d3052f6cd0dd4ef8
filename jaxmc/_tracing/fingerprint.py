"""Knowing a function again by its traced program, which is never stale."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmc._core.pytree import Static
from jaxmc._core.status import PACKAGE

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(value: Any, *, rules: bool) -> Hashable:
    """A key that is equal for two programs only if they compute the same thing.

    With `rules`, their custom derivatives must agree too. Whatever is not understood goes by its
    identity, which can only make two programs differ.
    """
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if type(value) in (tuple, list):
        return tuple(fingerprint(x, rules=rules) for x in value)
    return _of_program(value, rules) if isinstance(value, Jaxpr | ClosedJaxpr) else Static(value)


def _of_program(program: Any, rules: bool) -> Hashable:
    jaxpr: Any = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, fingerprint(np.asarray(x.val), rules=rules)
        return x.aval, numbers.setdefault(x, len(numbers))

    parts: list[Any] = [fingerprint(list(getattr(program, "consts", ())), rules=rules)]
    parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        variables = map(name, [*equation.invars, *equation.outvars])
        parts.append((equation.primitive, _options(equation, rules), *variables))
    return Static((*parts, *map(name, jaxpr.outvars)))


# JAX keeps one program for each use of a jitted function, so each is walked once.
_of_jitted = functools.lru_cache(maxsize=512)(_of_program)


def _options(equation: Any, rules: bool) -> Hashable:
    name, options = equation.primitive.name, dict(equation.params)
    if name in _CUSTOM_RULES:  # whose rules are new objects at each trace
        return _of_program(options["call_jaxpr"], rules), _derivative(equation) if rules else None
    callee = _of_jitted(options.pop("jaxpr"), rules) if name == "jit" else None
    return callee, *((key, fingerprint(x, rules=rules)) for key, x in options.items())


def _derivative(equation: Any) -> Hashable:
    """A custom rule, by the program that it gives. Ours are not traced, since they may warn."""
    callee = equation.params["call_jaxpr"].jaxpr
    if PACKAGE in callee.debug_info.func_src_info:
        return Static(equation.params)
    variables = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    alone = callee.replace(
        constvars=(), invars=variables, outvars=equation.outvars, eqns=[equation]
    )

    def pull_back(*inputs: Any) -> Any:
        def floats(*inputs: Any) -> list[Any]:
            outputs = jax.core.eval_jaxpr(alone, (), *inputs)
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        outputs, transposed = jax.vjp(floats, *inputs)
        return transposed(outputs)

    try:
        return _of_program(jax.make_jaxpr(pull_back)(*(x.aval for x in variables)), False)
    except Exception:  # the rule may refuse this derivative, which nobody has asked for yet
        return Static(equation.params)
