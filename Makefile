PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-lowest lint bench

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/streamcat demo

test: .venv/.installed-for-tests
	scripts/install-test-tools.sh
	$(BIN)/streamcat compile
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal $(TESTS)

# The tests in an environment of their own, with each dependency at its lowest declared version.
test-lowest: | $(BIN)/pip
	$(BIN)/python -m venv --clear .venv/lowest
	sed -n 's/^    "\(.*\)>=\([^,"]*\).*",$$/\1==\2/p' pyproject.toml > .venv/lowest/floors.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/floors.txt --editable '.[test,feeds]'
	export NUMBA_CACHE_DIR=$(CURDIR)/.venv/lowest/kernels OMP_NUM_THREADS=1; \
	.venv/lowest/bin/streamcat compile && \
	.venv/lowest/bin/pytest --numprocesses 3 --dist worksteal --ignore tests/cluster $(TESTS)

lint: .venv/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# particles 0.4 pins NumPy below 2, yet runs on it.
bench: .venv/.installed-for-tests
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/pip install --quiet --no-deps particles==0.4
	$(BIN)/python -m benchmarks $(NAMES)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamcat needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q streamcat
	@touch $@

.venv/.installed-for-tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,feeds,ray]'
	$(BIN)/python -m compileall -q streamcat
	@touch $@ .venv/.installed
