PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo quick test coverage lint docs

demo: $(VENV)/.runtime
	@$(BIN)/python examples/quickstart.py

quick: $(VENV)/.test
	$(PYTEST) -m "not slow"

test: $(VENV)/.test
	$(PYTEST)

coverage: $(VENV)/.dev
	$(PYTEST) --cov wocrstats --cov-report term:skip-covered --cov-report html

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy wocrstats

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs docs/_build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
