"""`expect`, `integrate` and `simulate`: streaming, tolerances, checkpoints and mistakes."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._core.bits import Bits
from jaxmc.integration.stream._chunks import Chunks
from tests.helpers import assert_estimates, compilations, interrupted, scratch_bytes


def shifted(x, shift):
    return x + shift


def test_the_stream_reduces_the_draws_of_sample_and_compiles_once(key):
    n = 600_001
    draws = np.asarray(mc.Normal().sample(key, n), float)
    estimate = mc.expect(key, shifted, mc.Normal(), n, args=(1e4,))
    assert estimate.n == n
    assert estimate.value == pytest.approx(1e4 + draws.mean(), rel=1e-7)
    assert estimate.stderr == pytest.approx(stats.sem(draws), rel=1e-4)
    with compilations() as seen:
        again = mc.expect(key, lambda x, shift: x + shift, mc.Normal(1, 2), float(n), args=(3.0,))
    assert not seen
    assert again.value == pytest.approx(4 + 2 * draws.mean(), rel=1e-6)


def test_draws_do_not_repeat_after_2_to_the_32(key):
    plan = Chunks.plan("iid", 2**33 + 5, 2**16)
    bits = Bits.from_key(key)
    words = jax.jit(lambda chunk: plan.addresses(bits, chunk).words()[0])
    assert np.mean(words(0) == words(2**16)) < 1e-3


@pytest.mark.parametrize(
    "n", [2**25 + 12345, pytest.param(2**32 + 12345, marks=pytest.mark.exhaustive)]
)
def test_a_run_longer_than_a_float_or_a_word_can_count(key, n):
    estimate = mc.expect(key, lambda u: (u, 0.1), mc.Uniform(), n)
    assert estimate.n == n
    assert estimate.value[1] == np.float32(0.1)
    assert abs(estimate.value[0] - 0.5) < 4.5 * estimate.stderr[0]


def test_memory_follows_neither_n_nor_the_size_of_a_draw(key):
    def gradient(n):
        return jax.grad(lambda s: mc.expect(key, jnp.square, mc.Normal(0, s), n).value)

    assert scratch_bytes(gradient(2**34), 1.0) < 2**22

    def wide(key):
        return mc.expect(key, lambda x: jnp.outer(x, x).std(), mc.Normal(jnp.zeros(500))).value

    assert scratch_bytes(wide, key) < 2**23


def test_accelerators_get_large_chunks(key, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = jax.make_jaxpr(lambda key: mc.expect(key, jnp.tanh, mc.Normal(), 2**30))(key)
    assert f"f32[{2**22}]" in str(program)


def test_tolerances_caps_and_invalid_parameters_under_jit(key):
    @jax.jit
    def tail(scale, edge, rtol):
        return mc.expect(key, lambda x: x > edge, mc.Normal(0, scale), 10**7, rtol=rtol)

    met = tail(1.0, 1.0, 0.005)
    needed = (1.96 / 0.005) ** 2 * stats.norm.cdf(1) / stats.norm.sf(1)
    assert met.ok
    assert 0.98 * needed < met.n < 1.15 * needed
    assert_estimates(met, stats.norm.sf(1))

    capped = tail(1.0, 1.0, 1e-5)
    assert capped.n == 10**7
    assert "reached its cap" in capped.warnings[0]

    # Until an event has been seen, its error of zero meets no tolerance.
    assert tail(1.0, 4.3, 10.0).n > 10**5
    for invalid in (tail(-1.0, 1.0, 0.005), tail(1.0, 1.0, -1.0)):
        assert np.isnan(invalid.value)
        assert not invalid.ok


def test_boxes_with_every_kind_of_limit_in_float64(key, x64):
    def f(x, rate):
        return jnp.exp(-rate * jnp.abs(x[:2]).sum() - x[2] ** 2) * x[3]

    low = [1, -np.inf, -np.inf, 0]
    high = [np.inf, 0, np.inf, 2]
    estimate = mc.integrate(key, f, low, high, 2**17, method="sobol", args=(1.0,))
    assert estimate.value.dtype == np.float64
    assert estimate.stderr < 2e-3
    assert_estimates(estimate, 2 * np.sqrt(np.pi) / np.e)


def test_a_log_density_gives_its_constant_and_must_be_covered(key):
    def posterior(floor):
        def log_density(t, floor):
            return jnp.where(t > floor, 0.5 * jnp.log(jnp.abs(t)) - t / 4 - t**2 / 2, -jnp.inf)

        options = {"proposal": mc.Exponential(), "args": (floor,)}
        return mc.expect(key, lambda t, _: t, log_density, 2**16, **options)

    estimate = posterior(0.0)
    assert_estimates(estimate, 0.950578)
    spread = np.sqrt(1 / estimate.ess - 1 / estimate.n)
    assert abs(estimate.log_normalizer - np.log(0.803049)) < 4.5 * spread
    with pytest.warns(mc.ReliabilityWarning, match="misses part of the target"):
        posterior(-np.inf)


def test_a_resumed_run_equals_an_unbroken_one(key, tmp_path, tuned, capsys):
    def run(f=shifted, key=key, law=mc.Normal(), shift=1.0, **options):  # noqa: B008
        return mc.expect(key, f, law, args=(shift,), **{"atol": 1e-3} | options)

    unbroken = run(progress=True)
    assert "±" in capsys.readouterr().err

    with interrupted(after_steps=7):  # chunks of 2^14
        run(checkpoint=tmp_path)
    saved = np.load(tmp_path / "state.npz")
    assert 10**5 < next(saved[name] for name in saved if name.endswith("low")) < unbroken.n

    # The chunks stay those of the checkpoint, whatever this machine would choose.
    tuned(chunk_elements=2**10)
    for resumed in (run(checkpoint=tmp_path), run(checkpoint=tmp_path)):
        jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)

    for words, change in {
        "`f` gives other values": {"f": jnp.subtract},
        "`key` has other values": {"key": jax.random.key(1)},
        "`dist` gives other": {"law": mc.Normal(0, 2)},
        "`dist` gives other values": {"law": mc.Laplace()},
        "`args` has other values": {"shift": 2.0},
        "`method` was 'iid'": {"method": "lhs"},
        "`atol` was": {"atol": 0.5},
    }.items():
        with pytest.raises(ValueError, match=words):
            run(checkpoint=tmp_path, **change)


@pytest.mark.parametrize(
    "case",
    [
        "tolerance_and_gradient",
        pytest.param("a_tally_and_many_weights", marks=pytest.mark.slow),
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in ("resumed_on_one_device", "inside_shard_map")
        ),
    ],
)
def test_several_devices_agree_with_one(tmp_path, case):
    command = [sys.executable, "-m", "tests.integration.sharded", case, str(tmp_path)]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])


def test_foreign_inputs(key):
    numpyro = pytest.importorskip("numpyro")
    legacy = jax.random.PRNGKey(0)
    column = pd.Series([1.0, 2.0])
    estimate = mc.expect(legacy, shifted, numpyro.distributions.Normal(3.0), 1e4, args=(column,))
    assert_estimates(estimate, np.array([4, 5]))
    with pytest.raises(ValueError, match=r'needs draws that are a function of uniforms.*"iid"'):
        mc.expect(key, jnp.sin, numpyro.distributions.Normal(), method="sobol")


KEY = jax.random.key(0)
LAW = mc.Normal()


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("`key` must be a JAX random key", lambda: mc.expect(0, jnp.sin, LAW)),
        ("`key` must be a JAX random key", lambda: mc.integrate(jnp.sin, 0, 1, 100)),
        ("`f` must be a function", lambda: mc.expect(KEY, LAW, jnp.sin)),
        ("from_density", lambda: mc.expect(KEY, jnp.sin, jnp.cos)),
        ("from_scipy", lambda: mc.expect(KEY, jnp.sin, stats.norm())),
        (r"as in `Normal\(...\)`", lambda: mc.expect(KEY, jnp.sin, mc.Normal)),
        ("cannot use NumPy", lambda: mc.expect(KEY, np.sin, LAW)),
        ("Python `if`", lambda: mc.expect(KEY, lambda x: x if x > 0 else 0, LAW)),
        ("missing `return`", lambda: mc.expect(KEY, lambda x: None, LAW)),
        ("real numbers", lambda: mc.expect(KEY, lambda x: 1j * x, LAW)),
        ("all of `args`", lambda: mc.expect(KEY, lambda x: x, LAW, args=(1,))),
        ("`args` must be a tuple", lambda: mc.expect(KEY, shifted, LAW, args=1.0)),
        ("cannot be traced", lambda: jax.jit(lambda n: mc.expect(KEY, jnp.sin, LAW, n))(10)),
        ("`n` must be a whole number", lambda: mc.expect(KEY, jnp.sin, LAW, 0)),
        ("`method` must be one of", lambda: mc.expect(KEY, jnp.sin, LAW, method="qmc")),
        ("`gradient` must be one of", lambda: mc.expect(KEY, jnp.sin, LAW, gradient=True)),
        ("`rtol` must be finite", lambda: mc.expect(KEY, jnp.sin, LAW, rtol=np.nan)),
        ("must be positive", lambda: mc.expect(KEY, jnp.sin, LAW, atol=0)),
        ("must be a pair", lambda: mc.expect(KEY, jnp.sin, LAW, controls=jnp.cos)),
        ("must match one draw", lambda: mc.expect(KEY, jnp.sin, LAW, controls=(abs, [1, 2]))),
        ("target's shape", lambda: mc.expect(KEY, jnp.sin, LAW, proposal=mc.Normal([0, 0]))),
        ("must be continuous", lambda: mc.expect(KEY, jnp.sin, LAW, proposal=mc.Poisson(1))),
        ("one number", lambda: mc.expect(KEY, jnp.sin, abs, proposal=mc.Normal([0, 0]))),
        ("`high` must be at least `low`", lambda: mc.integrate(KEY, jnp.sin, 1, 0)),
        ("`low` must be a number", lambda: mc.integrate(KEY, jnp.sin, np.nan, 0)),
        ("of a simulator are not", lambda: mc.simulate(KEY, mc.random.normal, method="lhs")),
        ("needs a law to replace", lambda: mc.simulate(KEY, mc.random.normal, proposal=LAW)),
        ("an eager call", jax.jit(lambda: mc.expect(KEY, jnp.sin, LAW, checkpoint="saved"))),
        ("`setups` must map", lambda: mc.compare(KEY, jnp.sin, LAW, setups=["lhs"])),
        ("not its value", lambda: mc.gradient(KEY, lambda key, x: x, 1.0)),
    ],
)
def test_mistakes_say_what_to_change(words, call):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
