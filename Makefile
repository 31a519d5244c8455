PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# Most slow tests compile for far longer than they run. This halves their compiling, twice over.
UNOPTIMISED := --xla_backend_optimization_level=0 \
  --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,tree_reduction_rewriter
# XLA's older emitter is quicker too, and only JAX 0.10 has it.
OLDER_EMITTER = $(shell $(BIN)/python -c \
  'import jax; print("--xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)))')

.PHONY: demo test test-slow test-all lint docs figures benchmarks calibration gpu-check

demo: $(VENV)/examples.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(PYTEST) -m "not (slow or optimised or long)" $(TESTS)

test-slow: $(VENV)/dev.installed
	XLA_FLAGS="$$XLA_FLAGS $(OLDER_EMITTER) $(UNOPTIMISED)" $(PYTEST) -m "slow and not (optimised or long)" $(TESTS)
	XLA_FLAGS="$$XLA_FLAGS $(OLDER_EMITTER)" $(PYTEST) -m "optimised and not long" $(TESTS)

test-all: $(VENV)/dev.installed
	$(PYTEST) $(TESTS)

figures: $(VENV)/dev.installed
	$(BIN)/python docs/_site/figures.py $(PAGES)

docs: $(VENV)/dev.installed
	$(BIN)/python -m sphinx --fail-on-warning --quiet --doctree-dir build/doctrees $(SPHINX) docs build/site
	@echo "Open build/site/index.html"

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks --write

calibration: $(VENV)/dev.installed
	$(BIN)/python -m calibration $(STUDIES)

gpu-check: $(GPU_VENV)/installed
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu $(ESTIMATORS)

# NVIDIA's compiler gets an environment of its own, since JAX warns of a plugin without a device.
$(GPU_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable .
	version=$$($(GPU_VENV)/bin/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	  $(GPU_VENV)/bin/python -m pip install --quiet \
	  jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
