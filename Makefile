# Each target installs what it needs into $(VENV). Only Python ≥ 3.11 and make are required.
PYTHON ?= python3
VENV ?= .venv
TESTS ?=
# XLA's GPU compiler needs Python ≥ 3.12.
GPU_VENV ?= .venv-gpu
GPU_PYTHON ?= $(shell .ci/newer-python)
BIN = $(VENV)/bin
CORE = tests/test_paths.py tests/numerics tests/models tests/ensemble
# Neighbouring tests share compiled code. Work stealing keeps them together, and no worker idle.
PYTEST = $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: check test thorough strict lint examples notebooks docs bench bench-gpu gpu-counts figures

check: $(VENV)/.core
	$(BIN)/pathep check

test: $(VENV)/.dev
	$(PYTEST) $(TESTS)

thorough: $(VENV)/.dev
	$(PYTEST) -m thorough $(TESTS)

strict: $(VENV)/.dev
	$(PYTEST) --strict-promotion $(or $(TESTS),$(CORE))

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# dragged_trap.py needs a recording, so the tests run it on one that they make.
examples: $(VENV)/.dev
	mkdir -p build
	$(BIN)/python examples/active_model_b.py build/active_model_b.png --quick
	for name in active_brownian_particles cluster optimal_protocol schlogl; do \
		$(BIN)/python examples/$$name.py --quick || exit 1; done

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	for name in steps events published lattices particles accuracy gradients scaling loops rare; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done

bench-gpu: $(GPU_VENV)/.ready
	$(GPU_VENV)/bin/python benchmarks/gpu.py

gpu-counts: $(GPU_VENV)/.ready
	$(GPU_VENV)/bin/python benchmarks/gpu.py --check

$(GPU_VENV)/.ready: pyproject.toml
	$(or $(GPU_PYTHON),$(error This needs Python 3.12 or later: set GPU_PYTHON)) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".[bench-gpu]" \
		$(if $(shell command -v nvidia-smi),"jax[cuda13]")
	touch $@

figures: $(VENV)/.core
	$(BIN)/python benchmarks/figures.py
	$(BIN)/python benchmarks/coverage.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
