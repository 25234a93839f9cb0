PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo docs test lint check-install check-lowest system-packages

demo: $(VENV)/installed
	$(BIN)/tofrecon demo

docs: $(VENV)/installed-for-docs
	$(BIN)/python docs/site/build.py out/site

# Each check but pytest keeps only one core busy.
test: $(VENV)/installed-for-tests system-packages
	$(MAKE) --jobs 2 lint check-install check-lowest docs
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile -ra

check-install: $(VENV)/installed-for-tests
	PYTHON=$(BIN)/python bash .ci/check-install

check-lowest:
	PYTHON=$(PYTHON) bash .ci/check-lowest

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The report's tests need Chromium, and the CUDA tests g++. Without root, they skip and say so.
system-packages:
	@if ! { command -v chromium && command -v g++; } >/dev/null && [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; \
	then apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium g++; fi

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
