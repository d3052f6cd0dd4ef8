import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.mcmc import HMC, Gibbs, RandomWalk
from tests.helpers import assert_mean, scratch_bytes

# E x² is this over √θ, under the density ∝ exp(-θ x⁴).
SECOND_MOMENT = 0.337989


def quartic(x, theta):
    return -theta * x**4


def walk(key, theta, **options):
    return mc.mcmc.sample(key, quartic, 0.0, args=(theta,), kernel=RandomWalk(1.5), **options)


@pytest.mark.parametrize(
    "kernel",
    [RandomWalk(1.5), pytest.param(HMC(), marks=pytest.mark.exhaustive)],
)
def test_two_derivatives_through_args_closures_keep_and_f(key, kernel):
    def means(p, key):
        chains = mc.mcmc.sample(
            key,
            lambda x, theta: quartic(x, theta * p[1]),
            0.0,
            args=(p[0],),
            kernel=kernel,
            keep=lambda x: p[2] * x**2,
        )
        return chains.expect(lambda square: p[3] * square).value

    def derivatives(key):
        slope, curvature = jax.jvp(
            lambda p: jax.grad(means)(p, key), (jnp.ones(4),), (jnp.eye(4)[0],)
        )
        return jnp.append(slope, curvature[0])

    found = jax.jit(jax.vmap(derivatives))(jax.random.split(key, 40))
    assert_mean(found, SECOND_MOMENT * np.array([-0.5, -0.5, 1, 1, 0.75]))
    assert np.all(found.std(0) < 0.03)


def test_a_parameter_hidden_in_a_container_is_followed_without_jit(key):
    def mean_square(theta):
        model = {"theta": theta}
        chains = mc.mcmc.sample(
            key, lambda x: quartic(x, model["theta"]), 0.0, kernel=RandomWalk(1.5)
        )
        return chains.expect(jnp.square).value

    # The estimate's standard error is under 0.004.
    assert abs(jax.grad(mean_square)(1.0) + SECOND_MOMENT / 2) < 4.5 * 0.004


def exact(key, theta):
    kernel = Gibbs({"x": lambda key, p: theta + mc.random.normal(key)})
    return mc.mcmc.sample(key, None, {"x": 0.0}, kernel=kernel).expect().value["x"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda key, t: walk(key, t).draws.mean(), "Differentiate `chains.expect"),
        (lambda key, t: jax.jit(walk)(key, t).draws.mean(), "Differentiate `chains.expect"),
        (lambda key, t: walk(key, t, store=False).expect().value, "store=False"),
        (lambda key, t: walk(key, 1.0, bounds=(-1, t)).expect().value, "`bounds`"),
        (exact, "log_density=None"),
    ],
)
def test_a_derivative_that_cannot_be_had_raises(key, function, words):
    with pytest.raises(TypeError, match=words):
        jax.eval_shape(jax.grad(function, argnums=1), key, 1.0)


def test_draws_held_fixed_may_enter_a_loss(key):
    def loss(theta):
        return quartic(walk(key, jax.lax.stop_gradient(theta)).draws, theta).mean()

    assert jax.eval_shape(jax.grad(loss), 1.0).shape == ()


def test_positions_are_not_stored_unless_a_derivative_needs_them(key):
    def total(theta):
        options = {"args": (theta,), "kernel": RandomWalk(0.1), "keep": jnp.sum}
        return mc.mcmc.sample(key, lambda x, t: quartic(x, t).sum(), np.zeros(500), **options)

    assert scratch_bytes(total, 1.0) < 16 * 2000 * 500 * 4 / 20
