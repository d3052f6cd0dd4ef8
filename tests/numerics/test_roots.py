"""The shared searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._numerics.roots import find_root, least_float, least_integer

LEAST = -(2**31)
MOST = 2**31 - 1


@pytest.mark.parametrize("guess", [None, [[LEAST], [0], [7], [MOST]]])
def test_least_integer_over_the_whole_range(guess):
    targets = jnp.array([LEAST, -5, 0, 7, 8, 10**9, MOST])
    guess = guess and jnp.array(guess)
    assert np.all(least_integer(lambda k: k >= targets, LEAST, MOST, guess) == targets)
    clipped = least_integer(lambda k: k >= targets, 0, 7, guess)
    assert np.all(clipped == np.clip(targets, 0, 7))


def test_least_float_is_exact():
    targets = jnp.array([-3e38, -1.5, 1e-30, 0.1, np.inf])
    found = least_float(lambda x: x >= targets, jnp.array(-np.inf), jnp.array(np.inf))
    assert np.all(found == targets)


def test_root_from_a_useless_guess_or_slope(dtype):
    targets = jnp.array([1e-30, 0.5, 1e30, np.nan, 2.0, 3.0])
    slopes = jnp.array([1, 1, 1, 1, 0, np.inf])
    function = lambda x: (jnp.exp(x) - targets, slopes * jnp.exp(x))  # noqa: E731
    root = find_root(function, jnp.array(80.0), -np.inf, np.inf)
    np.testing.assert_allclose(root, np.log(targets), rtol=4 * np.finfo(dtype).eps)


def test_root_has_implicit_derivatives():
    def cube_root(y):
        return find_root(lambda x, y: (x**3 - y, 3 * x**2), y, 0, np.inf, args=(y,))

    found = jax.jit(lambda y: (jax.grad(cube_root)(y), jax.hessian(cube_root)(y)))(8.0)
    np.testing.assert_allclose(found, [1 / 12, -1 / 144], rtol=1e-6)
