"""Linear PDEs on boxes to rounding error, by Strössner and Kressner's global spectral method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, ConvergenceError, ProblemError
from .fields.data import Separable
from .fields.field import Field
from .files import hdf5 as _hdf5
from .files import plots as _plots
from .files.hdf5 import load, save
from .pde.conditions import Dirichlet, Neumann, NormalDerivative, Periodic, Robin
from .pde.operators import Dx, Dy, Dz, Id, div_grad, laplacian

if TYPE_CHECKING:
    from .petsc.kronecker import KroneckerOperator
    from .petsc.pc import LaplaceLikePC
    from .solvers.eigen import eigs
    from .solvers.evolution import evolve
    from .solvers.solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Dirichlet",
    "Dx",
    "Dy",
    "Dz",
    "Field",
    "Id",
    "KroneckerOperator",
    "LaplaceLikePC",
    "Neumann",
    "NormalDerivative",
    "Periodic",
    "ProblemError",
    "Robin",
    "Separable",
    "Solver",
    "div_grad",
    "eigs",
    "evolve",
    "laplacian",
    "load",
    "save",
    "solve",
]

Field._write, Field._plot = staticmethod(_hdf5.write), staticmethod(_plots.plot)

# Loaded at first use, so that a host may still start PETSc its own way after importing kronspec.
_NEED_PETSC = {
    "KroneckerOperator": ".petsc.kronecker",
    "LaplaceLikePC": ".petsc.pc",
    "Solver": ".solvers.solver",
    "eigs": ".solvers.eigen",
    "evolve": ".solvers.evolution",
    "solve": ".solvers.solver",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_PETSC:
        raise AttributeError(f"module 'kronspec' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_NEED_PETSC[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
