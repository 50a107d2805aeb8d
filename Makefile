# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs slurm benchmarks

demo: $(VENV)/.core
	$(BIN)/nirb demo heat -o nirb-heat

# The workers already fill the cores, and many tests start a Python that would compile nirb anew.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# 77: this machine allows no cluster. That is no failure in CI.
slurm: $(VENV)/.dev
	tests/slurm/with_cluster.sh $(BIN)/python -m pytest -q tests/slurm || [ $$? = 77 -a -n "$$CI" ]

benchmarks: $(VENV)/.dev
	$(INSTALL) pymor smt
	$(BIN)/python benchmarks/run.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core requirements-dev.txt
	$(INSTALL) -e ".[all]" -r requirements-dev.txt
	touch $@
