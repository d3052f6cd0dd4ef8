PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= auto
PYTEST := $(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile
COMPILER := .venv-gpu-compiler
CUDA ?= cuda13

# The changes that JAX plans as its defaults. It ignores those that its version lacks.
UPGRADES := JAX_REMAT3=1 JAX_CUSTOM_VJP3=1 JAX_CUSTOM_JVP3=1 JAX_REMAT_BARRIER_NO_COTANGENTS=1 \
	JAX_SOFTMAX_CUSTOM_JVP=1 JAX_ENABLE_CUSTOM_PRNG=1
GRADIENT_TESTS := tests/integration/test_gradients.py tests/integration/test_training.py \
	tests/tracing/test_jumps.py tests/mcmc/test_gradients.py

.PHONY: demo test test-all test-upgrades lint bench docs outputs gpu-report on-gpu

demo: $(VENV)/.library
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.tools
	$(PYTEST) $(OPTIONS)

test-all: $(VENV)/.tools
	$(PYTEST) -m "" --xla-defaults

test-upgrades: $(VENV)/.tools
	$(UPGRADES) $(PYTEST) $(GRADIENT_TESTS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

outputs: $(VENV)/.tools
	MPLBACKEND=agg $(BIN)/python -m tests.pages $(ONLY)

# Counts from XLA's GPU compiler, which needs no GPU.
gpu-report: $(COMPILER)/.ready
	$(COMPILER)/bin/python -m benchmarks.gpu $(OPTIONS)

# The tests and the benchmarks on a real GPU. A failed test does not stop the benchmarks.
on-gpu: RUN = JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(MAKE) -s VENV=.venv-gpu
on-gpu: SHELL = bash -o pipefail
on-gpu:
	$(MAKE) .venv-gpu/.tools VENV=.venv-gpu
	.venv-gpu/bin/python -m pip install -q "jax[$(CUDA)]"
	.venv-gpu/bin/python -c 'import jax; print(jax.devices("gpu"))'
	-$(RUN) test WORKERS=4 OPTIONS="--xla-defaults --tb=line" | tee gpu-tests.txt
	$(RUN) bench ONLY="--table=gpu-timings.md $(ONLY)"
	@echo "Please send us gpu-timings.md and gpu-tests.txt."

$(COMPILER)/.ready: pyproject.toml benchmarks/gpu/requirements.txt
	$(PYTHON) -m venv $(COMPILER)
	$(COMPILER)/bin/python -m pip install -q -e . -r benchmarks/gpu/requirements.txt
	touch $@

$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.tools: $(VENV)/.library
	$(BIN)/python -m pip install -q -e ".[test,lint]"
	touch $@

$(VENV)/.docs: $(VENV)/.library
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@
