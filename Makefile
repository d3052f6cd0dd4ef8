PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --dist loadfile

.PHONY: demo test test-all lint bench docs

demo: $(VENV)/.library
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.tools
	$(PYTEST) $(OPTIONS)

test-all: $(VENV)/.tools
	$(PYTEST) -m "" --xla-defaults

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/.tools
	$(BIN)/python docs/build.py

$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.tools: $(VENV)/.library
	$(BIN)/python -m pip install -q -e ".[test,lint]"
	touch $@
