PYTHON ?= python3
BIN := .venv/bin
SOURCE := commands core handlers moved.py stores upstream

.PHONY: run demo test lint translations faults fuzz bench wheel binary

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

translations: .venv/.installed-dev
	$(BIN)/python update_catalogs.py

faults: .venv/.installed-dev
	GATEKEEPER_LONG_TESTS=1 $(BIN)/pytest tests/faults

# Atheris has wheels for few systems, so only this installs it.
fuzz: .venv/.installed-dev
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

# PocketBase has no wheel for some systems. The benchmark then says that it is missing.
bench: .venv/.installed-dev
	-$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

wheel: .venv/.installed-dev
	$(BIN)/python -m build

# PyInstaller takes in whatever it finds, so it gets an environment with no development tools.
binary: .venv/.installed-dev
	$(BIN)/python -m venv --clear build/venv
	build/venv/bin/pip install --quiet --constraint constraints.txt '.[binary]'
	build/venv/bin/pyinstaller --noconfirm --clean --log-level WARN deploy/gatekeeper.spec
	$(BIN)/python -m tests.deploy.smoke dist/gatekeeper

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "GateKeeper needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@$(BIN)/python -m compileall -q $(SOURCE)
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.installed

# mypy cannot follow the __path__ of gatekeeper.py, so it gets the wheel's layout, in links.
.venv/typed: Makefile | $(BIN)/python
	@rm -rf $@ && mkdir -p $@/gatekeeper
	@ln -s ../../../gatekeeper.py $@/gatekeeper/__init__.py
	@for name in $(SOURCE); do ln -s ../../../$$name $@/gatekeeper/$$name; done
