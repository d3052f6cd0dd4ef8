"""Classes and items drawn by weight, with and without replacement."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.helpers import assert_frequencies, assert_mean, scratch_bytes
from tests.random.common import INF, NAN, PRECISIONS

N = 2**16


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_categorical(key, dtype):
    valid = [[0, 1, -2, 3, 0], [-1e8] * 5, [-INF, 0, -INF, 1, -INF], [3e38, -3e38, 3e38, 0, 0]]
    invalid = [[0, NAN, 0, 0, 0], [0, INF, NAN, 0, 0], [-INF] * 5]
    draw = jax.jit(lambda logits: mc.random.categorical(key, logits, 0, (N, 7)))
    x = np.asarray(draw(np.transpose(valid + invalid)))
    for logits, column in zip(valid, x.T, strict=False):
        assert_frequencies(np.bincount(column, minlength=5), special.softmax(logits))
    assert (x[:, 4:] == -1).all()
    for logits in invalid:
        with pytest.raises(ValueError, match="`logits` must be"):
            mc.random.categorical(key, logits)


def test_many_bfloat16_logits_in_little_memory(key):
    def draw(logits):
        return mc.random.categorical(key, logits, shape=(N,))

    logits = jnp.zeros(1000, jnp.bfloat16)
    assert_frequencies(np.bincount(jax.jit(draw)(logits), minlength=1000), np.ones(1000))
    assert scratch_bytes(draw, logits) < 32 * (N + 1000)


def test_zero_weights_have_zero_width(key):
    weights = np.tile(np.float32([0.1, 0]), 500_000)
    x = np.asarray(mc.random.choice(key, 10**6, (10**6,), p=weights))
    assert not (x % 2).any()
    assert_frequencies(np.bincount(x // 1000), np.ones(1000))


def ordered_pairs(weights):
    p = np.array(weights) / np.sum(weights)
    pairs = itertools.product(range(len(p)), repeat=2)
    return [p[i] * p[j] / (1 - p[i]) * (i != j) for i, j in pairs]


def test_without_replacement(key):
    def pairs(key):
        return (
            mc.random.choice(key, 4, (2,), replace=False),
            mc.random.choice(key, 4, (2,), replace=False, p=[1, 0, 3, 6]),
        )

    plain, weighted = np.asarray(jax.jit(jax.vmap(pairs))(jax.random.split(key, N)))
    assert_frequencies(np.bincount(plain @ [4, 1], minlength=16), ordered_pairs([1] * 4))
    assert_frequencies(np.bincount(weighted @ [4, 1], minlength=16), ordered_pairs([1, 0, 3, 6]))


def test_distant_logits_without_replacement_keep_their_noise(key):
    logits = np.tile([0, -1e8, -1e8, -INF], (N, 1))
    draw = jax.jit(lambda x: mc.random.categorical(key, x, shape=(4, N), replace=False))
    x = np.asarray(draw(logits))
    assert (x[0] == 0).all()
    assert (x[1] + x[2] == 3).all()
    assert_mean(x[1], 1.5)
    assert (x[3] == -1).all()


def test_too_few_items_are_refused(key):
    with pytest.raises(ValueError, match="3 draws without replacement, but `p` allows only 2"):
        mc.random.choice(key, 4, (3,), replace=False, p=[0.5, 0.5, 0, 0])
    with pytest.raises(ValueError, match="`a` allows only 4"):
        mc.random.choice(key, 4, (5,), replace=False)


def test_choice_of_items(key):
    items = np.arange(6.0).reshape(2, 3)
    choose = jax.jit(lambda p: mc.random.choice(key, items, (4, 5), p=p, axis=1))
    assert np.array_equal(choose(np.array([0, 0, 2.0])), np.broadcast_to([[[2]], [[5]]], (2, 4, 5)))
    assert np.isnan(choose(np.array([1, -1, 2.0]))).all()
    assert sorted(mc.random.choice(key, 2000, (2000,), replace=False).tolist()) == list(range(2000))


def test_an_infinite_logit_comes_first(key):
    logits = jnp.array([[0, 3e30], [INF, INF], [-INF, 0]])
    draw = jax.jit(lambda x: mc.random.categorical(key, x, 0, (9, 2)))
    assert (draw(logits) == 1).all()
    assert (mc.random.categorical(key, logits, jnp.array(0), (9, 2)) == 1).all()
    distinct = mc.random.categorical(key, [0, INF, 50, -INF], shape=(3,), replace=False)
    assert distinct.tolist() == [1, 2, 0]
