"""A draw depends on the key and its index, and not on the request, the layout or the device."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._backend import retries
from jaxmc._backend.hardware import compiling_for
from jaxmc._core import bits
from tests.helpers import assert_mean, assert_within, compilations
from tests.random.common import CALLS, cases


def test_cipher_is_threefry():
    key = np.uint32([0x13198A2E, 0x03707344])
    counter = np.uint32([0x243F6A88, 0x85A308D3])
    expected = jax.extend.random.threefry_2x32(key, counter)
    assert np.array_equal(bits.threefry(*key, *counter), expected)


def test_derived_keys_have_the_bits_of_jax():
    def derived(random, key, number):
        keys = [random.split(key), random.split(key, (3, 7)), random.split(key, 0)]
        return list(map(jax.random.key_data, [*keys, random.fold_in(key, number)]))

    # So many words include those that, as floats, would be NaN or subnormal.
    keys = jax.random.split(jax.random.key(0), 2000)
    numbers = jnp.arange(-1000, 1000)
    others = jax.random.key_data(keys), jax.random.split(jax.random.key(0, impl="rbg"), 2000)
    for batch in (keys, *others):
        ours, theirs = (
            jax.jit(jax.vmap(functools.partial(derived, x)))(batch, numbers)
            for x in (mc.random, jax.random)
        )
        jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    with jax.threefry_partitionable(False):
        assert (jax.jit(mc.random.split)(keys[0]) == jax.random.split(keys[0])).all()


def test_a_normal_depends_on_its_index_alone(key):
    flat = np.asarray(mc.random.normal(key, (100,)))
    one_by_one = jnp.log(mc.random.lognormal(key, shape=(100,)))
    np.testing.assert_allclose(one_by_one, flat, atol=1e-6)
    for shape in [(), (3,), (7, 3)]:
        found = mc.random.normal(key, shape)
        np.testing.assert_allclose(found.ravel(), flat[: found.size], rtol=1e-5)
    law = mc.Normal(jnp.zeros((3, 3)))
    np.testing.assert_allclose(law.sample(key, 2), law.sample(key, (5, 4))[0, :2], rtol=1e-5)


def test_keys_of_every_kind_and_their_relatives(key):
    draw = functools.partial(mc.random.normal, shape=(2**14,))
    assert np.array_equal(draw(key), draw(jax.random.PRNGKey(0)))
    others = [*jax.random.split(key), jax.random.key(1), jax.random.key(1, impl="rbg")]
    z = np.array([draw(k) for k in others])
    assert_mean((z * np.asarray(draw(key))).T, 0)


def test_indices_beyond_32_bits(key):
    shape = (3 * 2**20, 2**20 + 1)
    positions = [np.array([0, 2**21 + 5]), np.array([7, 2**20])]
    block = jax.jit(lambda: bits.Bits.from_key(key).block(shape, positions))()
    found = np.asarray(block.draw_high, np.int64) * 2**32 + np.asarray(block.draw)
    assert np.array_equal(found, positions[0][:, None] * shape[1] + positions[1])


@pytest.mark.parametrize(
    "name", cases(["gamma", "multivariate_normal"], exhaustive=["multivariate_normal"])
)
def test_a_draw_does_not_depend_on_how_many_follow(key, name):
    draw = functools.partial(getattr(mc.random, name), key, **CALLS[name])
    np.testing.assert_allclose(draw(shape=(10,)), draw(shape=(10_000,))[:10], rtol=1e-5)


@pytest.mark.parametrize("shape", [(7, 3), (35_001, 3)])
def test_retries_give_the_first_acceptance_of_each_slot(key, shape):
    def attempt(bits, rate):
        u = bits.uniform(np.float32)
        return u, u < rate

    @jax.jit
    def both(rate):
        addresses = bits.Bits.from_key(key).first(shape)
        rounds = jax.vmap(lambda i: addresses.fork(retries._RETRY + i).uniform(np.float32))
        return retries.retry_rejected(attempt, addresses, rate, rejected=0.5), rounds(
            jnp.arange(40)
        )

    rate = np.float32([0.5, 0.9, 0])
    found, rounds = jax.device_get(both(rate))
    first = np.take_along_axis(rounds, (rounds < rate).argmax(0)[None], 0)[0]
    assert np.array_equal(found[:, :2], first[:, :2])
    assert np.isnan(found[:, 2]).all()  # it never accepts, and the rounds run out


def test_vmap_matches_a_loop_and_new_values_do_not_compile(key):
    keys = jax.random.split(key, 3)
    shapes = np.float32([0.2, 1, 30])
    mapped = jax.vmap(lambda key, a: mc.random.gamma(key, a, (5,)))(keys, shapes)
    keys = list(keys)
    mc.random.gamma(key, 2.0, (5,))
    with compilations() as seen:
        looped = [mc.random.gamma(k, a, (5,)) for k, a in zip(keys, shapes.tolist(), strict=True)]
    assert not seen
    np.testing.assert_allclose(mapped, looped, rtol=1e-5)


def test_a_gpu_draws_the_same_normals(key):
    draw = jax.vmap(lambda key: mc.random.normal(key, (3, 7)))
    keys = jax.random.split(key)
    with compiling_for("gpu"):
        found = draw(keys)
    np.testing.assert_allclose(found, draw(keys), rtol=1e-4)


def test_a_gpu_packs_normals_inside_a_gradient(key):
    """The packed pairs hold 64-bit words, which must survive when their program is read back."""
    n = 2**13

    def moment(scale):
        return mc.expect(key, lambda x: (x**2).sum(), mc.Normal(jnp.zeros(9), scale), n).value

    with compiling_for("gpu"):
        slope = jax.jit(jax.grad(moment))(2.0)
    # Each draw's slope is 4 times a chi-squared with 9 degrees of freedom.
    assert_within(slope, 4 * 9, 4 * np.sqrt(18 / n))


@pytest.mark.slow
def test_on_several_devices():
    names = ["gamma", "multivariate_normal"]  # one has a loop, and one has axes within a draw
    command = [sys.executable, "-m", "tests.random.on_devices", *names]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])


# The samplers with a loop or a branch of their own.
LOOPING = [
    "gamma",
    "beta",
    "poisson",
    "binomial",
    "choice",
    "truncated_normal",
    "multivariate_normal",
]


@pytest.mark.parametrize("name", cases(LOOPING, exhaustive=LOOPING[1:]))
def test_types_hold_inside_shard_map(key, name):
    """That is so of every loop, whether the key or the parameters vary over the devices."""
    sampler = getattr(mc.random, name)

    def draw(keys, arguments):
        own_arguments = CALLS[name] | {label: x[0] for label, x in arguments.items()}
        by_key = sampler(keys[0], **CALLS[name], shape=(2**16,))
        by_parameters = sampler(key, **own_arguments, shape=(4,))
        return by_key, by_parameters

    arguments = {label: np.stack([x, x]) for label, x in CALLS[name].items() if label != "d"}
    mesh = jax.sharding.AbstractMesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(draw, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    by_key, _ = jax.eval_shape(mapped, jax.random.split(key), arguments)
    assert len(by_key) == 2 * 2**16
