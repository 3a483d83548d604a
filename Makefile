# Every target does its own set-up, in .venv. All it needs is Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= auto
LOWEST ?= build/lowest
GUEST ?= build/guest
PIP_INSTALL := bin/python -m pip install --quiet --disable-pip-version-check
COMPILE := -c 'from planner.solver import prepare; prepare("auto", wait=True)'
COMPILE_SEARCH := -c 'from planner.hydraulics.search import prepare; prepare()'
# Between them they use every library: both solvers, the reports, the readers, EPANET and the service.
LOWEST_TESTS ?= tests/solver/test_paper.py tests/reports tests/ingest/test_workbooks.py tests/ingest/test_encodings.py \
	tests/hydraulics/test_reading.py \
	tests/solver/test_search.py::test_scipy_finds_the_same_components_as_the_powers_of_the_matrix \
	tests/cli/test_plan_command.py::test_the_table_fits_the_terminal_and_the_files_are_written \
	tests/deploy/test_systemd_unit.py::test_the_service_speaks_the_notify_protocol_under_the_units_settings

# Some images set this. Each of the tests' many processes would then compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test lowest guest lint format setup kernels lowest-kernels schemas wheel install clean

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-8s %s\n", $$1, $$2}'

demo: $(VENV)/.with-demo ## Run the service, a broker and a simulated plant on loopback
	$(BIN)/pump-planner demo $(ARGS)

test: kernels ## Run the tests; ARGS goes to pytest
	$(BIN)/pytest --numprocesses $(WORKERS) --maxprocesses 4 --dist loadgroup $(ARGS)

lowest: lowest-kernels ## Test with the lowest versions that pyproject.toml allows
	$(LOWEST)/bin/pytest -p no:cacheprovider $(LOWEST_TESTS)

guest: setup ## Try the installer and the unit under systemd, in an emulated Debian; as root
	$(BIN)/python -m tests.guest $(GUEST)

lint: setup ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

format: setup ## Format the code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

setup: $(VENV)/.with-dev ## Install the project and its tools into .venv

# Once, or each test worker and each process under test would compile them again.
kernels: setup
	$(BIN)/python $(COMPILE_SEARCH) & $(BIN)/python $(COMPILE) && wait $$!

lowest-kernels: $(LOWEST)/.made
	$(LOWEST)/bin/python $(COMPILE)

schemas: setup ## Write the site file's JSON Schema from its model
	$(BIN)/python deploy/schemas/write_site_schema.py

wheel: $(VENV)/.made ## Build a wheel in dist/
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

install: ## Install or upgrade the systemd service, as root; SITE=name also starts a site file, from MODEL=file.inp if given
	$(PYTHON) -B deploy/install.py $(ARGS) $(if $(MODEL),--model "$(MODEL)") $(SITE)

clean: ## Remove .venv and what was built
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
	find planner tests benchmarks deploy -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/.made:
	$(PYTHON) deploy/make_venv.py $(VENV)
	@touch $@

$(VENV)/.with-%: pyproject.toml | $(VENV)/.made
	@echo "Installing into $(VENV). The first time, this takes a minute or two."
	$(VENV)/$(PIP_INSTALL) --editable '.[$*]'
	@touch $@

$(LOWEST)/.made: pyproject.toml deploy/lowest_versions.py
	$(PYTHON) deploy/make_venv.py $(LOWEST)
	$(LOWEST)/bin/python deploy/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/$(PIP_INSTALL) --no-compile --only-binary :all: -r $(LOWEST)/pins.txt editables hypothesis pytest
	$(LOWEST)/$(PIP_INSTALL) --no-deps --no-build-isolation --editable .
	@touch $@
