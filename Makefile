PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/.library
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n auto --dist loadfile

test-all: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n auto --dist loadfile -m ""

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.tools: $(VENV)/.library
	$(BIN)/python -m pip install -q -e ".[test,lint]"
	touch $@
