PYTHON ?= python3
NEWER_PYTHON ?= python3.12
BIN := .venv/bin
INSTALLED := .venv/.installed
RUNNABLE := .venv/.runnable
DEMO := data/demo

.PHONY: install demo test test-slow test-routers lint constraints

install: $(INSTALLED)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	@echo "Making a Python environment in .venv."
	$(PYTHON) -m venv .venv

# The product alone, which is all that the demo needs.
# Bytecode is written now: where PYTHONDONTWRITEBYTECODE is set, every command would otherwise compile Dagster again.
$(RUNNABLE): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	$(BIN)/python -m compileall -q stc_pipeline
	touch $@

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv with the development tools; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q stc_pipeline
	touch $(RUNNABLE) $@

# Dagster reads .env, so `dagster dev -w workspace.yaml` finds the demo, its history and its dagster.yaml.
# STC_PROJECT stays out of it: editors and shells load .env too, and every stc command would then act on the demo.
demo: $(RUNNABLE)
	$(BIN)/stc demo $(DEMO)
	@$(BIN)/dotenv set DAGSTER_HOME "$$($(BIN)/python -m stc_pipeline.hosting.instance $(DEMO))" > /dev/null

# A file's tests stay in one worker, so that the projects that they share are built once.
test: install
	$(BIN)/pytest -m 'not slow' --numprocesses auto --maxprocesses 4 --dist loadfile

# These spend much of their time waiting for servers, so two run at once.
test-slow: install
	$(BIN)/pytest -m slow --numprocesses 2 --dist loadfile

# The wheels of Valhalla and OSRM need Python 3.12, so their tests have an environment of their own.
test-routers:
	$(NEWER_PYTHON) -m venv .venv/routers
	.venv/routers/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[valhalla]' osrm-bindings pytest hypothesis
	.venv/routers/bin/python -c 'import osrm, valhalla'
	.venv/routers/bin/pytest tests/publish/test_routers.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Run it with the oldest supported Python, so that every pin exists for that one too.
constraints:
	$(PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/python -m pip install --quiet '.[dev,benchmark]'
	{ head -n 1 constraints.txt; .venv/newest/bin/python -m pip freeze --exclude stc-pipeline; } > .venv/newest/pins
	mv .venv/newest/pins constraints.txt
	rm -r .venv/newest
