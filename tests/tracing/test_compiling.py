import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core.pytree import Pytree
from jaxmc._tracing.programs.compiling import compiled, is_traced
from jaxmc._tracing.programs.program import Program
from tests.helpers import compilations


@compiled
def apply(function, x):
    return function(x)


def test_new_data_compiles_nothing():
    weights = jnp.ones(2)
    other = jnp.arange(2.0)
    apply(lambda x: jax.nn.relu(weights * x).sum(), 1.0)
    with compilations() as seen:
        assert float(apply(lambda x: jax.nn.relu(other * x).sum(), 3.0)) == 3
    assert not seen


def test_a_rebound_variable_is_never_stale():
    def scaled(x):
        return factor * x

    def outer(x, shift):
        return scaled(x) + shift

    function = functools.partial(outer, shift=1)
    for factor in (1.0, 2.0, np.float32(3), jnp.float32(4)):
        assert apply(function, 1.0) == factor + 1


def test_a_rebound_global_is_never_stale():
    namespace = {"__name__": "notebook"}
    exec("def shifted(x): return x + shift", namespace)
    for namespace["shift"] in (1.0, 2.0):
        assert apply(namespace["shifted"], 0.0) == namespace["shift"]


def test_a_closure_over_a_tracer_does_not_leak():
    with jax.checking_leaks():
        assert jax.jit(jax.grad(lambda a: apply(lambda x: a * x, 3.0)))(1.0) == 3


class Holder(Pytree):
    function: object
    _static = ("function",)

    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        return self.function(x)


def test_a_tracer_in_a_static_field_is_seen():
    assert jax.grad(lambda a: apply(Holder(lambda x: a * x), 3.0))(1.0) == 3
    with jax.checking_leaks():
        assert jax.jit(jax.grad(lambda a: apply(Holder(lambda x: a * x), 3.0)))(1.0) == 3


def test_tracing_is_seen_even_with_constant_inputs():
    assert not is_traced((1.0, jnp.sin))
    assert jax.jit(lambda: is_traced(1.0))()
    assert jax.vmap(lambda a: is_traced(Program(lambda: a)))(jnp.ones(1))


def test_distributions_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        mc.Normal().loc = 1


def test_the_method_of_a_law_traces_its_parameters():
    at_zero = compiled(lambda log_density: log_density(0.0))
    first = at_zero(mc.Exponential(1.0).log_prob)
    other = mc.Exponential(2.0)
    with compilations() as seen:
        second = at_zero(other.log_prob)
    assert not seen
    np.testing.assert_allclose([first, second], np.log([1, 2]), atol=1e-6)
