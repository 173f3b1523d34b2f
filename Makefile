BIN := .venv/bin
INSTALL := -m pip install --quiet
PYTEST := -m pytest -n 2 --dist worksteal
# The environment for `make test-oldest`.
OLDEST ?= .venv-oldest
# It runs the tests that lean on a library's behaviour. In order: the readers and pandas; formulae
# and holidays; SciPy; saved files and ArviZ; Matplotlib; nutpie; PyMC; and whole fits through Numba.
SMOKE := tests/reading tests/data \
	$(addprefix tests/regression/test_,formulae_internals.py formulas.py saved_inputs.py) \
	$(addprefix tests/regression/test_,covariates.py calendar.py) \
	tests/families \
	tests/released tests/results/test_storage.py tests/results/test_arviz.py \
	tests/test_plots.py \
	tests/sampling/test_upgrades.py \
	tests/pymc_models/test_internals.py tests/pymc_models/test_observed.py \
	tests/test_docs.py

.PHONY: setup demo test test-slow test-oldest lint docs notebooks check-install bench

setup: .venv/.ready

# Each stamp stands for one set of dependencies, so that a target installs only what it needs.
.venv/.package: pyproject.toml constraints.txt
	@python=$$(sh .ci/find-python) && { test -x $(BIN)/pip || "$$python" -m venv .venv; }
	$(BIN)/python $(INSTALL) -c constraints.txt -e .
	@touch $@

.venv/.ready: .venv/.package
	$(BIN)/python $(INSTALL) -c constraints.txt -e ".[dev]"
	@touch $@

.venv/.docs: .venv/.package
	$(BIN)/python $(INSTALL) -c constraints.txt -e ".[docs]"
	@touch $@

# The oldest libraries have no wheels for later Pythons.
$(OLDEST)/.ready: pyproject.toml constraints-oldest.txt
	@python=$$(sh .ci/find-python 3.12) && { test -x $(OLDEST)/bin/pip || "$$python" -m venv $(OLDEST); }
	$(OLDEST)/bin/python $(INSTALL) --no-compile -c constraints-oldest.txt -e ".[test]"
	@touch $@

demo: .venv/.package
	$(BIN)/kjbayes demo

test: setup
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "not slow"

test-slow: setup
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m slow

# It has its own cache, because two versions of Numba would overwrite each other's. For the whole
# quick suite, add SMOKE=tests.
test-oldest: $(OLDEST)/.ready
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR="$(abspath $(OLDEST))/numba-cache" \
		$(OLDEST)/bin/python $(PYTEST) -m "not slow" $(SMOKE) $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	rm -rf build/docs
	$(BIN)/python docs/site/build.py build/docs

# Add INPLACE=--inplace to keep the new outputs. The cell's name keeps the kernel's temporary path
# out of stored warnings.
notebooks: setup
	printf '%s\n' notebooks/*.ipynb | OMP_NUM_THREADS=1 IPYKERNEL_CELL_NAME=cell \
		PATH="$(CURDIR)/$(BIN):$$PATH" \
		xargs -n 1 -P 2 $(BIN)/jupyter execute $(INPLACE)

check-install:
	bash .ci/check-install

bench: setup
	$(BIN)/python $(INSTALL) -c constraints.txt -e ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)
