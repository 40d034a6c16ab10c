PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench

run: .venv/.package
	$(BIN)/cosmicloops run configs/paper.yaml

test: .venv/.dev
	$(BIN)/pytest --numprocesses=auto --dist=worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# ONLY="detectors pipeline" picks benchmarks by name.
bench: .venv/.package
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ONLY)

.venv/.python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv
	@touch $@

.venv/.package: pyproject.toml .venv/.python
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev: .venv/.package
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
