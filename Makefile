# PETSC=auto|existing|debian|debian-complex|source chooses the PETSc: see setup_env.sh.
PETSC ?= auto
VENV ?= .venv
RIVALS ?= $(abspath .venv-rivals)
RUN := $(abspath $(VENV))/bin
# Material's notice about MkDocs 2 does not apply: the docs extra stays below that version.
MKDOCS := NO_MKDOCS_2_WARNING=1 $(RUN)/mkdocs

.PHONY: demo test env lint docs docs-serve headers c-example install-check bench

demo: env
	$(RUN)/mpiexec -n 2 $(RUN)/kronspec solve examples/diffusion.toml

# The tests start hundreds of processes, which must not each compile the sources.
test: headers
	$(RUN)/python -m compileall -q src
	OPENBLAS_NUM_THREADS=1 $(RUN)/python -m pytest -q --numprocesses 2 --dist worksteal

env:
	@PETSC=$(PETSC) VENV=$(VENV) bash setup_env.sh

headers: env
	@VENV=$(VENV) bash setup_env.sh headers

# The gallery runs every example, and the one in C needs the headers.
docs: headers
	$(MKDOCS) build --strict

docs-serve: headers
	$(MKDOCS) serve

c-example: headers
	bash examples/c_host/run.sh $(RUN) 2 -ksp_converged_reason

install-check: env
	bash tests/install_check.sh $(RUN)

# Run nothing beside it. It rewrites mpi_runs/results, and the tables and plot in docs.
bench: headers
	bash mpi_runs/rivals/install.sh $(RIVALS)
	for name in multigrid one_core table1 experiments adaptivity heat_and_eigs low_rank traffic; do \
		$(RUN)/python mpi_runs/$$name.py || exit; done
	$(RUN)/python mpi_runs/scaling.py strong --problems poisson convection diffusion --repeats 1
	$(RUN)/python mpi_runs/scaling.py strong --degree 512 --repeats 1
	$(RUN)/python mpi_runs/scaling.py weak --degree 200
	$(RUN)/python mpi_runs/compare.py $(RIVALS)
	$(RUN)/python mpi_runs/pieces.py $(RIVALS)
	$(RUN)/python mpi_runs/systems.py $(RIVALS)
	$(RUN)/python mpi_runs/trains.py $(RIVALS)
	$(RUN)/python mpi_runs/report.py

lint: env
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy src
	$(RUN)/lint-imports
