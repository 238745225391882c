PYTHON ?= python3
BIN := .venv/bin

# A test or more of each library that we use: files, frames, stores, plots, commands and a cluster.
ON_LOWEST_VERSIONS := tests/stores tests/tables tests/terms tests/inputs/test_labels.py \
	tests/inputs/test_pairing.py tests/methods/test_small_samples.py tests/cli/test_results.py \
	tests/cli/test_local_cluster.py tests/report/test_page.py tests/report/test_plots.py \
	tests/test_docs.py

# Idle BLAS threads spin for a while, which takes a core from the other process of the tests.
test test-slow test-lowest: export OPENBLAS_THREAD_TIMEOUT = 10

.PHONY: demo test test-slow test-lowest lint benchmarks

demo: .venv/.installed
	$(BIN)/dcglasso run pipelines/quickstart.toml --overwrite

test: lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-slow: .venv/.installed-test
	$(BIN)/pytest -n 2 -m slow

# Numba's cache does not tell the versions of NumPy apart, so this run has one of its own.
test-lowest: .venv-lowest/.installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-lowest/numba" \
		.venv-lowest/bin/pytest -n 2 --dist loadfile $(ON_LOWEST_VERSIONS)

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/.installed .venv-peers/.installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/.installed

.venv-lowest/.installed: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest_versions.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --requirement .venv-lowest/lowest.txt \
		--editable . hypothesis polars pytest pytest-xdist sparse statsmodels
	touch $@

# adelie needs NumPy 1, so the peers get an environment of their own.
.venv-peers/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@
