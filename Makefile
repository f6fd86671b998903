PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
OLDEST ?= $(VENV)-oldest
OLDEST_BIN := $(OLDEST)/$(notdir $(BIN))

.PHONY: demo test test-oldest lint bench docs pictures notebooks clean

demo: $(VENV)/.installed
	$(BIN)/tvopt demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto

test-oldest: $(OLDEST)/.installed
	$(OLDEST_BIN)/python -m pytest $(or $(ARGS),-n auto)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.installed
	$(BIN)/python docs/pictures/draw.py $(ARGS)

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py $(ARGS)

clean:
	rm -rf $(VENV) $(OLDEST) build dist *.egg-info site tvopt-demo benchmark-results

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

# Each library at the lower bound that pyproject.toml gives it. The oldest have wheels for 3.11.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -oE '"[][A-Za-z0-9,_-]+>=[0-9.]+' pyproject.toml | grep -v setuptools \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST_BIN)/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable ".[dev]"
	touch $@
