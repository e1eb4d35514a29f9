PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/methods/mcbo/test_consensus.py tests/xla tests/test_structure.py tests/methods/auto/test_operators.py tests/problem/test_outputs.py tests/test_metrics.py

.PHONY: demo test test-all test-newest test-versioned test-h100 check lint docs outputs notebooks figures figures-quick

demo: $(VENV)/.base
	$(BIN)/python -m mcbo_jax uf7 --plot front.png

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not long"

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

test-newest: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "long or versioned"

test-versioned: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m versioned

test-h100: $(VENV)/.dev $(VENV)/count/.installed
	$(BIN)/python -m pytest tests/run/test_h100.py

check: lint
	$(BIN)/python -m pytest -n auto --dist worksteal -q $(QUICK)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/.dev
	$(BIN)/python tools/outputs.py

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py

figures: .venv-figures/.peers .venv-figures/count/.installed
	.venv-figures/bin/python -m benchmarks $(ONLY)

figures-quick: .venv-figures/.peers
	.venv-figures/bin/python -m benchmarks --quick $(ONLY)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]" $(JAX:%=jax==%)
	touch $@ $(VENV)/.base

# For an accelerator, pass its extra, as in EXTRA=cuda12.
.venv-figures/.peers: pyproject.toml
	$(PYTHON) -m venv .venv-figures
	.venv-figures/bin/python -m pip install --quiet torch==2.13.0
	.venv-figures/bin/python -m pip install --quiet --editable ".[bench,peers$(EXTRA:%=,%)]"
	touch $@

# What compiles for a GPU that is absent. benchmarks/sections/launches.py says why it lies apart.
%/count/.installed:
	$*/bin/python -m pip install --quiet --upgrade --target $(@D) nvidia-cuda-nvcc-cu12 \
		jax-cuda12-plugin==$$($*/bin/python -c "import jaxlib; print(jaxlib.__version__)")
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@
