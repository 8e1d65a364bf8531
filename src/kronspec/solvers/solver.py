"""`solve` and `Solver`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from .._types import Array, Shape
from ..chebyshev import series
from ..errors import ProblemError
from ..fields.box import as_degree, as_tolerance
from ..fields.data import Data
from ..fields.field import Field
from ..fields.survey import GridFunction
from ..pde.operators import Operator
from ..pde.problem import Problem
from ..petsc.krylov import option_defaults
from ..petsc.options import Options
from ..petsc.shell import as_vec, sizes, slab_of
from ..tensor.collective import together
from ..tensor.full import FullTensor
from .adaptive import Adaptivity, degree_limit, first_degree
from .limits import shortage
from .stationary import ITERATIVE_VECTORS, Stationary


def solve(
    L: Operator,
    f: Data,
    *,
    bc: Any = None,
    box: Any = None,
    degree: Any = None,
    tol: float | None = None,
    max_degree: Any = None,
    format: str = "full",
    preconditioner: Operator | None = None,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Field:
    """Solve L u = f on a box.

    Parameters
    ----------
    L : operator
        Built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`.
    f : number, callable, Field or Separable
        The source.
    bc : condition, list or dict, default Dirichlet(0)
        One condition or a list for every face, or a dict of those keyed by "x-", "x+", "x"
        (both faces), likewise y and z, and "*" (the rest).
    box : list of (low, high), default [-1, 1]³
        Its length, 1 to 3, is the dimension.
    degree : int or one for each axis, optional
        By default each axis's degree is raised until `tol` is reached.
    tol : float, default 1e-12
        The error to aim for, relative to the size of the solution.
    max_degree : int or one for each axis, default 256
        Where raising the degree stops. For format="tucker" the default is 16384.
    format : {"full", "tucker"}
        How the coefficients are stored.
    preconditioner : operator, optional
        An approximation of L to precondition with, in place of the automatic one.
    comm : mpi4py or PETSc communicator, default the world
    options : dict, optional
        PETSc options without the dash or the prefix. The command line overrides them.
    options_prefix : str, optional

    Returns
    -------
    Field
        With a `report`. If constants solve the homogeneous problem, the one of mean zero.

    Raises
    ------
    ProblemError
        The problem is ill-posed or malformed.
    ConvergenceError
        The linear solver failed.

    Warns
    -----
    AccuracyWarning
        The answer falls short of `tol`.

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.solve(-ks.laplacian(), 2, bc={"x": ks.Dirichlet(0), "*": ks.Neumann(0)})
    >>> round(float(u(0.5, 0, 0)), 12)
    0.75
    """
    if format not in ("full", "tucker"):
        raise ProblemError(f"format must be 'full' or 'tucker', not {format!r}")
    settings = Options(options, options_prefix, option_defaults())
    with settings.active():
        is_promised, tol = tol is not None or degree is None, as_tolerance(tol)
        problem = Problem(L, bc, box, comm, preconditioner)
        source = problem.source(f)
        limit = degree_limit(max_degree, problem.dim)
        if degree is None:
            return _solve_adaptively(problem, source, tol, limit, settings)
        stationary = Stationary(problem, as_degree(degree, problem.dim), tol, settings)
        try:
            u, accuracy, _ = stationary.solve(source)
        finally:
            stationary.destroy()
        accuracy.warn(tol, is_promised)
        return u


def _solve_adaptively(
    problem: Problem, source: GridFunction, tol: float, limit: Shape, settings: Options
) -> Field:
    degree: Shape | None = first_degree(problem, [source], problem.boundary_data(), tol, limit)
    adaptivity = Adaptivity(
        tol, limit, partial(shortage, vectors=ITERATIVE_VECTORS, comm=problem.comm)
    )
    previous, cost = None, 1
    while degree is not None:
        stationary = Stationary(problem, degree, tol, settings)
        shape = stationary.discretization.space.shape
        try:
            guess = None if previous is None else _padded(previous, shape)
            u, accuracy, unknowns = stationary.solve(source, guess)
        finally:
            stationary.destroy()
        if not stationary.discretization.is_direct:
            previous = FullTensor(unknowns, shape, problem.comm)
            cost = max(cost, u.report.iterations if u.report else 1)
        degree = adaptivity.next_degree(accuracy, cost)
    accuracy.warn(tol, True, adaptivity.cause)
    return u


def _padded(unknowns: FullTensor, shape: Shape) -> Array:
    """The bases of two degrees are nested, so zeros extend a solution."""
    return unknowns.mapped([partial(series.resized, length=n) for n in shape]).local


class Solver:
    """L u = f at a fixed degree, set up once for many sources.

    The keywords are those of `solve`. Use it as a context manager, or call `destroy`.

    Attributes
    ----------
    mat : petsc4py.PETSc.Mat
        The discrete operator: ``mat @ x == rhs(f)`` when ``field(x)`` solves L u = f.
    ksp : petsc4py.PETSc.KSP
        The solver for `mat`.

    Examples
    --------
    >>> import kronspec as ks
    >>> with ks.Solver(-ks.Dx**2, box=[(0, 1)], degree=8) as solver:
    ...     [round(float(solver.solve(f)(0.5)), 12) for f in (8, 16)]
    [1.0, 2.0]
    """

    def __init__(
        self,
        L: Operator,
        *,
        degree: Any,
        bc: Any = None,
        box: Any = None,
        tol: float | None = None,
        preconditioner: Operator | None = None,
        comm: Any = None,
        options: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if degree is None:
            raise ProblemError("Solver needs a degree; `solve` can choose one")
        self._options = Options(options, options_prefix, option_defaults())
        with self._options.active():
            self._is_promised, self._tol = tol is not None, as_tolerance(tol)
            problem = Problem(L, bc, box, comm, preconditioner)
            self._live: Stationary | None = Stationary(
                problem, as_degree(degree, problem.dim), self._tol, self._options
            )

    @property
    def _stationary(self) -> Stationary:
        if self._live is None:
            raise ProblemError("this Solver has been destroyed")
        return self._live

    @property
    def mat(self) -> Any:
        return self._stationary.system.mat

    @property
    def ksp(self) -> Any:
        return self._stationary.system.ksp

    def solve(self, f: Data) -> Field:
        """The solution for the source f."""
        with self._options.active():
            u, accuracy, _ = self._stationary.solve(self._stationary.problem.source(f))
            accuracy.warn(self._tol, self._is_promised)
            return u

    def rhs(self, f: Data) -> Any:
        """A new Vec with the right-hand side for the source f and the boundary data."""
        stationary = self._stationary
        with self._options.active():
            local = stationary.rhs(stationary.problem.source(f))
            return as_vec(local, stationary.discretization.space.shape, stationary.problem.comm)

    def field(self, vec: Any) -> Field:
        """The function that a Vec of unknowns stands for, with the boundary data."""
        stationary = self._stationary
        shape, comm = stationary.discretization.space.shape, stationary.problem.comm
        with self._options.active():
            with together(comm):
                if not hasattr(vec, "getSizes") or vec.getSizes() != sizes(shape, comm):
                    raise ProblemError("field takes a Vec laid out as `mat.createVecRight()` is")
            return stationary.field(np.asarray(slab_of(vec, shape)))

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        if self._live is not None:
            self._live.destroy()
            self._live = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
