"""What the samplers share: JAX's signatures, shapes and types, and the messages."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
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


@pytest.mark.parametrize("wide", cases([False, True], exhaustive=[True]))
def test_shapes_and_types_are_those_of_jax(key, wide):
    """That is so even under the caller's strictest settings."""
    with jax.enable_x64(wide):
        for name, arguments in CALLS.items():
            ours = functools.partial(getattr(mc.random, name), **arguments, shape=(2, 0))
            theirs = functools.partial(getattr(jax.random, name), **arguments, shape=(2, 0))
            with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
                found = jax.eval_shape(ours, key)
            expected = jax.eval_shape(theirs, key)
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name


def shaped_like(name):
    return lambda key, x: getattr(mc.random, name)(key, **CALLS[name], shape=x.shape)


SYMBOLIC = {
    "normal": shaped_like("normal"),
    "gamma": shaped_like("gamma"),
    "classes": mc.random.categorical,
    "multinomial": lambda key, x: mc.random.multinomial(key, 50, x),
    "limit": lambda key, x: mc.random.randint(key, (9,), 0, x.shape[0]),
    "law": lambda key, x: mc.Beta(2, 3).sample(key, x.shape),
}


@pytest.mark.parametrize("name", cases(SYMBOLIC, exhaustive=list(SYMBOLIC)[3:]))
def test_symbolic_shapes(key, name):
    draw = jax.jit(SYMBOLIC[name])
    x = jnp.ones((7, 3))
    open_shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("a, b"), x.dtype)
    exported = jax.export.export(draw)(key, open_shape)
    np.testing.assert_allclose(exported.call(key, x), draw(key, x), rtol=1e-5, atol=1e-6)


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
