# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test bounds lint docs slurm openfoam benchmarks

demo: $(VENV)/.core
	$(BIN)/nirb demo heat -o nirb-heat

# The workers already fill the cores, and many tests start a Python that would compile nirb anew.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# A quick part of the tests, with each dependency at its lower bound.
OLDEST = $(VENV)/oldest
bounds: $(VENV)/.dev
	rm -rf $(OLDEST)
	$(BIN)/uv venv --quiet --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --only-binary :all: \
		-r pyproject.toml --all-extras "pytest>=8.2"
	$(BIN)/uv pip install --quiet --python $(OLDEST) --no-deps -e .
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(OLDEST)/bin/python -m pytest -q --disable-warnings tests/cli/test_commands.py \
		tests/fem/test_products.py tests/plugins/test_heat_mesh.py tests/training/test_predict.py \
		$(patsubst %,tests/analysis/test_%.py,conversions posterior report) \
		$(patsubst %,tests/files/test_%.py,vtk_forms steps_by_index regions_and_motion) \
		tests/testing/test_broken_reducers.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# 77: this machine allows no cluster. That is no failure in CI.
slurm: $(VENV)/.dev
	tests/slurm/with_cluster.sh $(BIN)/python -m pytest -q tests/slurm || [ $$? = 77 -a -n "$$CI" ]

# The adapter's tests with conda-forge's OpenFOAM. That build does not find its MPI library.
FOAM = $(abspath $(VENV))/openfoam
openfoam: $(VENV)/.dev
	test -x $(FOAM)/bin/icoFoam || micromamba create -q -y -p $(FOAM) -c conda-forge openfoam=2412
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= PATH="$(FOAM)/bin:$$PATH" \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 \
		$(patsubst %,tests/plugins/test_openfoam%.py,_cases _dictionaries) tests/plugins/test_openfoam.py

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
