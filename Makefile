# PETSC=auto|existing|debian|source chooses where PETSc comes from: see setup_env.sh.
PETSC ?= auto
VENV ?= .venv
RUN := $(abspath $(VENV))/bin

.PHONY: demo test env lint

demo: env
	$(RUN)/mpiexec -n 2 $(RUN)/python examples/demo.py

test: env
	$(RUN)/python -m pytest -q

env:
	@PETSC=$(PETSC) VENV=$(VENV) bash setup_env.sh

lint: env
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy src
	$(RUN)/lint-imports
