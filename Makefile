PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint docs wheel test-oldest

run: .venv/.run
	$(BIN)/qiskit-gst run

test: .venv/.dev
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -n 2 -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

wheel: .venv/.dev
	.ci/check-wheel $(BIN)/python

test-oldest:
	.ci/test-oldest $(PYTHON)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.run
