"""Importing kronspec loads little, and every name is there when it is wanted."""

import ast
from pathlib import Path

import pytest
from launch import run

import kronspec as ks

COORDINATES = {"t", "x", "y", "z"}
HEAVY = {"h5py", "matplotlib", "slepc4py", "tqdm"}


def loaded_by(statements):
    return set(run("-c", f"import sys; {statements}; print(*sys.modules)").stdout.split())


def own(modules):
    return {name.removeprefix("kronspec.") for name in modules if name.startswith("kronspec.")}


def test_the_import_loads_only_what_starts_mpi_and_guards_the_exit():
    modules = loaded_by("import kronspec")
    parallel = {"parallel", "parallel.failures", "parallel.meeting", "parallel.messages"}
    assert own(modules) == {"_types", "errors", *parallel}
    assert "mpi4py.MPI" in modules
    assert not modules & {*HEAVY, "petsc4py", "scipy", "threadpoolctl"}


def test_the_pc_loads_only_what_an_assembled_matrix_needs():
    modules = loaded_by("import kronspec; kronspec.LaplaceLikePC")
    others = {
        name for name in own(modules) if not name.startswith(("parallel", "petsc", "stencils"))
    }
    assert others <= {
        "_types",
        "errors",
        "basis",
        "basis.complex_parts",
        "laplace",
        "laplace.settings",
    }
    assert not modules & {*HEAVY, "petsc4py.PETSc", "scipy.fft", "scipy.special"}


def test_a_plain_solve_loads_no_slow_library_that_it_does_not_use():
    modules = loaded_by("import kronspec as ks; ks.solve(ks.laplacian(), 0)")
    assert not modules & {*HEAVY, "scipy.interpolate", "scipy.ndimage", "scipy.optimize"}


@pytest.mark.parametrize("name", sorted({*ks._MODULE_OF.values()}))
def test_any_module_of_public_names_may_be_the_first(name):
    assert "petsc4py.PETSc" not in loaded_by(f"import kronspec{name}")


def test_the_star_brings_the_public_names_and_dir_adds_the_coordinates():
    names = {}
    exec("from kronspec import *", names)
    assert names.keys() - {"__builtins__"} == {*ks.__all__}
    assert {name for name in dir(ks) if hasattr(ks, name)} == {
        *ks.__all__,
        *COORDINATES,
        "__version__",
    }


def test_type_checkers_are_told_of_the_objects_that_are_loaded():
    tree = ast.parse(Path(ks.__file__).read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    told = {}
    exec(compile(ast.Module(block.body, []), "", "exec"), {"__package__": "kronspec"}, told)
    assert told.keys() == ks._MODULE_OF.keys()
    assert all(getattr(ks, name) is value for name, value in told.items())


def test_subpackages_are_attributes():
    script = "import kronspec as ks; print(ks.fields.field.Field is ks.Field, ks.errors.__name__)"
    assert run("-c", script).stdout == "True kronspec.errors\n"


@pytest.mark.parametrize("name", ["nothing", "__main__", "no.thing", ""])
def test_other_names_are_missing(name):
    with pytest.raises(AttributeError, match="has no attribute"):
        getattr(ks, name)
