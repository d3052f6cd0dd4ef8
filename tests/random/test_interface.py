"""What the samplers share: JAX's signatures and types, the streams, and the messages."""

import functools
import inspect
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
from jaxmc._core import bits
from tests.helpers import assert_mean, compilations
from tests.random.common import CALLS, cases


def test_every_sampler_is_listed():
    assert {*CALLS, "multinomial", "box_muller", "split", "fold_in"} == set(mc.random.__all__)


def test_the_rest_passes_through():
    assert mc.random.permutation is jax.random.permutation
    assert set(dir(mc.random)) >= {name for name in dir(jax.random) if name[0] != "_"}
    assert not hasattr(mc.random, "randn")


def test_nothing_else_is_shown():
    names = {name for name in vars(mc.random) if name[0] != "_"}
    assert names == set(mc.random.__all__)


@pytest.mark.parametrize("name", [*CALLS, "multinomial", "split", "fold_in"])
def test_signature(name):
    ours, theirs = (
        [(x.name, x.kind, x.default) for x in inspect.signature(f).parameters.values()]
        for f in (getattr(mc.random, name), getattr(jax.random, name))
    )
    if jax.__version_info__ < (0, 12):  # later releases add choices of accuracy
        ours = [x for x in ours if x in theirs or x[0] not in ("method", "mode")]
    assert ours == theirs


@pytest.mark.parametrize("wide", cases([False, True], exhaustive=[True]))
def test_shapes_and_types_are_those_of_jax(key, wide):
    with jax.enable_x64(wide):
        for name, arguments in CALLS.items():
            ours, theirs = (
                jax.eval_shape(functools.partial(getattr(x, name), **arguments, shape=(2, 0)), key)
                for x in (mc.random, jax.random)
            )
            assert (name, ours.shape, ours.dtype) == (name, theirs.shape, theirs.dtype)


def test_unusual_shapes_are_those_of_jax(key):
    three = np.ones(3, np.float32)
    for call in [
        lambda m: m.double_sided_maxwell(key, three, 1.0),
        lambda m: m.double_sided_maxwell(key, three, 1.0, (2,)),
        lambda m: m.multinomial(key, 5, np.ones((2, 3))),
        lambda m: m.multinomial(key, 5, three, shape=(4, 3)),
        lambda m: m.ball(key, 0),
    ]:
        ours, theirs = (jax.eval_shape(functools.partial(call, x)) for x in (mc.random, jax.random))
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


def test_choices_of_accuracy_change_nothing(key):
    assert mc.random.normal(key, mode="highest") == mc.random.normal(key)
    assert mc.random.gamma(key, 2.0, method="approximate") == mc.random.gamma(key, 2.0)
    with pytest.raises(ValueError, match="`method` must be one of"):
        mc.random.poisson(key, 2.0, method="fast")


SYMBOLIC = {
    name: lambda key, x, name=name: getattr(mc.random, name)(key, **CALLS[name], shape=x.shape)
    for name in CALLS
} | {
    "classes": mc.random.categorical,
    "multinomial": lambda key, x: mc.random.multinomial(key, 50, x),
    "limit": lambda key, x: mc.random.randint(key, (9,), 0, x.shape[0]),
    "law": lambda key, x: mc.Beta(2, 3).sample(key, x.shape),
}


@pytest.mark.parametrize(
    "name", cases(SYMBOLIC, exhaustive=SYMBOLIC.keys() - {"normal", "gamma", "classes"})
)
def test_symbolic_shapes(key, name):
    draw, x = jax.jit(SYMBOLIC[name]), jnp.ones((7, 3))
    open_shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("a, b"), x.dtype)
    exported = jax.export.export(draw)(key, open_shape)
    np.testing.assert_allclose(exported.call(key, x), draw(key, x), rtol=1e-5, atol=1e-6)


def test_cipher_is_threefry():
    key, counter = np.uint32([0x13198A2E, 0x03707344]), np.uint32([0x243F6A88, 0x85A308D3])
    expected = jax.extend.random.threefry_2x32(key, counter)
    assert np.array_equal(bits.threefry(*key, *counter), expected)


def test_derived_keys_have_the_bits_of_jax():
    def derived(random, key, number):
        keys = [random.split(key), random.split(key, (3, 7)), random.split(key, 0)]
        return list(map(jax.random.key_data, [*keys, random.fold_in(key, number)]))

    # So many words include those that, as floats, would be NaN or subnormal.
    keys, numbers = jax.random.split(jax.random.key(0), 2000), jnp.arange(-1000, 1000)
    others = jax.random.key_data(keys), jax.random.split(jax.random.key(0, impl="rbg"), 2000)
    for batch in (keys, *others):
        ours, theirs = (
            jax.jit(jax.vmap(functools.partial(derived, x)))(batch, numbers)
            for x in (mc.random, jax.random)
        )
        jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    with jax.threefry_partitionable(False):
        assert (jax.jit(mc.random.split)(keys[0]) == jax.random.split(keys[0])).all()


