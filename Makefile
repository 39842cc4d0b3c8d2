PYTHON ?= python3
VENV ?= .venv
INSTALLED := $(VENV)/.installed

.PHONY: run test lint docs benchmark

run: $(INSTALLED)
	$(VENV)/bin/floquet-ring spectrum --seed 1

test: $(INSTALLED)
	$(VENV)/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(INSTALLED)-dev
	$(VENV)/bin/sphinx-build -q -W --keep-going docs build/docs

benchmark: $(INSTALLED)-benchmarks
	$(VENV)/bin/python benchmarks/speed.py

$(INSTALLED): setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@echo "Installing Cirq and this package; that takes a minute or two."
	$(VENV)/bin/pip install --quiet --editable '.[test]'
	@touch $@

$(INSTALLED)-%: $(INSTALLED)
	$(VENV)/bin/pip install --quiet --editable '.[$*]'
	@touch $@
