# Each target installs what it needs. Only Python ≥ 3.11 and make are required.
PYTHON ?= python3
VENV ?= .venv
TESTS ?=
# The newest JAX, and XLA's GPU compiler, need Python ≥ 3.12.
NEWER_PYTHON ?= $(shell .ci/newer-python)
GPU_PYTHON ?= $(NEWER_PYTHON)
GPU_VENV ?= .venv-gpu
CARD_VENV ?= .venv-card
BIN = $(VENV)/bin
UV = $(BIN)/uv --quiet
# Neighbouring tests share compiled code. Work stealing keeps them together, and no worker idle.
WORKERS = -n auto --maxprocesses 8 --dist worksteal
CORE = tests/test_contract.py tests/test_paths.py tests/numerics tests/models tests/ensemble
# These depend on which primitives JAX's functions are made of.
INTERNALS = tests/jax_internals tests/thermo/test_edges.py
# Between them, these use every dependency.
USES = tests/tables $(addprefix pathep/,exact infer optimize plot thermo)
TEST_TOOLS = hypothesis mpmath pytest pytest-xdist zstandard

export UV_COMPILE_BYTECODE ?= 1
# Without stored bytecode, every process spends seconds on its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: check test thorough optimised strict newest lowest lint examples notebooks docs wheel \
	bench bench-gpu gpu-counts figures

check: $(VENV)/.core
	$(BIN)/pathep check

test: $(VENV)/.dev
	$(BIN)/pytest $(WORKERS) $(TESTS)

thorough: $(VENV)/.dev
	$(BIN)/pytest $(WORKERS) -m thorough $(TESTS)

optimised: $(VENV)/.dev
	$(BIN)/pytest $(WORKERS) --optimised $(or $(TESTS),tests/test_contract.py)

strict: $(VENV)/.dev
	$(BIN)/pytest $(WORKERS) --strict-promotion $(or $(TESTS),$(CORE))

newest: | $(BIN)/uv
	$(UV) venv --clear --python $(call required,$(NEWER_PYTHON)) build/newest
	$(UV) pip install --python build/newest --editable ".[hdf5,parquet,plot]" $(TEST_TOOLS)
	build/newest/bin/pytest -m "" $(or $(TESTS),$(INTERNALS) tests/test_package.py)
	$(if $(TESTS),,build/newest/bin/pytest $(WORKERS) --strict-promotion $(CORE))

# The old versions use names that their own dependencies have since deprecated.
lowest: | $(BIN)/uv
	$(UV) venv --clear --python $(BIN)/python build/lowest
	$(UV) pip install --python build/lowest --resolution lowest-direct \
		--editable ".[hdf5,parquet,plot]"
	$(UV) pip install --python build/lowest $(TEST_TOOLS)
	build/lowest/bin/pytest -W ignore::DeprecationWarning -m "" \
		$(or $(TESTS),$(INTERNALS) $(USES))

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

# As a user would have it: no extras, the newest JAX, and no way to import the checkout.
wheel: | $(BIN)/uv
	$(UV) venv --clear --python $(or $(NEWER_PYTHON),$(BIN)/python) build/wheel
	$(UV) build --wheel --python build/wheel --out-dir build/wheel
	$(UV) pip install --python build/wheel build/wheel/pathep-*.whl
	cd build/wheel && bin/pathep --version && bin/pathep check --json >check.json
	build/wheel/bin/python .ci/check_results.py build/wheel/check.json

bench: $(VENV)/.bench
	for name in steps events protocols published lattices particles stiff sizes sweeps accuracy \
		gradients observables hidden scaling loops rare; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done

bench-gpu: $(CARD_VENV)/.ready
	$(CARD_VENV)/bin/python benchmarks/card.py

gpu-counts: $(GPU_VENV)/.ready
	$(GPU_VENV)/bin/python benchmarks/gpu.py --check

figures: $(VENV)/.dev
	$(BIN)/pytest $(WORKERS) -m figure
	$(BIN)/python benchmarks/figures.py
	$(BIN)/python benchmarks/blocks.py
	$(BIN)/python benchmarks/cloning.py
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/fits.py

required = $(or $1,$(error This needs Python 3.12 or later: set NEWER_PYTHON))

# uv installs in seconds, and its environments share their files.
$(BIN)/uv:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(GPU_VENV)/.ready: pyproject.toml | $(BIN)/uv
	$(UV) venv --allow-existing --python $(call required,$(GPU_PYTHON)) $(GPU_VENV)
	$(UV) pip install --python $(GPU_VENV)/bin/python --editable ".[bench-gpu]"
	touch $@

$(CARD_VENV)/.ready: pyproject.toml | $(BIN)/uv
	$(UV) venv --allow-existing --python $(BIN)/python $(CARD_VENV)
	$(UV) pip install --python $(CARD_VENV)/bin/python \
		--editable ".$(if $(shell command -v nvidia-smi),[cuda])"
	touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/uv
	$(UV) pip install --python $(BIN)/python --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(UV) pip install --python $(BIN)/python --editable ".[$*]"
	touch $@
