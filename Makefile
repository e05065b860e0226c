# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL ?= $(BIN)/python -m pip install --quiet
# The CUDA tests need no GPU, but their extra is large and exists only for Linux and Windows.
TEST_EXTRAS ?= test
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4
# The tests start hundreds of interpreters, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-mixtures test-models test-seaweedfs test-targets test-arm lint docs workloads bench clean

demo: $(VENV)/.core
	$(BIN)/python -m tools.demo

test: $(VENV)/.$(TEST_EXTRAS)
	$(PYTEST) --dist loadfile -m 'not other_targets'

test-quick: $(VENV)/.$(TEST_EXTRAS)
	$(PYTEST) --dist loadfile -m 'not other_targets and not slow'

test-mixtures: $(VENV)/.$(TEST_EXTRAS)
	FASTIDX_MIXTURES=300 $(BIN)/python -m pytest -s tests/search/test_skewed.py -k mixtures

test-models: $(VENV)/.test,sentence-transformers
	$(BIN)/python -m pytest tests/text/test_models.py

test-seaweedfs: $(VENV)/.$(TEST_EXTRAS)
	@if command -v weed >/dev/null; then $(PYTEST) tests/io --seaweedfs; \
	else echo "skipped: SeaweedFS is not installed. Install conda-forge's seaweedfs, and put weed on the PATH."; fi

test-targets: $(VENV)/.$(TEST_EXTRAS)
	$(PYTEST) --dist worksteal -m other_targets tests/gpu tests/kernels

test-arm: $(VENV)/pyvenv.cfg
	PYTHON=$(BIN)/python tools/test-under-qemu build/arm

lint: $(VENV)/.$(TEST_EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m tools.docs_site
	$(BIN)/zensical build --clean --strict

workloads: $(VENV)/.bench
	$(BIN)/python -m tools.workloads workloads
	$(BIN)/python -m tools.form_workloads workloads
	$(BIN)/python -m tools.text_workloads workloads

bench: workloads
	$(BIN)/python -m tools.bench.peers workloads

clean:
	rm -rf $(VENV) demo-output build dist site .cache *.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[$*]'
	touch $@
