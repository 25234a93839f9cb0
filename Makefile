PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile -ra

.PHONY: demo docs test test-all test-quick gpu-check lint check-install check-lowest system-packages

demo: $(VENV)/installed
	$(BIN)/tofrecon demo

docs: $(VENV)/installed-for-docs
	$(BIN)/python docs/site/build.py out/site

# Each step but pytest keeps only one core busy.
test:
	$(MAKE) --jobs 3 $(VENV)/installed-for-tests system-packages check-lowest
	$(MAKE) --jobs 2 test-all check-install lint docs

test-all: $(VENV)/installed-for-tests system-packages
	$(PYTEST)

test-quick: $(VENV)/installed-for-tests system-packages
	$(PYTEST) -m "not slow"

# It installs nothing, so that it needs no network. Without .venv, $(PYTHON) must have the dependencies.
gpu-check:
	PYTHONPATH=. $(firstword $(wildcard $(BIN)/python) $(PYTHON)) apps/benchmarks/gpu_check.py

check-install: $(VENV)/installed-for-tests
	PYTHON=$(BIN)/python bash .ci/check-install

check-lowest:
	PYTHON=$(PYTHON) bash .ci/check-lowest

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The report's tests need Chromium. Without root, they skip and say so.
system-packages:
	@if ! command -v chromium >/dev/null && [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; \
	then apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium; fi

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-for-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/installed

$(VENV)/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/installed $(VENV)/installed-for-docs
