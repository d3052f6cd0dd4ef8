"""Knowing a function again by its traced program, which is never stale.

A fingerprint lists a program's equations with their types and parameters, and numbers the
variables in the order in which they appear. Whatever is not understood goes by its identity, which
can only make two programs differ.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxmc._core.pytree import Static
from jaxmc._core.status import PACKAGE
from jaxmc._tracing import walker
from jaxmc._tracing.walker import Atom, Body, Equation


def fingerprint(body: Body, with_derivatives: bool) -> Hashable:
    """A key that is equal for two programs only if they compute the same values.

    `with_derivatives`, their custom derivative rules must agree too.
    """
    jaxpr, constants = walker.split_body(body)
    numbers: dict[Atom, int] = {}

    def describe(atom: Atom) -> Hashable:
        if walker.is_variable(atom):
            return atom.aval, numbers.setdefault(atom, len(numbers))
        return atom.aval, _describe_array(atom.val)

    parts = [_describe_value(list(constants), with_derivatives)]
    parts += map(describe, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        kind = walker.kind_of(equation)
        parameters = _RULES.get(kind, _describe_parameters)(equation, with_derivatives)
        atoms = map(describe, [*equation.invars, *equation.outvars])
        parts.append((equation.primitive, kind, parameters, *atoms))
    parts += map(describe, jaxpr.outvars)
    return Static(tuple(parts))  # which computes its hash only once


def _describe_array(value: Any) -> Hashable:
    # Bytes tell 0.0 from -0.0, and make NaN equal to itself.
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _describe_value(value: Any, with_derivatives: bool) -> Hashable:
    if isinstance(value, np.ndarray | np.generic | int | float):
        return _describe_array(value)
    if type(value) in (tuple, list):
        return tuple(_describe_value(x, with_derivatives) for x in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value, with_derivatives)
    return Static(value)


def _describe_parameters(equation: Equation, with_derivatives: bool) -> Hashable:
    return _describe_dict(equation.params, with_derivatives)


def _describe_dict(parameters: dict[str, Any], with_derivatives: bool) -> Hashable:
    return tuple((name, _describe_value(x, with_derivatives)) for name, x in parameters.items())


# JAX keeps one program for each use of a jitted function, so each need be walked only once.
_cached_fingerprint = functools.lru_cache(maxsize=512)(fingerprint)


def _describe_jit(equation: Equation, with_derivatives: bool) -> Hashable:
    body = walker.CallView(equation).body
    options = {name: x for name, x in equation.params.items() if x is not body}
    return _cached_fingerprint(body, with_derivatives), _describe_dict(options, with_derivatives)


def _describe_checkpoint(equation: Equation, with_derivatives: bool) -> Hashable:
    return _describe_dict(walker.parameters_of(equation), with_derivatives)


def _describe_custom_derivative(equation: Equation, with_derivatives: bool) -> Hashable:
    """The rule is a new object at each trace, so it is known by the program that it gives."""
    body = walker.CallView(equation).body
    values = fingerprint(body, with_derivatives)
    if not with_derivatives:
        return values
    if walker.is_defined_in(body, PACKAGE):  # our own rules are not traced, since they may warn
        return values, Static(equation.params)
    try:
        return values, fingerprint(_trace_derivative(equation, body), with_derivatives=False)
    except Exception:  # the rule may refuse this derivative, which nobody has asked for yet
        return values, Static(equation.params)


def _trace_derivative(equation: Equation, body: Body) -> Body:
    """The program of one equation in reverse mode, which both kinds of custom rule support."""
    variables = list(dict.fromkeys(filter(walker.is_variable, equation.invars)))
    template, _ = walker.split_body(body)
    alone = template.replace(
        constvars=(), invars=variables, outvars=equation.outvars, eqns=[equation]
    )

    def real_outputs(*inputs: Array) -> list[Array]:
        outputs = walker.run_body(alone, *inputs)
        return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

    def derivative(*inputs: Array) -> tuple[Array, ...]:
        outputs, pull_back = jax.vjp(real_outputs, *inputs)
        return pull_back(outputs)

    return jax.make_jaxpr(derivative)(*walker.types_of(variables))


_RULES: dict[str, Callable[[Equation, bool], Hashable]] = {
    "jit": _describe_jit,
    "checkpoint": _describe_checkpoint,
    **dict.fromkeys(walker.CUSTOM_DERIVATIVES, _describe_custom_derivative),
}
