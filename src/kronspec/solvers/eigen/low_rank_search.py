"""The invariant subspace of the eigenvalues nearest a target, in bases that grow.

A cycle runs the full format's search on the projected problem. For each Schur vector it then solves
a definite equation whose source is the residual. That correction's size is about the vector's
error, and its factors are the directions that the bases lack.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ConvergenceError
from ...formats.mode_product import unfolding
from ...formats.spans import extended_basis
from ...formats.tensor import Tensor
from ...formats.tucker import Tucker, truncated_left_svd
from ...formats.tucker_sum import require_low_rank, tucker_from_root
from ...kronecker.images import images
from ...laplace.projection import Cycle, KroneckerSystem
from ...laplace.settings import METHODS
from ...parallel import status
from ...parallel.collective import distribute_jobs, from_root
from ...petsc.options import SolverOptions
from ..estimator.error_solver import error_options
from ..stationary.low_rank_solver import LowRankSolver
from . import schur
from .low_rank_pencil import LowRankPencil, ProjectedPencil
from .shift_invert import invariant_subspace
from .subspace import Subspace, combination, inner_products

# So many further eigenvalues are followed, since one may yet turn out to be among the nearest.
_SPARE = 3
# The error allowed in the vector of such a one: this share of its eigenvalue's relative distance
# from the last that is wanted, and the second number at most.
_GAP_SHARE, _SPARE_ERROR = 1e-2, 1e-3
# Cycles stop at an error of this share of the tolerance, or of rounding error. The bases and the
# eigenvectors are truncated at a share of that error.
_ERROR_SHARE, _ROUNDING_ERROR, _TRUNCATION_SHARE = 1 / 5, 2e-14, 1 / 5
_NOISE_GAIN = 5  # a correction's own rounding error over that of its vector. Empirical.
_TAIL_SHARE = 1e-3  # of the last coefficients: a smaller error does not change their decay
# The share of a correction's last change that is still error, which the bases need not span.
_LEFT_OF_CHANGE = 1e-2
# A high order magnifies what the bases and the search leave out. After a setback both are made
# tighter by this factor, the search down to the second number.
_TIGHTENING, _TIGHTEST = 0.03, 1e-12
_FIRST_TOL = 1e-4  # of the search in the first bases, which are seldom better
_GAIN = 1e-6  # the most by which a cycle is taken to bring the error down. Empirical.
# A cycle makes progress if it brings the error below this share of the least so far. So many in a
# row may fail to, as eigenvalues come and go; near rounding level none may.
_PROGRESS, _SETBACKS, _NEAR_ROUNDING = 0.5, 5, 1e-11
_STALLED_ERROR = 1e-5  # a stall below this returns its answer, and the report tells
# Inverse iteration looks for the states that the axes' modes miss, with so many steps, to this
# accuracy, from a random polynomial of this degree. Empirical.
_EXPLORING_STEPS, _EXPLORING_TOL, _START_DEGREE = 3, 1e-3, 6


class _Needed(NamedTuple):
    """A tensor that the next bases must span, to an absolute error."""

    tensor: Tucker
    error: float


class LowRankSearch:
    """`invariant_subspace` in Tucker format, on two axes or more.

    If the degree `may_rise`, a space that does not resolve the eigenfunctions gets no more work
    than it takes to show that. The options must be active, and every method is collective.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        count: int,
        target: complex,
        spacing: float,
        tol: float,
        options: SolverOptions,
        may_rise: bool,
    ) -> None:
        self._discrete, self._count, self._target, self._spacing = discrete, count, target, spacing
        self._tol, self._options, self._comm = tol, options, discrete.comm
        self._pencil = LowRankPencil(discrete, target, count + _SPARE)
        self._may_rise, self._iterations = may_rise, 0
        self._noise = _NOISE_GAIN * self._pencil.rounding
        self._least_goal = max(_ERROR_SHARE * tol, _ROUNDING_ERROR, self._noise)
        self._goal, self._margin = self._least_goal, _TRUNCATION_SHARE

    def run(self) -> Subspace:
        """The subspace, in the last bases or the best."""
        if self._discrete.has_constant_mass and all(own.is_resolved for own in self._pencil.modes):
            # Each eigenvector is a product of the axes' modes, and only noise is truncated.
            return self._search([], self._count, self._tol, _ROUNDING_ERROR)[1]
        truncation = _TRUNCATION_SHARE * max(_ERROR_SHARE * self._tol, _ROUNDING_ERROR)
        needed, count, tol = self._explored(), self._count + _SPARE, max(self._tol, _FIRST_TOL)
        best, least, setbacks = None, math.inf, 0
        while True:
            projected, subspace = self._search(needed, count, tol, truncation)
            if len(subspace.basis) < self._count:
                return subspace
            needed, error = self._corrections(projected, subspace.basis)
            status.note(status.Level.SPACE, f"growing the bases, error {error:.0e}")
            setbacks = 0 if error < _PROGRESS * least else setbacks + 1
            if error < least:
                best, least = subspace, error
            is_stalled = setbacks >= (1 if least < _NEAR_ROUNDING + self._noise else _SETBACKS)
            if error <= self._goal or is_stalled:
                break
            if setbacks:
                self._margin *= _TIGHTENING
            count = max(self._count, 2)  # which goes on until it has found a spare one
            tol = max(self._margin * self._goal, _GAIN * min(error, 1.0), min(self._tol, _TIGHTEST))
        if best is None or least > max(_STALLED_ERROR, self._tol, self._goal):
            raise ConvergenceError(
                f"the low-rank eigensolver did not converge: after {self._iterations} iterations "
                f"of {subspace.method} the error is {least:.1e}. The full format may do better"
            )
        error = max(truncation, least if least > self._noise else 0.0)
        return replace(
            best, iterations=self._iterations, error=error, rounding=self._pencil.rounding
        )

    def _search(
        self, needed: Sequence[_Needed], count: int, tol: float, truncation: float
    ) -> tuple[ProjectedPencil, Subspace]:
        """The eigenproblem in bases that span the axes' modes and some tensors, and its answer."""
        modes, limit = self._pencil.modes, self._discrete.space.format.max_rank
        jobs = [partial(_basis, own.vectors, needed, axis) for axis, own in enumerate(modes)]
        bases = distribute_jobs(self._comm, jobs)
        require_low_rank([basis.shape[1] for basis in bases], limit, "the eigenfunctions' span")
        method = self._options.choice("st_pc_laplace_method", METHODS)
        projected = self._pencil.projected(bases, method)
        found = invariant_subspace(
            self._discrete, count, self._target, self._spacing, tol, self._options, projected
        )
        self._iterations += found.iterations

        def unknowns(slab: Array) -> Tensor:
            whole = projected.projection.tensor(slab)
            return tucker_from_root(self._comm, partial(whole.rounded, truncation))

        return projected, replace(
            found,
            method=f"{found.method}, low-rank projection",
            axis_spectra=[own.eigenvalues for own in modes],
            sensitivity=float(np.prod([own.sensitivity for own in modes])),
            unknowns=unknowns,
            bases=bases,
        )

    def _explored(self) -> list[_Needed]:
        """Steps of inverse iteration from a random function, which gather in every well."""
        discrete, generator = self._discrete, np.random.default_rng(0)
        factors = [np.eye(n, _START_DEGREE) for n in discrete.trial.shape]
        factors = [factor @ generator.standard_normal((_START_DEGREE, 1)) for factor in factors]
        state = Tucker(np.ones((1,) * len(factors)), factors, self._comm)
        system, needed = self._pencil.definite_system([self._target]), []
        for _ in range(_EXPLORING_STEPS):
            step = self._solved(system, images(discrete.mass, state))
            state = step.solution * (1 / (step.norm or 1.0))
            needed.append(_Needed(state, _EXPLORING_TOL))
        return needed

    def _corrections(
        self, projected: ProjectedPencil, basis: list[Array]
    ) -> tuple[list[_Needed], float]:
        """What the next bases must span, and the largest error, a spare vector's scaled down."""
        discrete, comm = self._discrete, self._comm
        masses = [projected.mass.apply(z, comm) for z in basis]
        stiffness = inner_products(
            comm, masses, (projected.stiffness.apply(z, comm) for z in basis)
        )
        overlap = inner_products(comm, masses, masses)
        form, vectors = from_root(
            comm, lambda: schur.sorted_schur(np.linalg.solve(overlap, stiffness), self._target)
        )
        values = schur.eigenvalues(form)[: self._count + _SPARE]
        projection = projected.projection
        schur_vectors = [projection.tensor(combination(basis, z)) for z in vectors.T[: len(values)]]
        functions = [discrete.trial.coefficients(z) for z in schur_vectors]
        if self._may_rise:
            tail = from_root(comm, lambda: max(map(_tail, functions[: self._count])))
            self._goal = max(self._least_goal, _TAIL_SHARE * tail)
        sizes = from_root(comm, lambda: [function.norm() for function in functions])
        system, needed, errors = self._pencil.definite_system(list(values)), [], []
        for z, image, size, goal in zip(
            schur_vectors, (vectors @ form).T, sizes, self._goals(values)
        ):
            y = projection.tensor(combination(basis, image))
            residual = [*images(discrete.mass, y), *images(discrete.stiffness, z * -1.0)]
            step = self._solved(system, residual, self._margin / _TRUNCATION_SHARE * goal * size)
            # That is in the unknowns, of which z has norm 1.
            allowed = max(self._margin * goal * min(size, 1.0), _ROUNDING_ERROR)
            unsettled = max(_GAIN, _LEFT_OF_CHANGE * min(step.change, 1.0)) * step.norm
            needed += [_Needed(z, allowed), _Needed(step.solution, max(allowed, unsettled))]
            errors.append(step.norm / size * self._goal / goal)
        return needed, max(errors)

    def _goals(self, values: Array) -> Array:
        """The error to aim for in the Schur vector of each eigenvalue, the nearest first."""
        distances = np.abs(values - self._target)
        gaps = (distances - distances[self._count - 1]) / (np.abs(values) + self._spacing)
        return np.maximum(np.minimum(_GAP_SHARE * gaps, _SPARE_ERROR), self._goal)

    def _solved(self, system: KroneckerSystem, rhs: list[Tensor], floor: float = 0.0) -> Cycle:
        """A rough solution, under the options of the solves for an error."""
        options = error_options(self._options)
        with options.active():
            solver = LowRankSolver(self._discrete, _GAIN, options, system)
            return solver.approximate(rhs, floor)


def _tail(coefficients: Tensor) -> float:
    """The last coefficients of either parity along any axis, relative to all."""
    return max(profile[-2:].max() for profile in coefficients.profiles()) / coefficients.norm()


def _basis(modes: Array, needed: Sequence[_Needed], axis: int) -> Array:
    """An axis's modes, with the directions that some tensors of orthonormal factors need."""
    columns = []
    for tensor, error in needed:
        vectors, sigma = truncated_left_svd(unfolding(tensor.core, axis), error)
        columns.append(tensor.factors[axis] @ (vectors * (sigma / error)))
    return extended_basis(modes, np.hstack(columns), 1.0) if columns else modes
