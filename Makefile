PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
TOOLS := .venv-tools
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-oldest lint docs benchmark check-tools

demo: .venv/installed
	$(BIN)/ldcrf train --out runs/demo --overwrite
	$(BIN)/ldcrf decode runs/demo/model.safetensors torch_ldcrf/data/demo/test.txt > runs/demo/test.out
	$(BIN)/ldcrf eval runs/demo/test.out

test: .venv/installed-dev
	$(BIN)/python -m pytest --quiet --numprocesses 2

# The suite on the lowest version that pyproject.toml allows of each package.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python -m pytest --quiet --numprocesses 2

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed

# Two rounds of labelling in the real Label Studio and doccano, each in a venv of its own.
check-tools: .venv/installed $(TOOLS)/label-studio/installed $(TOOLS)/doccano/installed
	$(BIN)/python -m checks.rounds $(TOOLS)

$(TOOLS)/%/installed: checks/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/installed

$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	sed -nE '/^dependencies/,/^.project.scripts/ s/.*"([a-z-]+)>=([0-9.]+).*/\1==\2/p' $< > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable '.[dev]'
	touch $@
