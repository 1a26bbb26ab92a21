PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo install test lint types lowest docs pictures bench

demo: $(VENV)/.installed
	$(BIN)/vbflex demo

install: $(VENV)/.installed-dev

# Three workers keep two cores busy while tests wait for servers. The threads of OpenBLAS would only spin.
test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 3 --dist loadgroup

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the folders that install under vbflex/, so it checks the built package.
types: $(VENV)/.installed-dev
	rm -rf build
	$(INSTALL) --no-deps --target build/typed .
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p vbflex

lowest: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python .ci/lowest.py

docs: $(VENV)/.installed-dev
	$(BIN)/python -m mkdocs build --strict

pictures: $(VENV)/.installed-dev
	$(BIN)/python -m tests.manual.pictures

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else "vbflex needs Python 3.11 to 3.14: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), which takes a few minutes the first time."
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), with the tools for testing."
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed
