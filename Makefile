PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := .venv-oldest

.PHONY: demo test test-quick lint test-oldest paper validation bench docs manual

demo: $(VENV)/.has-core
	$(BIN)/qunfold run configs/qubits.yaml

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

test-quick: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -m "not slow" $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The same tests on the lower bound of every declared dependency.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet -e ".[test]" $$(sed -n 's/^[^#]*"\([a-z][a-z.-]*\)>=\([0-9.]*\)"\]*,*$$/\1==\2/p' pyproject.toml | grep -vE '^(amazon|cirq|furo|hatchling|mthree|myst|pytket|pyunfold|ruff|sphinx)')
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/pytest -n auto --maxprocesses 4 $(ARGS)

paper: $(VENV)/.has-ibm
	$(BIN)/python -m analysis.paper $(ARGS)

validation: $(VENV)/.has-dask
	$(BIN)/python -m analysis.validation.study $(ARGS)

bench: $(VENV)/.has-dask $(VENV)/.has-peers
	$(BIN)/python -m analysis.benchmarks $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -W --keep-going -q -E docs build/docs

manual: $(VENV)/.has-test
	$(BIN)/python -m analysis.manual $(ARGS)

$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
