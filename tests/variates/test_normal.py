"""The normal and inverted draws, at words and in combinations that no sampler shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc._core.bits import Bits
from jaxmc._numerics import normal
from jaxmc._variates import inversion
from jaxmc._variates.normal import draw_normal, draw_normal_pair, draw_normals_and_uniform
from jaxmc._variates.truncated_normal import draw_truncated_normal
from tests.helpers import assert_frequencies
from tests.variates.words import extreme_words


@pytest.mark.parametrize(("count", "cells"), [(1, 128), (2, 32)])
def test_proposals_and_height_are_independent(key, count, cells):
    bits = Bits.from_key(key).first((2**21,))
    z, u = jax.jit(draw_normals_and_uniform, static_argnums=(1, 2))(bits, count, np.float32)
    counts, _ = np.histogramdd([*special.ndtr(z), u], cells, [(0, 1)] * (count + 1))
    assert_frequencies(counts.ravel(), np.ones(counts.size))


def test_extreme_bits_give_finite_draws_far_out(dtype):
    @jax.jit
    def draws(bits):
        names = ["exponential", "laplace", "logistic", "gumbel", "cauchy", "rayleigh"]
        u = bits.uniforms(dtype)
        found = {name: getattr(inversion, f"{name}_quantile")(u) for name in names}
        found["box_muller"] = draw_normal(bits, dtype)
        found["normal"] = normal.quantile(*u)
        found["fast"] = inversion.draw_exponential(bits, dtype)
        found["pair"] = jnp.stack(draw_normal_pair(bits, dtype))
        found["truncated"] = draw_truncated_normal(bits, jnp.array(-np.inf), jnp.array(np.inf))
        return found, u

    found, u = jax.device_get(draws(extreme_words()))
    assert all(np.isfinite(x).all() for x in found.values())
    assert ((u.lower > 0) & (u.lower < 1) & (u.upper > 0) & (u.upper < 1)).all()
    np.testing.assert_allclose(found["exponential"].max(), 65 * np.log(2), rtol=1e-6)
    np.testing.assert_allclose(found["exponential"].min(), 2.0**-65, rtol=1e-6)
    np.testing.assert_allclose(found["truncated"].min(), special.ndtri(2.0**-65), rtol=1e-6)
    np.testing.assert_allclose(found["fast"], found["exponential"], rtol=1e-6)
    assert abs(found["box_muller"]).max() > 7
    assert np.hypot(*found["pair"]).max() > 7
