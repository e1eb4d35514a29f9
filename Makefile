PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/core tests/xla tests/methods/auto/test_operators.py tests/model/test_outputs.py tests/test_metrics.py

.PHONY: demo test test-all check lint docs outputs notebooks

demo: .venv/.base
	$(BIN)/python -m mcbo_jax uf7 --plot front.png

test: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not long"

test-all: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

check: lint
	$(BIN)/python -m pytest -n auto --dist worksteal -q $(QUICK)

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

outputs: .venv/.dev
	$(BIN)/python tools/outputs.py

notebooks: .venv/.dev
	$(BIN)/python notebooks/execute.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,bench,docs]"
	touch $@
