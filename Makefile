PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all lint docs benchmarks

demo: $(VENV)/examples.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/dev.installed
	$(PYTEST) -m "slow and not long" $(TESTS)

test-all: $(VENV)/dev.installed
	$(PYTEST) $(TESTS)

docs: $(VENV)/dev.installed
	$(BIN)/python docs/make_reference.py

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
