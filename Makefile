PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-oldest test-newest papers bench docs pictures

demo: .venv/installed
	mkdir -p output
	$(BIN)/spatialnpz run runs/gourley-ruan-figure-3.toml -o output/gourley-ruan-figure-3.nc --plot --force

PYTEST := pytest -n auto --maxprocesses 4 --dist worksteal

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/$(PYTEST) -m 'not slow'

# `make test`, then the slow tests, then the solver's tests again with every array access checked.
test-all: test .venv/installed-test-all
	$(BIN)/$(PYTEST) -m slow
	SPATIALNPZ_CHECK_BOUNDS=1 $(BIN)/$(PYTEST) tests/solver

# The tests again, in an environment of their own: with every library at its lower bound, or at its newest
# release whatever the upper bounds say.
TESTS ?= tests
test-oldest test-newest: test-%: .venv-%/installed
	.venv-$*/bin/$(PYTEST) $(TESTS)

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

.venv-oldest/installed .venv-newest/installed: .venv-%/installed: pyproject.toml .ci/requirements.py
	$(PYTHON) -m venv --clear .venv-$*
	$(PYTHON) .ci/requirements.py $* > .venv-$*/requirements.txt
	.venv-$*/bin/python -m pip install --quiet --requirement .venv-$*/requirements.txt
	.venv-$*/bin/python -m pip install --quiet --no-deps --editable .
	touch $@
