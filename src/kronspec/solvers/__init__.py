"""The entry points, which put a discretization into the hands of PETSc and SLEPc."""
