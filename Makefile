# Each target builds the environment that it needs. PYTHON picks the interpreter (3.11 or newer).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs notebooks benchmarks-env wheel-check floors

demo: $(VENV)/.base
	$(BIN)/python examples/nile.py nile.png

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -q

# Without the tests marked slow. ROOM="method drift" runs those folders, slow ones included.
quick: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -q $(if $(ROOM),$(addprefix tests/,$(ROOM)),-m "not slow")

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site starts at build/site/docs/index.html.
docs: $(VENV)/.docs
	$(BIN)/python docs/check_docstrings.py
	$(BIN)/sphinx-build -q -W -E -c docs . build/site

# QUICK=1 runs them at a reduced size and leaves the files as they are.
notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py $(if $(QUICK),--quick)

benchmarks-env: $(VENV)/.benchmarks

# The quick tests, on the lowest versions that pyproject.toml allows.
floors:
	bash .ci/check-floors $(PYTHON)

wheel-check:
	bash .ci/check-wheel $(PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
