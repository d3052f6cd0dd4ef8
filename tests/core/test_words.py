import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.bits import mulhi


@pytest.mark.parametrize("bits", [32, 64])
def test_mulhi_agrees_with_python_integers(bits, x64):
    words = np.random.default_rng(0).integers(2**bits, size=40, dtype=f"uint{bits}")
    words[:4] = 0, 1, 2 ** (bits // 2), 2**bits - 1
    exact = [[a * b >> bits for b in words.tolist()] for a in words.tolist()]
    assert mulhi(jnp.asarray(words)[:, None], jnp.asarray(words)).tolist() == exact
