"""Solves with a system's Jacobian outside Newton's method: for errors, and for eigenvalues."""

from collections.abc import Callable
from typing import Any, Self

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Evaluation
from ...errors import ConvergenceError
from ...petsc import krylov
from ...petsc.blocks import create_block_mat, write_parts
from ...petsc.error_translation import callback_errors, reason_name
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..estimator import error_solver
from .jacobian import MOST_DENSE, Jacobian, has_chosen_pc, option_defaults

_LEAST_RTOL = 1e-13
_ENOUGH = 30  # an iteration that stalls within this factor of its goal has still done its job


def prefers_dense(system: DiscreteSystem, options: SolverOptions, most: int = MOST_DENSE) -> bool:
    """Whether to start with dense factors, which along a line cost less than decompositions."""
    return system.space.dim == 1 and system.size <= most and not has_chosen_pc(options)


def error_options(options: SolverOptions, names: list[str]) -> SolverOptions:
    """The options of the solves for an error, with a run's scheme. `options` must be active."""
    scheme = r"ts_(?!.*(monitor|view))"
    return error_solver.error_options(options, scheme, option_defaults(names))


class LinearSolver:
    """A KSP for the Jacobian at one state, to be used in a `with`. It is collective.

    Where the iteration fails on a small problem, dense factors take over.
    """

    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        sizes: Array,
        options: SolverOptions,
        is_dense: bool = False,
        dtype: Any = float,
    ) -> None:
        self._equations, self._at, self._sizes, self._options = equations, at, sizes, options
        self.iterations, self._dtype = 0, dtype
        self._start(is_dense or prefers_dense(equations.system, options))

    def _start(self, is_dense: bool) -> None:
        equations, prefix = self._equations, self._options.prefix
        is_dense &= equations.system.size <= MOST_DENSE
        self.jacobian = jacobian = Jacobian(
            equations.system, equations.count, prefix, is_dense, self._dtype
        )
        jacobian.set_state(equations, self._at)
        jacobian.set_levels(equations.rate)
        jacobian.set_scales(self._sizes, equations.rate)
        self._mat, self._ksp = create_block_mat(jacobian), PETSc.KSP().create(jacobian.comm)
        self._vecs = self._mat.createVecs()
        self._ksp.setOptionsPrefix(prefix or None)
        self._ksp.setOperators(self._mat)
        jacobian.configure(self._ksp)
        self._ksp.setFromOptions()

    @property
    def method(self) -> str:
        return self.jacobian.method(self._ksp)

    def solve(
        self,
        rhs: list[Array],
        rtol: float,
        extra: Callable[[dict[int, Array]], list[Array]] | None = None,
    ) -> list[Array]:
        """The stacks that the Jacobian plus an `extra` term takes to `rhs`, to a relative error."""
        jacobian, ksp, (x, b) = self.jacobian, self._ksp, self._vecs
        jacobian.extra = extra
        write_parts(b, jacobian.parts(dict(enumerate(rhs)), are_rows=True))
        b.scale(1 / (unit := b.norm() or 1.0))  # PETSc's Krylov methods have absolute thresholds
        if not self._options.has("ksp_rtol"):
            ksp.setTolerances(rtol=max(rtol * jacobian.least_ratio, _LEAST_RTOL))
        ksp.setConvergenceHistory(reset=True)
        with callback_errors():
            ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            history = ksp.getConvergenceHistory()
            if not (len(history) and history[-1] <= min(_ENOUGH * rtol, 0.1) * history[0]):
                if (
                    jacobian.is_dense
                    or jacobian.system.size > MOST_DENSE
                    or has_chosen_pc(self._options)
                ):
                    name = reason_name(PETSc.KSP.ConvergedReason, reason)
                    raise ConvergenceError(f"the linear solver failed with {name}")
                weights = jacobian.system.level_weights
                self.__exit__()
                self._start(is_dense=True)
                self.jacobian.system.level_weights = weights
                return self.solve(rhs, rtol, extra)
        return [stack * unit for stack in jacobian.stacks(jacobian.split(x)).values()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        krylov.destroy(self._ksp)
        for one in (*self._vecs, self._mat):
            one.destroy()
