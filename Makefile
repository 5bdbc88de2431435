PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test papers bench

demo: .venv/installed
	mkdir -p output
	$(BIN)/spatialnpz run runs/gourley-ruan-figure-3.toml -o output/gourley-ruan-figure-3.nc --plot --force

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --maxprocesses 4
	SPATIALNPZ_CHECK_BOUNDS=1 $(BIN)/pytest -n auto --maxprocesses 4 tests/solver

papers: .venv/installed-notebooks
	$(BIN)/python runs/papers.py

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
