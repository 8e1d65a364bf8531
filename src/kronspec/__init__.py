"""PDEs on boxes to rounding error, by Strössner and Kressner's global spectral method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .equations.conditions import (
    Bounded,
    Condition,
    Dirichlet,
    Neumann,
    NormalDerivative,
    Periodic,
    Robin,
)
from .equations.expression import TIME as t  # noqa: F401
from .equations.expression import Unknown, x, y, z  # noqa: F401
from .equations.operators import D, Dn, Dx, Dy, Dz, Id, div_grad, laplacian
from .errors import AccuracyWarning, ConvergenceError, ProblemError
from .fields.field import Field
from .fields.sampling.data import Separable
from .fields.sampling.delta import Delta
from .fields.sampling.samples import Samples
from .fields.storage import load, save

if TYPE_CHECKING:
    from .petsc.kronecker_operator import KroneckerOperator
    from .petsc.pc import LaplaceLikePC
    from .solvers.eigen.eigs import eigs
    from .solvers.stationary.solve import solve
    from .solvers.stationary.solver import Solver
    from .solvers.time.evolve import evolve

__version__ = "0.1.0"

# The coordinates are left out, so that `import *` replaces no variable of the user's.
__all__ = [
    "AccuracyWarning",
    "Bounded",
    "Condition",
    "ConvergenceError",
    "D",
    "Delta",
    "Dirichlet",
    "Dn",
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
    "Samples",
    "Separable",
    "Solver",
    "Unknown",
    "div_grad",
    "eigs",
    "evolve",
    "laplacian",
    "load",
    "save",
    "solve",
]

# Loaded at first use, so that fields and operators need no petsc4py.
_NEED_PETSC = {
    "KroneckerOperator": ".petsc.kronecker_operator",
    "LaplaceLikePC": ".petsc.pc",
    "Solver": ".solvers.stationary.solver",
    "eigs": ".solvers.eigen.eigs",
    "evolve": ".solvers.time.evolve",
    "solve": ".solvers.stationary.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_PETSC:
        raise AttributeError(f"module 'kronspec' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_NEED_PETSC[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "t", "x", "y", "z", "__version__"]
