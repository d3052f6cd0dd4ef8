"""Estimates under JAX's transformations and settings, against plain code on the same draws."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc

N = 64
LONG_N = 256  # a run of up to 128 draws is always one chunk


def pair(key, m):
    return jax.random.split(key), m + jnp.array([0.0, 0.25])


# Each maps a function of a key and a number to another.
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda key, m: jax.vmap(f)(*pair(key, m)).sum(),
    "grad": functools.partial(jax.grad, argnums=1),
    "jacfwd": functools.partial(jax.jacfwd, argnums=1),
    "scan": lambda f: lambda key, m: lax.scan(lambda s, x: (s + f(*x), None), 0.0, pair(key, m))[0],
    "checkpoint": jax.checkpoint,
}


def by_expect(key, m):
    return mc.expect(key, lambda x: x**4, mc.Normal(m), N).value


def by_chunks(key, m):
    """A run of four chunks, once the test has made them small."""
    return mc.expect(key, lambda x: x**4, mc.Normal(m), LONG_N).value


def by_a_closure(key, m):
    law = mc.Transformed(mc.Normal(), lambda z: z + m, lambda x: x - m)
    return mc.expect(key, lambda x: x**4, law, N).value


def by_simulate(key, m):
    noise = mc.Normal().sample(key, N)
    return mc.simulate(key, lambda _, m: jnp.mean((noise + m) ** 4), N, args=(m,)).value


def by_integrate(key, m):
    noise = mc.Normal().sample(key, N)
    return mc.integrate(key, lambda _: jnp.mean((noise + m) ** 4) / (m + 1), -1.0, m, N).value


def by_a_reduction(key, m):
    return mc.estimators.mean(mc.Normal(m).sample(key, N) ** 4).value


def plain(key, m, n):
    return jnp.mean((mc.Normal().sample(key, n) + m) ** 4)


# Each names its transformations from the outside in. Between them, every transformation directly
# wraps every other one.
COMPOSITIONS = [
    (by_expect, "grad jit vmap"),
    (by_expect, "grad scan vmap"),
    (by_expect, "vmap jacfwd grad"),
    (by_chunks, "grad checkpoint vmap"),
    (by_chunks, "jit grad grad"),
    (by_a_closure, "jacfwd jit vmap"),
    (by_simulate, "grad jit vmap"),
    (by_integrate, "scan grad checkpoint"),
    (by_a_reduction, "grad jit vmap"),
    *(
        pytest.param(*case, marks=pytest.mark.exhaustive)
        for case in [
            (by_expect, "jit checkpoint grad"),
            (by_expect, "grad scan checkpoint jit"),
            (by_chunks, "vmap grad jacfwd"),
            (by_chunks, "jacfwd vmap scan"),
            (by_a_closure, "grad vmap jit"),
            (by_a_closure, "jacfwd checkpoint scan"),
            (by_simulate, "vmap checkpoint jacfwd"),
            (by_integrate, "jit jacfwd scan"),
            (by_a_reduction, "jit scan jacfwd"),
            (by_a_reduction, "grad scan jit"),
        ]
    ),
]


@pytest.mark.parametrize(("driver", "names"), COMPOSITIONS)
def test_transformations(key, tuned, driver, names):
    n = N
    if driver is by_chunks:
        n = LONG_N
        tuned(chunk_draws=LONG_N // 4)

    def transformed(function):
        function = functools.partial(function)  # so that no earlier trace is reused
        for name in reversed(names.split()):
            function = TRANSFORMATIONS[name](function)
        return function

    # The outer `jit` only saves time: the transformations inside it meet as they would eagerly.
    found = jax.jit(transformed(driver))(key, 0.5)
    exact = jax.jit(transformed(functools.partial(plain, n=n)))(key, 0.5)
    np.testing.assert_allclose(found, exact, rtol=1e-4)


SETTINGS = {
    "rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "debug_nans": jax.debug_nans,
    "debug_infs": jax.debug_infs,
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "checking_leaks": jax.checking_leaks,
    "enable_checks": jax.enable_checks,
    "debug_key_reuse": lambda: jax.debug_key_reuse(True),
    "disable_jit": jax.disable_jit,
}
ALONE = ("disable_jit", "checking_leaks")


def calls(law, wide, zero, draws):
    """Each takes a key, and has the answer 1."""

    def slope(key):
        def value(scale):
            return mc.expect(key, lambda x: scale * x * x, law, 2**12).value

        return jax.vjp(value, law.scale)[1](law.scale)[0]  # `grad` itself sends a 1 to the device

    def weighted(key):
        options = {"proposal": wide, "controls": (lambda x: x, zero), "method": "sobol"}
        return mc.expect(key, jnp.square, law, rtol=0.05, **options).value

    return [
        lambda key: mc.expect(key, jnp.square, law, 2**19).value,
        slope,
        weighted,
        lambda key: mc.simulate(key, lambda key: law.sample(key) ** 2, 2**12).value,
        lambda key: mc.integrate(key, lambda x: x + x, zero, law.scale, 2**12).value,
        lambda key: mc.estimators.mean(draws).value,
        lambda key: mc.estimators.bootstrap(key, jnp.mean, draws, resamples=20).value,
    ]


@pytest.mark.parametrize(
    "names",
    [
        # These go together, and one pass compiles less.
        pytest.param([name for name in SETTINGS if name not in ALONE], id="together"),
        *(pytest.param([name], marks=pytest.mark.exhaustive, id=name) for name in ALONE),
    ],
)
def test_settings(key, names):
    law = mc.Normal()
    made = calls(law, mc.Normal(0, 1.5), jnp.zeros(()), law.sample(key, 4096) ** 2)
    if names[0] in ALONE:  # these are slow, so they get only the run loop and the derivative rule
        made = made[:2]
    for call, own in zip(made, list(jax.random.split(key, len(made))), strict=True):
        with contextlib.ExitStack() as stack:
            for name in names:
                stack.enter_context(SETTINGS[name]())
            value = call(own)
        assert value == pytest.approx(1, abs=0.1)
