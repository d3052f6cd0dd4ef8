"""An eager estimate is of what the code computes now, and a known function compiles nothing."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxmc as mc
from tests.helpers import compilations

LAW = mc.Normal(jnp.ones(2))


def mean(f, law=LAW, **options):
    return mc.expect(jax.random.key(0), f, law, 256, **options).value


def by_hand(f, law=LAW):
    return pytest.approx(float(jax.vmap(f)(law.sample(jax.random.key(0), 256)).mean()), rel=1e-5)


def test_a_flax_model_that_is_updated_in_place():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))

    def f(x):
        return jax.nn.relu(model(x))[0]

    before = mean(f)
    nnx.update(model, jax.tree.map(lambda w: w + 1, nnx.state(model)))
    with compilations() as seen:
        after = mean(f)
    assert not seen
    assert before != after == by_hand(f)
    assert mean(model)[0] == by_hand(model)
    assert mean(lambda x, model: model(x), args=(model,))[0] == by_hand(model)


def test_an_equinox_model_as_the_function_and_its_gradient(key):
    model = eqx.nn.MLP(2, "scalar", 4, 1, key=key)
    draws = LAW.sample(jax.random.key(0), 256)
    ours = eqx.filter_grad(mean)(model)
    plain = eqx.filter_grad(lambda model: jax.vmap(model)(draws).mean())(model)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), ours, plain)


def test_globals_containers_and_arrays_that_change():
    namespace = {"__name__": "notebook", "table": {"shift": 0.0}, "weights": np.ones(2, "f4")}
    source = """
class Payoff:
    def __call__(self, x):
        return self.scaled(x) + table["shift"]
    def scaled(self, x):
        return factor * x @ weights
factor, f = 1.0, Payoff()
"""
    exec(source, namespace)
    for change in ("pass", "factor = 2.0", "table['shift'] = 3.0", "weights[0] = 5"):
        exec(change, namespace)
        assert mean(namespace["f"]) == by_hand(namespace["f"])


def test_a_function_inside_a_law_in_a_run_of_segments(key):
    shift = np.zeros((), "f4")
    law = mc.Transformed(mc.Uniform(), lambda u: u + shift[None][0], lambda x: x - shift)
    for shift[...] in (0, 10):
        assert mc.expect(key, lambda x: x, law, 2**19).value == pytest.approx(shift + 0.5, abs=0.01)


def test_a_derivative_rule_that_changes():
    @jax.custom_jvp
    def passed(x):
        return x

    passed.defjvp(lambda x, t: (x[0], slope * t[0]))
    for slope in (1.0, 2.0):
        found = jax.grad(lambda m: mean(lambda x: passed(x), mc.Normal(m)))(0.0)
        assert found == pytest.approx(slope)


def test_a_repeated_eager_gradient_compiles_nothing():
    def slope(m):
        return jax.grad(lambda m: mean(lambda x: jax.nn.relu(m * x).sum()))(m)

    slope(1.0)
    with compilations() as seen:
        slope(2.0)
    assert not seen


def test_the_precision_of_products_is_that_of_this_call():
    def f(x):
        return x @ x

    for name, other in (("tensorfloat32", "HIGHEST"), ("highest", "HIGH,")):
        with jax.default_matmul_precision(name):
            mean(f)
            program = str(jax.make_jaxpr(lambda: mean(f))())
        assert "dot_general" in program
        assert f"Precision.{other}" not in program


def test_a_function_is_not_trusted_for_its_name():
    def _evaluate(x, t):
        return 1.0 * (x > t)

    def ndtr(x, t):
        return 1.0 * (x > t)

    slope = jax.grad(lambda t, f: mean(f, mc.Normal(), args=(t,)))
    for step in (_evaluate, ndtr):
        with pytest.warns(mc.ReliabilityWarning, match="jump that moves"):
            jax.eval_shape(functools.partial(slope, f=jax.jit(step)), 0.0)


def test_a_law_and_an_estimate_inside_f_are_known_to_be_continuous(key):
    def f(x, t):
        inner = mc.expect(key, lambda z: z * x * t, mc.Normal(1), 8).value
        return mc.Gamma(2.5).cdf(x * t) + mc.Gamma(t).icdf(jax.nn.sigmoid(x)) + inner

    # Any warning is an error here.
    assert jax.eval_shape(jax.grad(lambda t: mean(f, mc.Normal(), args=(t,))), 1.0).shape == ()
