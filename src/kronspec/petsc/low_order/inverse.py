"""The inverse of an operator's low-order differences, by an inner KSP."""

import math
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Array
from ...basis.complex_parts import by_parts
from ...basis.decay import EPS
from ...discretize.low_order.differences import Differences
from ...discretize.low_order.differential_map import differential_map_in
from ...errors import ProblemError
from ...kronecker.operators import KroneckerProducts, Pinned, TensorMap
from ...parallel.memory import memory_shortage
from ...parallel.messages import global_sum
from ..mats.aij import fill_with_rows
from ..runtime import PETSc
from ..vectors import held_type, solved

INNER_PREFIX = "low_order_"
_MOST_AXES_FOR_LU = 2  # with more, the factors are far larger than a tensor
# Beyond that, a fixed number of sweeps of an incomplete LU, so that the PC is linear, as GMRES
# needs. These were the fastest in trials: a sweep for so many points along the longest axis.
_ILU_LEVELS, _POINTS_PER_SWEEP = 2, 8
# Measured bytes for each unknown, matrices included: of LU at a million unknowns, and of ILU.
_LU_BYTES, _ILU_BYTES = 1500, 900
# The sweeps understate smooth modes, so a measurement iterates: until it has a digit or two, or
# for a condition number until it has the tails of the eigenvectors.
_MEASURING_RTOL, _TAIL_RTOL, _MEASURING_ITERATIONS = 1e-5, 1e-13, 300
_STEPS_FOR_SIZE = 2  # of inverse iteration, for an eigenvalue within a small factor
# Eigenvectors are iterated in rounds of so many steps, of which not all can find those of a
# complex pair orthogonal, until a round adds less than this factor to the condition number.
# Strong convection clusters the eigenvalues, and is past double precision within so many rounds.
_STEPS_IN_ROUND, _SETTLED, _MOST_ROUNDS = 3, 1.03, 100


def obstacle_to(differences: Differences) -> str | None:
    """Return why there can be no low-order inverse, or None if there can. Collective."""
    if differences.obstacle is not None:
        return differences.obstacle
    shape, layout = differences.trial.shape, differences.trial.layout
    need = _ILU_BYTES * layout.thickest * math.prod(shape[1:])
    if len(shape) <= _MOST_AXES_FOR_LU:
        need = _LU_BYTES * math.prod(shape)
    lack = memory_shortage(need, layout.comm)
    return lack and f"it needs {lack}"


