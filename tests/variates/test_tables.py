"""The tables from which classes are drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.bits import Bits
from jaxmc._variates.alias import AliasTable
from jaxmc._variates.cumulative import CumulativeWeights
from tests.helpers import assert_frequencies
from tests.random.common import PRECISIONS


def test_extreme_bits_and_tiny_weights():
    weights = jnp.array([0, 1e-15, 1, 0, 1e-15, 0])
    high, low = np.uint32([[0, 0, 0, 2**32 - 1, 2**32 - 1], [0, 18000, 19000, 0, 2**32 - 1]])
    found = jax.jit(lambda w: CumulativeWeights.from_weights(w).find(high, low))(weights)
    assert found.tolist() == [1, 1, 2, 2, 4]


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_alias_table_implies_its_weights(dtype):
    rng = np.random.default_rng(0)
    k = 1000
    weights = [np.ones(k), np.eye(k)[7], rng.random(k) * (rng.random(k) < 0.5), rng.random(k) ** 8]
    weights += [np.geomspace(1e-20, 1, k), 1e37 * rng.random(k), 1 + 1e-6 * rng.random(k)]
    weights = np.array(weights, dtype)
    table = jax.device_get(jax.jit(AliasTable.from_weights)(weights))
    for row, cut, alias in zip(weights.astype(float), *table, strict=True):
        cut = cut.astype(float)
        own = np.where(cut < 0, 1 + cut, cut)
        lent = np.where(cut < 0, -cut, 1 - cut)
        implied = (own + np.bincount(alias, lent, k)) / k
        np.testing.assert_allclose(implied, row / row.sum(), rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_alias_draws_in_stages_and_directly(key, dtype):
    """Among so many classes, the first word leaves hundreds of these draws in doubt."""
    weights = np.random.default_rng(0).gamma(0.1, size=2**19).astype(dtype)
    weights[::2] = 0

    @jax.jit
    def draws(weights):
        table = AliasTable.from_weights(weights)
        bits = Bits.from_key(key).first((3, 2**18 + 1))
        return table.draw(bits), table._draw_directly(bits)

    in_stages, direct = jax.device_get(draws(weights))
    np.testing.assert_array_equal(in_stages, direct)
    counts = np.bincount(direct.ravel(), minlength=weights.size)
    assert_frequencies(counts, weights.astype(float))
