PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py constraints-dev.txt $(wildcard myt5_hf/*/native/*)
INSTALL := $(BIN)/pip install -qq --disable-pip-version-check $(PIP_OPTIONS) --constraint constraints-dev.txt --editable

.PHONY: demo test test-fast test-gpu lint lint-web

demo: $(VENV)/demo-installed
	$(BIN)/myt5 demo
	$(BIN)/myt5 demo --train

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist worksteal

test-fast: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# With FLORES=PATH, it also runs the paper's benchmark.
test-gpu: $(VENV)/installed
	MYT5_TEST_DEVICE=cuda $(BIN)/pytest tests/devices/check_*.py
	$(BIN)/myt5 bench gpu --force $(if $(FLORES),--flores "$(FLORES)")
	$(if $(FLORES),$(BIN)/myt5 bench inference --recipe paper-a40 --flores "$(FLORES)")

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# It needs npm. Once it has run, `make test` also tests the web page, if it finds Chromium.
lint-web: tests/web/node_modules
	tests/web/node_modules/.bin/biome ci --error-on-warnings

tests/web/node_modules: tests/web/package.json
	cd tests/web && npm install --silent --ignore-scripts --no-package-lock --no-audit --no-fund
	touch $@

$(VENV)/demo-installed: $(SOURCES) | $(BIN)/pip
	$(INSTALL) ".[demo]"
	touch $@

$(VENV)/installed: $(SOURCES) | $(BIN)/pip
	$(INSTALL) ".[dev]"
	touch $@ $(VENV)/demo-installed

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
