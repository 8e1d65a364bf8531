# PETSC=auto|existing|debian|source chooses where PETSc comes from: see setup_env.sh.
PETSC ?= auto
VENV ?= .venv
RUN := $(abspath $(VENV))/bin

.PHONY: demo test env lint headers c-example

demo: env
	$(RUN)/mpiexec -n 2 $(RUN)/kronspec solve examples/diffusion.toml

test: headers
	$(RUN)/python -m pytest -q

env:
	@PETSC=$(PETSC) VENV=$(VENV) bash setup_env.sh

headers: env
	@VENV=$(VENV) bash setup_env.sh headers

c-example: headers
	bash examples/c_host/run.sh $(RUN) 2 -ksp_converged_reason

lint: env
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy src
	$(RUN)/lint-imports
