# Each target creates .venv if it is missing, and installs what it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test chaos bench accuracy

demo: .venv/installed-demo
	$(BIN)/rfsstream demo

# The kernels are compiled first, so that no test spends its time limit on that.
test: .venv/installed-dev
	.ci/install-system-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/rfsstream compile
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

chaos: .venv/installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

bench: .venv/installed-demo .venv/installed-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

accuracy: .venv/installed-demo .venv/installed-studies .venv/installed-bench
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

# One stamp for each extra, so that a changed pyproject.toml installs it again.
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "rfsstream needs Python 3.11 or later: make PYTHON=/path/to/python3.11" >&2; exit 1; }
	$(PYTHON) -m venv .venv
