PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
PIP ?= pip
BIN := $(VENV)/bin
install_in = VIRTUAL_ENV=$(abspath $(1)) PATH="$(abspath $(1))/bin:$$PATH" $(PIP) install --quiet
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# Most tests compile for far longer than they run, so these leave XLA's work on speed undone.
UNOPTIMISED := --xla_backend_optimization_level=0 \
  --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,tree_reduction_rewriter
# This emitter compiles in a third of the time, and only JAX 0.10 has it.
OLDER_EMITTER = $(shell $(BIN)/python -c \
  'import jaxlib; print("--xla_cpu_use_fusion_emitters=false" * (jaxlib.__version__ < "0.11"))')

.PHONY: demo test test-slow test-unoptimised test-all lint docs figures benchmarks calibration gpu-check

demo: $(VENV)/examples.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(PYTEST) -m "not (slow or optimised or long)" $(TESTS)

test-slow: $(VENV)/dev.installed
	$(MAKE) test-unoptimised TESTS='-m "slow and not (optimised or long)" $(TESTS)'
	XLA_FLAGS="$$XLA_FLAGS $(OLDER_EMITTER)" $(PYTEST) -m "optimised and not long" $(TESTS)

test-unoptimised:
	XLA_FLAGS="$$XLA_FLAGS $(OLDER_EMITTER) $(UNOPTIMISED)" $(PYTEST) $(TESTS)

test-all: $(VENV)/dev.installed
	$(PYTEST) $(TESTS)

figures: $(VENV)/dev.installed
	$(BIN)/python docs/_site/figures.py $(PAGES)

docs: $(VENV)/dev.installed
	XLA_FLAGS="$$XLA_FLAGS $(OLDER_EMITTER)" JAXEVT_CACHE=$(CURDIR)/.programs_cache/docs \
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
	$(call install_in,$(GPU_VENV)) --editable .
	version=$$($(GPU_VENV)/bin/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	  $(call install_in,$(GPU_VENV)) \
	  jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(call install_in,$(VENV)) --editable ".[$*]"
	touch $@
