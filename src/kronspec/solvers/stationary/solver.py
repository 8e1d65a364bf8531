"""`Solver`."""

from collections.abc import Mapping
from typing import Any, Self

from mpi4py import MPI

from ...discretize.data_survey import DataSurvey
from ...discretize.problem import Problem
from ...discretize.source import Source
from ...equations.operators import Operator
from ...errors import ProblemError
from ...fields.field import Field
from ...fields.request import Request
from ...fields.sampling.data import Data
from ...parallel.collective import collective_errors
from ...parallel.turns import sole_use_of_petsc
from ...petsc.command_line import adopt_command_line
from ...petsc.krylov import option_defaults
from ...petsc.options import SolverOptions
from ...petsc.runtime import petsc_call
from ...petsc.vectors import as_vec, held_type, real_if_it_is, slab_of, vec_sizes
from ..discretization import limit_ranks
from ..piece_adaptivity import PieceAdaptivity, note_missing_cuts, surveyed
from .driver import StationaryDriver
from .ksp_solver import KSPSolver


class Solver:
    """L u = f at a fixed degree, set up once for many sources.

    Its keywords mean what they do in `solve`. Use it as a context manager, or call `destroy`.
    With format="tucker" there is no one matrix, and `mat`, `ksp`, `rhs` and `field` are refused.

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
        format: str = "full",
        preconditioner: Operator | None = None,
        breaks: Any = None,
        comm: Any = None,
        options: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        with petsc_call("Solver", comm) as comm:
            self._request = request = Request(box, degree, tol, comm, format=format, breaks=breaks)
            request.refuse_train("Solver")
            if request.degree is None:
                raise ProblemError("Solver needs a degree; `solve` can choose one")
            self._options = SolverOptions.checked(comm, options, options_prefix, option_defaults())
            adopt_command_line()
            with self._options.logged(comm, is_shown=False):
                limit_ranks(request, self._options)
                problem = Problem(L, bc, request, preconditioner=preconditioner)
                space = request.space(request.degree)
                if problem.weak is not None:
                    space = PieceAdaptivity(request, request.tol, 0).first_space(problem)
                self._live_driver: StationaryDriver | None = StationaryDriver(
                    problem, space, request.tol, self._options
                )

    @property
    def mat(self) -> Any:
        """The discrete operator, a PETSc Mat: ``mat @ x == rhs(f)`` if ``field(x)`` solves."""
        return self._ksp_solver("mat").mat

    @property
    def ksp(self) -> Any:
        """The PETSc KSP that solves with `mat`."""
        solver = self._ksp_solver("ksp")
        solver.is_lent = True
        return solver.ksp

    def solve(self, f: Data) -> Field:
        """The solution for the source f."""
        with petsc_call("Solver.solve", self._request.comm) as comm, self._options.logged(comm):
            driver = self._driver_for(f)
            problem, source = driver.discrete.problem, driver.discrete.source
            if problem.weak is None:
                DataSurvey(problem, self._request, source).degree_for_hidden_data()
            else:
                mesh = surveyed(problem, self._request, source)
                note_missing_cuts(mesh, driver.discrete.space, problem, source)
            attempt, _ = driver.solve()
            attempt.confirm()
            attempt.accuracy.warn(self._request.tol, self._request.must_meet_tol)
            return attempt.solutions[0].reported(self._request.tol)

    def rhs(self, f: Data) -> Any:
        """A new Vec with the right-hand side for the source f and the boundary data."""
        with petsc_call("Solver.rhs", self._request.comm), self._options.active():
            self._ksp_solver("rhs")
            (tensor,) = self._driver_for(f).rhs()
            if held_type(self._dtype, tensor.dtype) != self._dtype:
                raise ProblemError(
                    "the data is complex, but this Solver's Mat is real: use its solve method, or "
                    "take the real and the imaginary part of the data one after the other"
                )
            return as_vec(tensor.slab().astype(self._dtype, copy=False), tensor.shape, tensor.comm)

    def field(self, vec: Any) -> Field:
        """The function that a Vec of unknowns stands for, with the boundary data.

        For a real operator it is real, unless the Vec or that data has an imaginary part.
        """
        with petsc_call("Solver.field", self._request.comm) as comm, self._options.active():
            self._ksp_solver("field")
            trial = self._driver.discrete.trial
            with collective_errors(comm):
                if not hasattr(vec, "getSizes") or vec.getSizes() != vec_sizes(
                    trial.shape, comm, self._dtype
                ):
                    raise ProblemError("field takes a Vec laid out as `mat.createVecRight()` is")
            slab = slab_of(vec, trial.shape)
            if self._driver.discrete.stiffness.dtype.kind == "f":
                slab = real_if_it_is(slab, comm)
            return self._driver.field(trial.tensor(slab))._simplified()

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        if self._live_driver is not None:
            # No waiting for the other processes: this may be on the way out from an exception.
            with sole_use_of_petsc(MPI.COMM_SELF):
                self._live_driver.close()
            self._live_driver = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    @property
    def _driver(self) -> StationaryDriver:
        if self._live_driver is None:
            raise ProblemError("this Solver has been destroyed")
        return self._live_driver

    @property
    def _dtype(self) -> Any:
        """The scalar type of the tensors that the Mat takes."""
        return held_type(self._driver.discrete.stiffness.dtype)

    def _ksp_solver(self, member: str) -> KSPSolver:
        """The owner of the Mat, or a refusal of the member that needs one."""
        solver = self._driver.linear_solver
        if not isinstance(solver, KSPSolver):
            raise ProblemError(
                f"Solver.{member} needs the full format: with format={self._request.format.name!r} "
                "the Mat, the KSP and the Vecs belong to bases that change during a solve"
            )
        return solver

    def _driver_for(self, f: Data) -> StationaryDriver:
        discrete = self._driver.discrete
        discrete.source = Source(f, discrete.problem)
        return self._driver
