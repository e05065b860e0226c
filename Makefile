# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The CUDA tests need no GPU, but their extra is large and exists only for Linux and Windows.
TEST_EXTRAS ?= test

.PHONY: demo test lint workloads bench clean

demo: $(VENV)/.core
	$(BIN)/python -m tools.demo

test: $(VENV)/.$(TEST_EXTRAS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.$(TEST_EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

workloads: $(VENV)/.bench
	$(BIN)/python -m tools.workloads workloads
	$(BIN)/python -m tools.form_workloads workloads

bench: workloads
	$(BIN)/python -m tools.bench.peers workloads

clean:
	rm -rf $(VENV) demo-output build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
