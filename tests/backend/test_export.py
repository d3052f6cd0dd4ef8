"""The accelerator's branches of every public function lower for CUDA and TPU, and suit them."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._backend.hardware import compiling_for
from tests import programs
from tests.programs import MATRIX, PROGRAMS


def assert_suits(platform, function):
    export = jax.export.export(
        jax.jit(lambda key, x: jax.tree.leaves(function(key, x))), platforms=[platform]
    )
    with compiling_for(platform):
        text = export(jax.random.key(0), jnp.float32(0.5)).mlir_module()
    program = re.sub(r"(?m)^#loc.*$", "", text)
    assert "stablehlo" in program
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", program)
    assert not re.search(r"[<x]f64>", program)
    for product in re.findall(r"stablehlo\.dot_general.*", program):
        assert "HIGHEST" in product or "f32>" not in product, product


@pytest.mark.parametrize("name", PROGRAMS)
def test_cuda(name):
    assert_suits("cuda", PROGRAMS[name])


@pytest.mark.parametrize("name", sorted(programs.MAIN))
def test_tpu(name):
    """A TPU takes the branches of a GPU, but for two that these programs reach."""
    assert_suits("tpu", PROGRAMS[name])


@pytest.mark.parametrize("module", [mc, mc.random, mc.estimators, mc.qmc, mc.mcmc, mc.lattice])
def test_every_public_name_has_a_program(module):
    source = inspect.getsource(programs)
    values = {name: getattr(module, name) for name in module.__all__}
    names = {name for name, value in values.items() if callable(value)} - programs.UNTRACED
    assert {name for name in names if not re.search(rf"\b{name}\b", source)} == set()


@pytest.mark.parametrize(
    "unsuited",
    [
        lambda key, x: (x * MATRIX) @ MATRIX,
        lambda key, x: jax.pure_callback(np.sin, x, x),
    ],
)
def test_the_check_can_fail(unsuited):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_suits("cuda", unsuited)
