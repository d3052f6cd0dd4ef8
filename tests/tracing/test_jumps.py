"""Reading a function for jumps and kinks, and the estimator that follows. Nothing compiles."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import jaxmc as mc
from jaxmc._tracing.reading.formula import Node
from jaxmc._tracing.reading.reader import Reader


def path(x, t):
    return lax.scan(lambda s, step: (s * jnp.exp(step * x),) * 2, t, jnp.ones(5))[1]


def knocked_out(x, t):
    def step(carry, _):
        price, alive = carry
        return (price * jnp.exp(x), alive & (price < 120)), None

    return jnp.multiply(*lax.scan(step, (t, True), length=5)[0])


@jax.jit
def ndtr(x):
    return 1.0 * (x > 0)


SMOOTH = {
    "product": lambda x, t: jnp.sin(t * x) ** 2,
    "softplus": lambda x, t: jax.nn.softplus(x - t),
    "logsumexp": lambda x, t: jax.nn.logsumexp(jnp.stack([x, t * x])),
    "normal cdf": lambda x, t: stats.norm.cdf(x - t),
    "guarded density": lambda x, t: stats.gamma.logpdf(jnp.exp(x * t), 2.0),
    "our density": lambda x, t: mc.Normal(t).log_prob(x),
    "fixed jump": lambda x, t: t * (x > 1),
    "switch on the parameter": lambda x, t: jnp.where(t > 0, x * t, 1 - x),
    "scan": lambda x, t: path(x, t).mean(),
    "jump that is not used": lambda x, t: (x > t, x * t)[1],
}
KINKED = {
    "maximum": lambda x, t: jnp.maximum(t * jnp.exp(x) - 100, 0),
    "where": lambda x, t: jnp.where(t * jnp.exp(x) > 100, t * jnp.exp(x) - 100, 0),
    "where on a difference": lambda x, t: jnp.where(x - t > 0, x - t, 0),
    "product with a mask": lambda x, t: (x > t) * (x - t),
    "two masks": lambda x, t: (x > t) * (x - t) + (x <= t) * (t - x),
    "cond": lambda x, t: lax.cond(x > t, lambda: x - t, lambda: 0.0),
    "relu": lambda x, t: jax.nn.relu(x - t),
    "leaky relu": lambda x, t: jax.nn.leaky_relu(x - t),
    "clip": lambda x, t: jnp.clip(x * t, 0, 1),
    "abs": lambda x, t: jnp.abs(x - t),
    "interp": lambda x, t: jnp.interp(x * t, jnp.arange(3.0), jnp.array([0.0, 2.0, 1.0])),
    "batched interp": lambda x, t: jax.vmap(lambda y: jnp.interp(x * t, jnp.arange(3.0), y))(
        jnp.eye(3)
    ),
    "lookback": lambda x, t: path(x, t).max(),
    "Laplace density": lambda x, t: mc.Laplace(t).log_prob(x),
}
JUMPING = {
    "indicator": lambda x, t: x > t,
    "digital": lambda x, t: jnp.where(t * jnp.exp(0.2 * x) > 100, 1.0, 0.0),
    "asset or nothing": lambda x, t: jnp.where(x * t > 100, x * t, 0),
    "gap option": lambda x, t: jnp.where(x * t > 100, x * t - 99, 0),
    "narrow window": lambda x, t: 1.0 * (jnp.abs(x * t - 3) < 1e-6),
    "far threshold": lambda x, t: 1.0 * (x + t > 1e12),
    "barrier": lambda x, t: jnp.where((x * t > 100) & (x * t < 120), x * t - 100, 0),
    "barrier on a path": lambda x, t: jnp.all(path(x, t) < 120) * x,
    "barrier in a scan": knocked_out,
    "stopping time": lambda x, t: lax.while_loop(lambda s: s < t, lambda s: s + x**2, 0.0),
    "floor": lambda x, t: jnp.floor(x * t),
    "remainder": lambda x, t: (x + t) % 1,
    "sign": lambda x, t: jnp.sign(x - t),
    "heaviside": lambda x, t: jnp.heaviside(x - t, 0.5),
    "integer cast": lambda x, t: 2.0 * (x * t).astype(int),
    "argmax": lambda x, t: jnp.array([1.0, 5.0])[jnp.argmax(jnp.stack([x, t]))],
    "cond": lambda x, t: lax.cond(x > t, lambda: x, lambda: 0.0),
    "inside a custom rule's input": lambda x, t: jax.nn.relu(1.0 * (x > t)),
    "behind stop_gradient": lambda x, t: x * (lax.stop_gradient(x * t) > 1),
    "a namesake of JAX's function": lambda x, t: ndtr(x - t),
    "uniform density": lambda x, t: stats.uniform.pdf(x, 0, t),
}


def valid_orders(function, x=0.5):
    """How many of the first two derivatives in t may be taken pathwise, for a random x."""
    program = jax.make_jaxpr(function)(x, 1.0)
    inputs = [Node(random=True, real=isinstance(x, float)), Node(moving=True)]
    count = 0
    for order in (1, 2):
        reader = Reader(order)
        if reader.smoothness(reader.read(program, inputs)) >= order:
            count += 1
    return count


@pytest.mark.parametrize(("functions", "orders"), [(SMOOTH, 2), (KINKED, 1), (JUMPING, 0)])
def test_smoothness_of_integrands(functions, orders):
    found = {name: valid_orders(function) for name, function in functions.items()}
    assert found == dict.fromkeys(functions, orders)


def test_samplers_in_a_simulator(key):
    continuous = {
        "jax normal": lambda key, t: t * jax.random.normal(key),
        "jax gamma": jax.random.gamma,
        "gamma": mc.random.gamma,
        "beta": lambda key, t: mc.random.beta(key, t, 2.0),
        "t": mc.random.t,
        "truncated normal": lambda key, t: mc.random.truncated_normal(key, t, 3.0),
        "law": lambda key, t: mc.Weibull(t, t).sample(key),
        "Gamma law": lambda key, t: mc.Gamma(t, t).sample(key),
        "fixed coin": lambda key, t: t * mc.random.bernoulli(key, 0.3),
    }
    discrete = {
        "jax bernoulli": jax.random.bernoulli,
        "jax poisson": jax.random.poisson,
        "jax binomial": lambda key, t: jax.random.binomial(key, 5, t),
        "jax categorical": lambda key, t: jax.random.categorical(key, jnp.stack([t, 0])),
        "bernoulli": mc.random.bernoulli,
        "poisson": mc.random.poisson,
        "geometric": mc.random.geometric,
        "binomial": lambda key, t: mc.random.binomial(key, 5, t),
        "categorical": lambda key, t: mc.random.categorical(key, jnp.stack([t, 0])),
        "choice": lambda key, t: mc.random.choice(key, jnp.ones(2), p=jnp.stack([t, 1])),
    }
    smooth = [name for name, f in (continuous | discrete).items() if valid_orders(f, key)]
    assert smooth == list(continuous)


def complaints(estimator, order=1):
    """The warnings that tracing a derivative gives."""

    def derivative(t):
        return estimator(jax.random.key(0), t).value

    for _ in range(order):
        derivative = jax.grad(derivative)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(derivative, np.float32(0.5))
    return [str(x.message) for x in caught if x.category is mc.ReliabilityWarning]


@pytest.mark.parametrize(
    ("words", "estimator"),
    [
        ("`f` has a jump that moves", lambda k, t: mc.expect(k, lambda x: x > t, mc.Normal(), 8)),
        ("support moves", lambda k, t: mc.expect(k, lambda x: x > 0.2, mc.Uniform(0, t), 8)),
        ("support moves", lambda k, t: mc.integrate(k, jnp.exp, 0, t, 8, gradient="score")),
        ("`proposal`", lambda k, t: mc.integrate(k, jnp.exp, 0, t, 8, proposal=mc.Normal())),
        ("discrete draw", lambda k, t: mc.simulate(k, jax.random.bernoulli, 8, args=(t,))),
        (
            "cannot see a parameter",
            lambda k, t: mc.expect(k, jnp.exp, mc.Bernoulli(t), 8, gradient="pathwise"),
        ),
        (
            "`dist` has a jump",
            lambda k, t: mc.expect(
                k, jnp.sin, lambda x: jnp.where(x > t, -x, -jnp.inf), 8, proposal=mc.Cauchy()
            ),
        ),
    ],
)
def test_a_biased_gradient_warns_once(words, estimator):
    (message,) = complaints(estimator)
    assert words in message


@pytest.mark.parametrize(
    ("moves", "law"),
    [
        (False, lambda t: mc.Transformed(mc.Normal(t), jnp.exp, jnp.log)),
        (True, lambda t: mc.Transformed(mc.Exponential(), lambda x: x + t, lambda y: y - t)),
        (True, lambda t: mc.Joint({"a": mc.Exponential(t), "b": lambda a: mc.Uniform(0, a)})),
    ],
)
def test_supports_of_compound_laws(moves, law):
    def f(x):
        return jax.tree.leaves(x)[-1] > 0.7

    assert len(complaints(lambda key, t: mc.expect(key, f, law(t), 8))) == moves


def test_pathwise_overrules_the_reader():
    def estimator(key, t):
        return mc.expect(key, lambda x: x > t, mc.Normal(), 8, gradient="pathwise")

    assert not complaints(estimator)


def test_a_second_derivative_through_a_moving_kink_raises():
    with pytest.raises(TypeError, match="no valid derivative of order 2"):
        complaints(lambda k, t: mc.expect(k, lambda x: jnp.maximum(x, t), mc.Normal(), 8), order=2)
