PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest papers bench docs pictures

demo: .venv/installed
	mkdir -p output
	$(BIN)/spatialnpz run runs/gourley-ruan-figure-3.toml -o output/gourley-ruan-figure-3.nc --plot --force

# Left out of the run that checks bounds, for which each of their many models would be compiled again.
UNCHECKED := --ignore tests/solver/test_floors.py --ignore tests/solver/test_reuse.py

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --maxprocesses 4
	SPATIALNPZ_CHECK_BOUNDS=1 $(BIN)/pytest -n auto --maxprocesses 4 tests/solver $(UNCHECKED)

# The tests again, in an environment of their own with every library at its lower bound.
TESTS ?= tests
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n auto --maxprocesses 4 $(TESTS)

papers: .venv/installed-notebooks
	$(BIN)/python runs/papers.py

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

# Any warning fails the build: a broken link, or a page that docs/index.md does not list.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir output/doctrees docs output/site

pictures: .venv/installed-test
	SPATIALNPZ_KEEP_PICTURES=1 $(BIN)/pytest tests/test_manual.py -k 'README or tutorial or gallery'

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

.venv-oldest/installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable '.[test]'
	touch $@
