PYTHON ?= python3
BIN := .venv/bin
CORE := $(shell find balancer -name '*.py')

.PHONY: demo test test-slow lint install bench clean

demo: install
	$(BIN)/lagwise compare

test: install .venv/dev
	$(BIN)/pytest -n 2 -m "not slow"

# The second run repeats the core's tests on the interpreted source.
test-slow: install .venv/dev
	$(BIN)/pytest -n 2 -m slow
	LAGWISE_INTERPRETED=1 $(BIN)/pytest -n 2 tests/balancer

lint: install .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# `make bench ARGS=--help` says what they need, and how to choose some.
bench: install .venv/bench
	$(BIN)/python -m benchmarks $(ARGS)

install: .venv/installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Lagwise needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py $(CORE) | $(BIN)/python
	@echo "Installing Lagwise and compiling its core; this takes about five minutes."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# An extra's packages alone, so that the core is not built again.
.venv/dev .venv/bench .venv/integration: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$(@F)"], sep="\n")' > $@.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --requirement $@.txt
	@touch $@

clean:
	rm -rf .venv build dist *.egg-info balancer/lagwise_balancer/compiled.sha256
	find balancer -name '*.so' -delete
