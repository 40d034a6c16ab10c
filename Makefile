PYTHON ?= python3
BIN := .venv/bin
# The tests already use every core, and the idle threads of OpenBLAS would spin on them.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --dist=worksteal

.PHONY: run test test-slow lint docs reference bench

run: .venv/.package
	$(BIN)/cosmicloops run configs/paper.yaml

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The tutorials write files where they run, so the site is built from a copy.
docs: .venv/.dev
	rm -rf build/docs && mkdir -p build/docs && cp -R docs build/docs/source
	$(BIN)/sphinx-build --fail-on-warning --quiet build/docs/source build/docs/html
	@echo "Open build/docs/html/index.html"

reference: .venv/.dev
	$(BIN)/python docs/write_reference.py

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
