import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core import checks
from jaxmc._core.status import Check, Result, reported


@pytest.mark.parametrize("value", [10**6, 1e6, np.int64(10**6), jnp.float32(1e6)])
def test_a_whole_count_of_any_type(value):
    assert checks.as_count("n", value) == 10**6


@pytest.mark.parametrize("value", [0, -1, 1.5, np.nan, np.inf, "3", None, True, [3]])
def test_a_bad_count_is_named(value):
    with pytest.raises((TypeError, ValueError), match="`n` must be a whole number"):
        checks.as_count("n", value)


def test_a_traced_count_names_the_remedy():
    with pytest.raises(TypeError, match="static_argnums"):
        jax.jit(lambda n: checks.as_count("n", n))(3)


def test_a_bad_key_names_the_remedy(key):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(seed\)"):
        checks.check_key(0)
    with pytest.raises(ValueError, match="vmap"):
        checks.check_key(jax.random.split(key))


def test_a_constant_is_checked_even_under_jit():
    with pytest.raises(ValueError, match=r"`scale` must be positive.*-2.0 at index \(1,\)"):
        jax.jit(lambda: mc.Normal(0, [1, -2]))()


def test_poison_reaches_the_gradient():
    assert np.isnan(jax.grad(lambda x: checks.nan_if_invalid(x, x > 0))(-1.0))
    assert checks.nan_if_invalid(jnp.int32(3), False) == -1


class Positive(Result):
    def __init__(self, x):
        self._checks = (Check(x > 0, "got {:g}", x), Check(x > -5, "far below"))


def test_a_failed_result_warns_once_at_the_callers_line():
    with pytest.warns(mc.ReliabilityWarning, match="got -9\nfar below") as caught:
        result = reported(Positive(-9.0))
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.ok


def test_status_travels_through_jit_and_vmap():
    results = jax.jit(jax.vmap(lambda x: reported(Positive(x))))(jnp.array([1.0, -2.0]))
    assert results.ok.tolist() == [True, False]
    assert results.warnings == ("got -2 (1 of 2 results)",)


def test_poison_survives_an_exponential():
    """XLA's optimiser turns `exp` of a constant NaN into arbitrary numbers, so it is on here."""
    optimised = {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        optimised["xla_cpu_use_fusion_emitters"] = True

    def densities(x, scale):
        laws = mc.Normal(0, scale), mc.Normal(0, -jnp.ones(()))
        return [jnp.exp(law.log_prob(x)) for law in laws] + [jnp.exp(mc.Cauchy(x).mean)]

    assert np.isnan(jax.jit(densities, compiler_options=optimised)(jnp.arange(64.0), -1.0)).all()