def test_a_normal_depends_on_its_index_alone(key, dtype):
    flat = np.asarray(mc.random.normal(key, (100,)))
    one_by_one = jnp.log(mc.random.lognormal(key, shape=(100,)))
    np.testing.assert_allclose(one_by_one, flat, atol=1e-6)
    for shape in [(), (3,), (7, 3)]:
        found = mc.random.normal(key, shape)
        np.testing.assert_allclose(found.ravel(), flat[: found.size], rtol=1e-5)
    law = mc.Normal(jnp.zeros((3, 3)))
    np.testing.assert_allclose(law.sample(key, 2), law.sample(key, (5, 4))[0, :2], rtol=1e-5)


def test_a_gpu_draws_the_same_normals(key, monkeypatch):
    def results():
        def draw(key):
            return mc.random.normal(key, (3, 7))

        def moment(scale):
            return mc.expect(
                key, lambda x: (x**2).sum(), mc.Normal(jnp.zeros(9), scale), 2**13
            ).value

        jax.clear_caches()
        return jax.vmap(draw)(jax.random.split(key)), jax.grad(moment)(2.0)

    expected = results()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        found = results()
    jax.clear_caches()
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-4), found, expected)


def test_keys_of_every_kind_and_their_relatives(key):
    draw = functools.partial(mc.random.normal, shape=(2**14,))
    assert np.array_equal(draw(key), draw(jax.random.PRNGKey(0)))
    others = [*jax.random.split(key), jax.random.key(1), jax.random.key(1, impl="rbg")]
    z = np.array([draw(k) for k in others])
    assert_mean((z * np.asarray(draw(key))).T, 0)


def test_indices_beyond_32_bits(key):
    shape, positions = (3 * 2**20, 2**20 + 1), [np.array([0, 2**21 + 5]), np.array([7, 2**20])]
    block = jax.jit(lambda: bits.Bits.from_key(key).block(shape, positions))()
    found = np.asarray(block.draw_high, np.int64) * 2**32 + np.asarray(block.draw)
    assert np.array_equal(found, positions[0][:, None] * shape[1] + positions[1])


@pytest.mark.parametrize("name", cases(CALLS, exhaustive=CALLS.keys() - {"gamma"}))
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
    keys, shapes = jax.random.split(key, 3), np.float32([0.2, 1, 30])
    mapped = jax.vmap(lambda key, a: mc.random.gamma(key, a, (5,)))(keys, shapes)
    keys = list(keys)
    mc.random.gamma(key, 2.0, (5,))
    with compilations() as seen:
        looped = [mc.random.gamma(k, a, (5,)) for k, a in zip(keys, shapes.tolist(), strict=True)]
    assert not seen
    np.testing.assert_allclose(mapped, looped, rtol=1e-5)


def test_strict_settings_of_the_caller(key):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for name, arguments in CALLS.items():
            draw = functools.partial(getattr(mc.random, name), key, shape=(2, 3), **arguments)
            assert jax.eval_shape(draw).shape[:2] == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: mc.random.normal(0, (3,)), "jax.random.key"),
        (lambda key: mc.random.gamma(2.5, key), "comes first"),
        (lambda key: mc.random.gamma(key, (3,), 2.5), "`shape` must be a tuple of whole numbers"),
        (lambda key: mc.random.normal(jax.random.split(key)), "jax.vmap"),
        (lambda key: mc.random.normal(key, 0, 1), "`dtype` must be a type"),
        (lambda key: mc.random.normal(key, (3,), int), "`dtype` must be a kind of float"),
        (lambda key: jax.jit(lambda n: mc.random.normal(key, (n,)))(3), "static_argnums"),
        (lambda key: mc.random.gamma(key, [1, 2], (5,)), "pass (5, 2)"),
        (lambda key: mc.random.beta(key, [1, 2], [1, 2, 3]), "`a` (2,), `b` (3,)"),
        (lambda key: mc.random.gamma(key, [1, -2]), "got -2.0 at index (1,)"),
        (lambda key: mc.random.poisson(key, "4"), "`lam` must be a real number"),
        (lambda key: mc.random.dirichlet(key, 1.0), "an entry for each class"),
        (lambda key: mc.random.categorical(key, [0, 1], (5,)), "write `shape=`"),
        (lambda key: mc.random.choice(key, 3, p=[1, 1]), "one weight for each of the 3"),
        (lambda key: mc.random.multivariate_normal(key, [0, 0], [1, 1]), "jnp.diag"),
        (lambda key: mc.random.multivariate_normal(key, 0, np.eye(2)), "last axis of length 2"),
        (lambda key: mc.random.gumbel(key, mode="fast"), "`mode` must be one of"),
        (lambda key: mc.random.normal(key, 4, out_sharding=jax.P("x")), "jax.set_mesh"),
    ],
)
def test_mistakes_are_explained(key, call, message):
    with pytest.raises((TypeError, ValueError)) as error:
        call(key)
    assert message in str(error.value)


@pytest.mark.parametrize(
    "names", [["gamma"], pytest.param(list(CALLS), marks=pytest.mark.exhaustive)]
)
def test_on_several_devices(names):
    command = [sys.executable, "-m", "tests.random.on_devices", *names]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
