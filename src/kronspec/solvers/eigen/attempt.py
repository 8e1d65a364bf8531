"""Eigenpairs on one space, and their errors by first-order perturbation on a finer one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby

import numpy as np

from ..._types import Array, Shape
from ...discretize.discrete_problem import DiscreteProblem
from ...fields.field import Field
from ...fields.space import Space
from ...formats.tensor import Tensor
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..discretization import discretize
from ..estimator.attempt import Solution
from ..estimator.error_solver import error_options, error_solver
from ..estimator.finer_space import FINER_TOL_SHARE, Surveyed
from ..estimator.scalar_attempt import ScalarAttempt
from ..limits import DIRECT_VECTORS, ITERATIVE_VECTORS
from ..stationary.low_rank_solver import LOW_RANK_ERROR_TOL, LowRankSolver
from .low_rank_pencil import LowRankPencil
from .subspace import Subspace

_ILL_CONDITIONED = 1e-4  # the relative rounding error past which eigenvalues are refused
# Eigenvalues within this share of the spacing, or of their distance from the shift, are a cluster.
# Any combination of a cluster's functions is as good as another, so mixing them is no error.
_CLUSTER = 0.05
# Past this condition number of the eigenvalues, the parts of an error are far larger than their
# sum, and one shift for all would spoil the cancellation. Each then gets its own, this many
# spacings below it.
_NEARLY_NORMAL, _OWN_SHIFT = 30, 0.03
_NUDGE = 1e-3  # of the spacing: far above rounding, and too little to reach another eigenvalue
_UNSEEN_SHARE = 0.1  # of the tolerance: a low-rank solve need not settle an error below it
_ERROR_VECTORS = 5  # held besides a solve's: a complex function, its lift and its error


class EigenAttempt(ScalarAttempt):
    """Eigenvalues with their functions.

    Attributes
    ----------
    values : ndarray
    wave_degree : tuple
        For each axis, the degree that sees every wave as near to the target as these.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        values: Array,
        solutions: list[Solution],
        subspace: Subspace,
        spacing: float,
        tol: float,
        options: SolverOptions,
    ) -> None:
        vectors = _ERROR_VECTORS + (DIRECT_VECTORS if subspace.is_direct else ITERATIVE_VECTORS)
        super().__init__(discrete.problem, discrete.space, solutions, tol, vectors)
        self.values, self._spacing, self._options = values, spacing, options
        self._shift, self._sensitivity = subspace.shift, subspace.sensitivity
        self._bases = [*zip(discrete.trial.axes, subspace.bases)]
        self.wave_degree: Shape = (0,) * discrete.space.dim
        self.is_hopeless = self.accuracy.rounding > _ILL_CONDITIONED * self.accuracy.scale

    def confirm(self) -> None:
        if not self.is_hopeless:
            with PETSc.Log.Event("KronError"):
                super().confirm()

    def _data(self) -> Sequence[Surveyed]:
        return self._problem_data(None)

    def _errors_on(self, finer: Space) -> Iterator[Field]:
        options = error_options(self._options)
        with options.active():
            discrete = discretize(self.problem, finer, FINER_TOL_SHARE * self.tol, options)
        gram = np.transpose([self._moments(solution.field) for solution in self.solutions])
        # The target may be the true eigenvalue, which only the coarser space has missed.
        away = np.sign((self._shift - self.values[np.abs(self.values - self._shift).argmin()]).real)
        shifts = np.full(len(self.values), self._shift + (away or 1) * _NUDGE * self._spacing)
        if self._sensitivity > _NEARLY_NORMAL:
            own = (
                self.values
                if np.iscomplexobj(self._shift) or self.problem.is_complex
                else self.values.real
            )
            shifts = own - _OWN_SHIFT * self._spacing
        for shift, indices in groupby(range(len(shifts)), key=shifts.__getitem__):
            with self._shifted_solver(discrete, shift, options) as solve:
                for j in indices:
                    value = self.values[j] if self.values[j].imag else self.values[j].real
                    defect, lift = discrete.defect(self.solutions[j].field, value, shift)
                    terms = [discrete.trial.coefficients(solve(defect)), *lift]
                    step = Field(finer, finer.format.rounded_sum(terms))
                    parts = np.linalg.lstsq(gram, self._moments(step), rcond=None)[0]
                    # Inverse iteration has scaled the whole function, and the error with it.
                    growth, weights = broadcast(
                        finer.comm, (abs(1 + parts[j]), self._correction(j, parts, gram, shift))
                    )
                    pairs = zip(self.solutions, weights)
                    error = step + sum(solution.field * weight for solution, weight in pairs)
                    yield error * (1 / max(growth, 1))

    @contextmanager
    def _shifted_solver(
        self, finer: DiscreteProblem, shift: complex, options: SolverOptions
    ) -> Iterator[Callable[[list[Tensor]], Tensor]]:
        """A rough solver for A − shift M on a finer space, from a defect to the unknowns."""
        if not finer.space.format.is_low_rank:
            with error_solver(finer.jacobian(-shift), finer, options) as solver:
                yield solver.solve
            return
        # The modes near the shift are magnified most, so the bases must have them from the start.
        axes = zip(finer.trial.axes, self._bases)
        kept = [axis.transfer_from(coarser) @ basis for axis, (coarser, basis) in axes]
        system = LowRankPencil(finer, shift, 1).system(kept)
        floor = _UNSEEN_SHARE * self.tol * min(one.field._tensor.norm() for one in self.solutions)
        floor = broadcast(finer.comm, floor)
        with options.active():
            low_rank = LowRankSolver(finer, LOW_RANK_ERROR_TOL, options, system)
            yield partial(low_rank.solve_roughly, floor=floor)

    def _moments(self, u: Field) -> list[complex]:
        """The L² inner products of the eigenfunctions with a field."""
        bases, own = u._space.bases, self.space.bases
        moments = u._tensor.mode_products([basis.gram_product for basis in bases])
        nested = (fine.transfer_from(coarse) for fine, coarse in zip(bases, own))
        moments = moments.mode_products([None if m is None else m.T for m in nested])
        return [solution.field._tensor.inner(moments) for solution in self.solutions]

    def _correction(self, j: int, parts: Array, gram: Array, shift: complex) -> Array:
        """The combination of eigenfunctions that turns a step of inverse iteration into an error.

        The step's `parts` along eigenfunction i are the error's times (λ_i − λ_j) / (λ_i − shift).
        That is near 1 for those not computed, and is undone for the others. Along j's own
        cluster the step shows the error in the eigenvalue, which is counted relative to it.
        """
        distances, gaps = self.values - shift, self.values - self.values[j]
        apart = np.abs(gaps) > _CLUSTER * max(self._spacing, abs(distances[j]))
        wanted = parts * distances / np.where(apart, gaps, abs(self.values[j]) + self._spacing)
        # What the others have along the cluster only changes the normalization.
        overlap = gram[~apart][:, apart] @ wanted[apart]
        wanted[~apart] -= np.linalg.lstsq(gram[~apart][:, ~apart], overlap, rcond=None)[0]
        return wanted - parts
