PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

.PHONY: demo setup artifacts
.DELETE_ON_ERROR:

setup: .venv/dev.stamp node_modules/.stamp

artifacts: setup
	tools/brownie compile
	$(BIN)/python -m tools.artifacts

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Bondwork needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%.stamp: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing Python packages from $<"
	@$(INSTALL) --no-deps --require-hashes --requirement $<
	@$(INSTALL) --no-deps --no-build-isolation --editable .
	@touch $@

node_modules/.stamp: package-lock.json | .venv/dev.stamp
	@echo "Installing the compiler and the contracts' libraries"
	@$(BIN)/python -c 'import pathlib, bondwork._local.install as i; i.npm_ci(pathlib.Path())'
	@touch $@
