PYTHON ?= python3
BIN := .venv/bin
SOURCE := commands core handlers stores upstream

.PHONY: run demo test lint

run: .venv/.installed
	$(BIN)/gatekeeper serve

demo: .venv/.installed
	$(BIN)/gatekeeper demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 3 --dist loadfile

lint: .venv/.installed-dev .venv/typed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "GateKeeper needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.installed

# mypy cannot follow the __path__ of gatekeeper.py, so it gets the wheel's layout, in links.
.venv/typed: | $(BIN)/python
	@mkdir -p $@/gatekeeper
	@ln -s ../../../gatekeeper.py $@/gatekeeper/__init__.py
	@for name in $(SOURCE); do ln -s ../../../$$name $@/gatekeeper/$$name; done
