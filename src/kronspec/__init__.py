"""PDEs on boxes to rounding error, by Strössner and Kressner's global spectral method."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, ConvergenceError, ProblemError

# This starts MPI and sets a hook for the exit. Neither can wait for the first use of a name, which
# may come on some processes only, in another thread, or after PETSc has started MPI in its own way.
from .parallel import failures as _failures  # noqa: F401

if TYPE_CHECKING:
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
    from .fields.field import Field
    from .fields.sampling.data import Separable
    from .fields.sampling.delta import Delta
    from .fields.sampling.samples import Samples
    from .fields.storage import load, save
    from .petsc.kronecker_operator import KroneckerOperator
    from .petsc.pc import LaplaceLikePC
    from .solvers.eigen.eigs import eigs
    from .solvers.stationary.solve import solve
    from .solvers.stationary.solver import Solver
    from .solvers.time.evolve import evolve

__version__ = "0.2.0"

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

# Each module is loaded at the first use of one of its names. So a host that wants only the PC pays
# for nothing else, and fields and operators need no petsc4py.
_WITHOUT_PETSC = {
    ".equations.conditions": (
        "Bounded", "Condition", "Dirichlet", "Neumann", "NormalDerivative", "Periodic", "Robin",
    ),
    ".equations.expression": ("Unknown", "t", "x", "y", "z"),
    ".equations.operators": ("D", "Dn", "Dx", "Dy", "Dz", "Id", "div_grad", "laplacian"),
    ".fields.field": ("Field",),
    ".fields.sampling.data": ("Separable",),
    ".fields.sampling.delta": ("Delta",),
    ".fields.sampling.samples": ("Samples",),
    ".fields.storage": ("load", "save"),
}  # fmt: skip
_WITH_PETSC = {
    ".petsc.kronecker_operator": ("KroneckerOperator",),
    ".petsc.pc": ("LaplaceLikePC",),
    ".solvers.eigen.eigs": ("eigs",),
    ".solvers.stationary.solve": ("solve",),
    ".solvers.stationary.solver": ("Solver",),
    ".solvers.time.evolve": ("evolve",),
}
_MODULE_OF = {
    name: module for module, names in (_WITHOUT_PETSC | _WITH_PETSC).items() for name in names
}
_NAME_IN_MODULE = {"t": "TIME"}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        module = import_module(_MODULE_OF[name], __name__)
        globals()[name] = getattr(module, _NAME_IN_MODULE.get(name, name))
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f".{name}", __name__):
        # A path such as `kronspec.fields.field` needs the modules below the subpackage too.
        for path in _WITHOUT_PETSC:
            import_module(path, __name__)
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'kronspec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "t", "x", "y", "z", "__version__"]
