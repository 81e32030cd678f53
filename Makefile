PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL ?= --numprocesses auto --maxprocesses 8 --dist loadgroup

.PHONY: demo docs test test-slow test-oldest lint install reproduce

demo: install
	$(BIN)/psotrain autoencode --ratios 16 --out results/demo \
	  --methods pso-rank+guide,pso-rank+readout,pso-rank,adam,adam+readout
	$(BIN)/psotrain autoencode --ratios 4 --bits 1 --methods pso-rank+guide,ste --out results/demo-bits

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest $(PARALLEL) -m "not slow"

# Quality bars, examples and experiments.
test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest $(PARALLEL) -m slow

# All the tests, with each dependency at the lower bound that pyproject.toml declares.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[a-z-]+>=[0-9]+\.[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-oldest/pins.txt
	$(VENV)-oldest/bin/python -m pip install -r $(VENV)-oldest/pins.txt -e ".[test]"
	$(VENV)-oldest/bin/python -m pytest $(PARALLEL)

lint: $(VENV)/.installed-lint $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Takes hours, and resumes. The image experiment comes last, as it needs Lena and Peppers.
reproduce: $(VENV)/.installed-experiments
	set -e; for paper in pso_ils mslpso pso_rank mpso_cis pso_ws overview image_compression; do \
	  $(BIN)/python -m experiments.$$paper; \
	done

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
