"""What a driver does with a law, in a few lines."""

import functools

import jax
import jax.numpy as jnp

from jaxmc._core.bits import Bits
from jaxmc.distributions import count_uniforms, draw_from_rows

N = 100_000

# These programs run once, so compiling is most of their cost.
jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def from_uniforms(law, key):
    rows = Bits.from_key(key).first((N, count_uniforms(law))).uniforms(law._dtype)
    return draw_from_rows(law, rows)


def slopes(build, f, parameters, key):
    """Each draw's estimate of the gradient of E f: pathwise, plus the law's score."""

    def surrogate(parameters):
        law = build(parameters)
        x = law.sample(key, (N,))
        score = law._score(x)
        return f(x) * (1 if score is None else jnp.exp(score - jax.lax.stop_gradient(score)))

    return jit(jax.jacfwd(surrogate))(parameters)
