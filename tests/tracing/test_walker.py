"""Every use of the walker sees inside JAX's calls, with JAX's upgrade flags off and on.

Those flags give `checkpoint` and the custom derivatives another primitive.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

import jaxmc as mc
from jaxmc._tracing.marks import mark_continuous
from jaxmc._tracing.programs.costs import array_costs
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.reading.scores import with_score
from jaxmc._tracing.walker import primitive_names
from tests.tracing.test_jumps import valid_orders

FLAGS = [x for x in ("jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3") if x in jax.config.values]


@pytest.fixture(autouse=True, params=[False, True], ids=["flags off", "flags on"])
def _upgrade_flags(request):
    before = {name: jax.config.values[name] for name in FLAGS}
    for name in FLAGS:
        jax.config.update(name, request.param)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def with_jvp(function, slope=1.0):
    custom = jax.custom_jvp(function)
    custom.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0]))
    return custom


def with_vjp(function, slope=1.0):
    custom = jax.custom_vjp(function)
    custom.defvjp(lambda x: (function(x), None), lambda _, cotangent: (slope * cotangent,))
    return custom


def test_jumps_and_kinks_are_seen_inside_calls():
    def payoff(x, t):
        return jnp.where(x > t, checkpoint_name(x - t, "gain"), 0)

    assert valid_orders(jax.checkpoint(lambda x, t: 1.0 * (x > t))) == 0
    assert valid_orders(jax.checkpoint(payoff)) == 1
    assert valid_orders(jax.checkpoint(lambda x, t: jnp.sin(x * t))) == 2
    assert valid_orders(lambda x, t: with_jvp(jnp.abs)(x - t)) == 1
    assert valid_orders(lambda x, t: with_vjp(jnp.abs)(x - t)) == 1
    assert valid_orders(lambda x, t: jax.vmap(with_vjp(jnp.abs))(jnp.stack([x, x - t]))) == 1


def test_a_marked_function_is_not_searched_for_jumps():
    assert valid_orders(jax.jit(lambda x, t: jnp.floor(x * t))) == 0
    assert valid_orders(jax.jit(lambda x, t: mark_continuous(jnp.floor(x * t)))) == 1


def test_scores_are_collected_from_calls_branches_and_loops(key):
    def heads(key, p):
        return mc.random.bernoulli(key, p).astype(int)

    def tosses(key, p):
        """The heads and the tails of every toss that was made."""
        first, second, third = jax.random.split(key, 3)
        toss = jax.checkpoint(heads)
        _, in_scan = lax.scan(lambda _, key: (None, toss(key, p)), None, jax.random.split(first, 3))
        in_branch = lax.cond(p > 0, lambda: toss(second, p), lambda: 0)
        run = lax.while_loop(
            lambda i: toss(jax.random.fold_in(third, i), p) > 0, lambda i: i + 1, 0
        )
        return in_scan.sum() + in_branch, run

    def score(p):
        counts, log_probability = with_score(Program(lambda k: tosses(k, p), key), wanted=True)(key)
        return log_probability, counts

    slope, (fixed, run) = jax.jit(jax.jacfwd(score, has_aux=True))(0.6)
    tails = (4 - fixed) + 1
    np.testing.assert_allclose(slope, (fixed + run) / 0.6 - tails / 0.4, rtol=1e-5)


def test_programs_are_equal_only_if_their_insides_are():
    def code(function):
        return Program(function, 1.0).code

    assert code(jax.checkpoint(lambda x: 2 * x)) == code(jax.checkpoint(lambda x: 2 * x))
    assert code(jax.checkpoint(lambda x: 2 * x)) != code(jax.checkpoint(lambda x: 3 * x))
    for with_rule in (with_jvp, with_vjp):
        assert code(with_rule(jnp.sin)) == code(with_rule(jnp.sin))
        assert code(with_rule(jnp.sin)) != code(with_rule(jnp.cos))
        assert code(with_rule(jnp.sin)) != code(with_rule(jnp.sin, slope=2.0))


def test_work_is_counted_inside_calls():
    program = Program(jax.checkpoint(with_vjp(lambda x: jnp.sin(x * np.ones(100)).sum())), 1.0)
    assert max(cost.size for cost in array_costs(program)) == 100
    assert {"checkpoint", "custom_vjp_call", "sin"} <= primitive_names(program.code.jaxpr)