class LowOrderInverse:
    """The map from a residual to its values on a grid, through a sparse solve, and to unknowns.

    The operator is a `DifferentialMap`, or a pinned one, with no `obstacle_to` its differences.
    The inner KSP has the options under `prefix` + INNER_PREFIX. Everything is collective.

    Attributes
    ----------
    ksp : KSP
        The inner one. Each row of its matrix is divided by its largest entry.
    """

    def __init__(self, operator: TensorMap, prefix: str | None) -> None:
        source = differential_map_in(operator)
        if source is None:
            raise ProblemError("the low-order PC needs a Mat that kronspec made from an equation")
        self._differences, self._scale = source.differences, source.scale
        trial, axes = self._differences.trial, self._differences.axes
        self._shape, self._layout, self._comm = trial.shape, trial.layout, trial.space.comm
        self._to_grid = KroneckerProducts([[axis.from_equations for axis in axes]])
        self._from_grid = KroneckerProducts([[axis.to_unknowns for axis in axes]])
        self._pin_weight = operator.weight if isinstance(operator, Pinned) else None

        rows = self._differences.rows(source.shift)
        sizes = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else np.zeros(0)
        self._row_factors = 1 / np.where(sizes == 0, 1, sizes)
        rows = sp.diags(self._row_factors, shape=(len(sizes),) * 2) @ rows
        if self._pin_weight is not None:
            rows = rows + self._anchoring(rows)
        with ExitStack() as cleanup:
            self._mat, self.ksp, self._measuring_ksp = PETSc.Mat(), PETSc.KSP(), PETSc.KSP()
            for petsc_object in self._mat, self.ksp, self._measuring_ksp:
                cleanup.callback(petsc_object.destroy)
            fill_with_rows(self._mat, sp.csr_matrix(rows), self._shape, self._shape, self._comm)
            self._set_up_ksps((prefix or "") + INNER_PREFIX)
            self._cleanup = cleanup.pop_all()
        self._responses: dict[bool, Array] = {}

    def _set_up_ksps(self, prefix: str) -> None:
        ksp, options = self.ksp.create(self._comm), PETSc.Options(prefix)
        is_serial = self._comm.size == 1
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self._mat)
        ksp.setType("preonly")
        if len(self._shape) <= _MOST_AXES_FOR_LU:
            ksp.pc.setType("lu" if is_serial else "redundant")
        elif not options.hasName("pc_type"):
            ksp.pc.setType("ilu" if is_serial else "asm")
            ksp.pc.setFactorLevels(_ILU_LEVELS)
            if not options.hasName("ksp_type"):
                ksp.setType("richardson")
                ksp.setNormType(PETSc.KSP.NormType.NONE)
                ksp.setTolerances(max_it=math.ceil(max(self._shape) / _POINTS_PER_SWEEP))
        ksp.setFromOptions()
        ksp.setUp()
        if ksp.pc.getType() == "asm" and not options.hasName("sub_pc_factor_levels"):
            for block in ksp.pc.getASMSubKSP():  # they are factored at the first solve
                block.pc.setFactorLevels(_ILU_LEVELS)
                block.destroy()
        if ksp.pc.getType() not in ("lu", "redundant"):
            measuring = self._measuring_ksp.create(self._comm)
            measuring.setPC(ksp.pc)
            measuring.setType("bcgs")
            measuring.setTolerances(rtol=_MEASURING_RTOL, max_it=_MEASURING_ITERATIONS)

    def apply(
        self, rhs: Array, out: Array, transposed: bool = False, measuring: bool = False
    ) -> None:
        """Write the inverse, or its transpose, times `rhs` to `out`, which may be the same slab.

        With `measuring` the differences are solved well, even if the inner KSP only sweeps.
        """
        # The first equation of a pinned operator stands alone: weight · x₀ = b₀.
        holds_pin = self._pin_weight is not None and self._comm.rank == 0
        pinned_rhs: Any = rhs.flat[0] if holds_pin else 0.0
        if pinned_rhs:
            rhs = rhs.copy()
            rhs.flat[0] = 0
        first, last = self._transposes if transposed else (self._to_grid, self._from_grid)
        solve = partial(self._solve, transposed=transposed, measuring=measuring)
        values = by_parts(solve, first.apply(rhs, self._comm).ravel())
        last.apply(values.reshape(rhs.shape), self._comm, out)
        if self._scale != 1:
            out /= self._scale
        if holds_pin:
            out.flat[0] = pinned_rhs / self._pin_weight

    @cached_property
    def _transposes(self) -> tuple[TensorMap, TensorMap]:
        return self._from_grid.transposed(), self._to_grid.transposed()

    def _solve(self, values: Array, transposed: bool = False, measuring: bool = True) -> Array:
        """Solve the differences. If they are singular, a constant is taken from the source."""
        if self._pin_weight is None:
            return self._inner_solve(values, transposed, measuring)
        if measuring not in self._responses:
            response = self._inner_solve(np.ones(len(values)), False, measuring)
            self._responses[measuring] = response / self._dot(self._anchor, response)
        # The right constant leaves zero at the anchor, where the anchoring then has no effect.
        response = self._responses[measuring]
        if transposed:
            values = values - self._dot(response, values) * self._anchor
            return self._inner_solve(values, True, measuring)
        solution = self._inner_solve(values, False, measuring)
        return solution - self._dot(self._anchor, solution) * response

    def _inner_solve(self, values: Array, transposed: bool, measuring: bool) -> Array:
        ksp = self._measuring_ksp if measuring and self._measuring_ksp else self.ksp
        rhs = values.copy() if transposed else self._row_factors * values
        solve = ksp.solveTranspose if transposed else ksp.solve
        solution = solved(solve, rhs.astype(held_type(), copy=False), self._shape, self._comm)
        # PETSc marks a failed factorization with infinities. NaN says so without NumPy's warnings.
        solution = np.where(np.isinf(solution), np.nan, solution.real)
        return self._row_factors * solution if transposed else solution

    @cached_property
    def _anchor(self) -> Array:
        """This process's part of the unit vector of the grid's middle point."""
        return self._product([1.0 * (np.arange(n) == n // 2) for n in self._shape])

    def _anchoring(self, rows: Any) -> Any:
        """The rows that double the diagonal entry at the anchor, which makes the matrix regular."""
        offset = self._layout.owned.start * math.prod(self._shape[1:])
        own = np.flatnonzero(self._anchor)
        entries = [math.copysign(1, rows[row, row + offset]) for row in own]
        return sp.csr_matrix((entries, (own, own + offset)), shape=rows.shape)

    def _product(self, lines: list[Array]) -> Array:
        """This process's values of a product of functions of one axis each."""
        first, *others = lines
        return np.ravel(math.prod(np.ix_(first[self._layout.owned], *others)))

    def _dot(self, left: Array, right: Array) -> float:
        return float(global_sum(self._comm, left @ right))

    # What the differences tell of the operator

    @cached_property
    def _cell_sizes(self) -> Array:
        points = (np.concatenate([[-1], axis.points, [1]]) for axis in self._differences.axes)
        return self._product([nodes[2:] - nodes[:-2] for nodes in points])

    def _inverse_iteration(self, values: Array, steps: int, adjoint: bool) -> tuple[Array, float]:
        """Return the last iterate, of norm 1 in L², and the factor by which it had grown."""
        cells, growth = self._cell_sizes, 1.0
        for _ in range(steps):
            values = self._solve(cells * values, True) / cells if adjoint else self._solve(values)
            growth = math.sqrt(self._dot(cells * values, values)) or math.nan
            values = values / growth
        return values, growth

    @property
    def _ramp(self) -> Array:
        """A positive function with no symmetry, and so with a part in the lowest modes."""
        return self._product([2 + axis.points for axis in self._differences.axes])

    @cached_property
    def lowest(self) -> float:
        """About the modulus of the smallest eigenvalue that is not null."""
        return abs(self._scale) / self._inverse_iteration(self._ramp, _STEPS_FOR_SIZE, False)[1]

    @cached_property
    def sensitivity(self) -> float:
        """About the condition number of the smallest eigenvalue, which convection makes large."""
        if not self._differences.has_convection:
            return 1.0
        if self._measuring_ksp:
            self._measuring_ksp.setTolerances(rtol=_TAIL_RTOL)
        left = right = self._ramp
        cosine = 1.0
        for _ in range(_MOST_ROUNDS):
            left = self._inverse_iteration(left, _STEPS_IN_ROUND, adjoint=True)[0]
            previous, cosine = cosine, EPS
            for _ in range(_STEPS_IN_ROUND):
                right = self._inverse_iteration(right, 1, adjoint=False)[0]
                cosine = max(cosine, abs(self._dot(self._cell_sizes * left, right)))
            if cosine * _SETTLED > previous:
                break
        return 1 / cosine

    def destroy(self) -> None:
        self._cleanup.close()
