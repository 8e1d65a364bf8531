"""L u = λ B u on one space."""

import math

import numpy as np

from ..._types import Array, Shape
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.problem import Problem
from ...discretize.scales import Scales
from ...errors import ConvergenceError, ProblemError, counted
from ...fields.request import Request
from ...fields.space import Space
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..discretization import discretize
from ..limits import ITERATIVE_VECTORS, require_room
from .attempt import EigenAttempt
from .eigenpairs import RayleighRitz
from .low_rank_search import LowRankSearch
from .shift_invert import invariant_subspace
from .subspace import Subspace

_SPACING_AT_TARGET = 1e-3  # the least spacing assumed of eigenvalues, relative to the target
# Full vectors held besides a linear solve's: for each eigenvalue, and for the Krylov space.
_VECTORS_FOR_EACH, _KRYLOV_VECTORS = 6, 20
# The k lowest modes have about k^(1/dim) half-waves along an axis, each needing so many degrees,
# on top of those that resolve the lowest mode.
_DEGREES_PER_HALF_WAVE, _LOWEST_MODE_DEGREE = 2.2, 16
# A wave of wavenumber κ on [-1, 1] is seen from degree κ or so, and is resolved so many later.
_WAVE_FACTOR, _WAVE_SLACK, _RESOLVING_DEGREES = 1.1, 2, 14
_REMOTE = 30  # gaps from the target, past which the error would outrun its estimate's margin
_ROUGHLY_RIGHT = 1e-2  # eigenvalues with a larger relative error say nothing of their distance
# A residual is a failure if it is above this, and so many times what the errors explain.
_FAILED_RESIDUAL, _RESIDUAL_MARGIN = 1e-3, 100
# The work for each eigenvalue, in direct solves: with a direct shifted solve, and with GMRES.
_DIRECT_COST, _ITERATIVE_COST = 10, 50


class EigenDriver:
    """The search for the `count` eigenvalues nearest to `target`, on any space.

    The options must be active during every call, and each call is collective.

    Attributes
    ----------
    vectors : int
        How many of full size a solve holds.
    least_degree : list of int
        For each axis, the degree below which there is no use in trying.
    """

    def __init__(
        self,
        problem: Problem,
        count: int,
        target: complex,
        tol: float,
        request: Request,
        options: SolverOptions,
    ) -> None:
        assert problem.mass is not None
        self._problem, self._count, self._target = problem, count, target
        self._tol, self._options = tol, options
        self._max_degree, self._is_fixed = request.max_degree, request.degree is not None
        # B may change sign, and then its plain mean says nothing of its size.
        mass = Scales(problem.mass, problem.orders, problem.box, problem.comm, _mean_modulus)
        self._mass_unit = mass.largest_term
        self._spacing = max(problem.scales.unit / self._mass_unit, _SPACING_AT_TARGET * abs(target))
        self.vectors = ITERATIVE_VECTORS + _VECTORS_FOR_EACH * count + _KRYLOV_VECTORS
        half_waves = count ** (1 / problem.dim)
        for_count = _LOWEST_MODE_DEGREE + int(_DEGREES_PER_HALF_WAVE * half_waves)
        # A surface mode lies below the waves, where the target or the want of more may reach it.
        self.least_degree = [max(for_count, n) for n in problem.surface_mode_degree]

    def _subspace_on(self, space: Space) -> tuple[DiscreteProblem, Subspace]:
        count, target, tol = self._count, self._target, self._tol
        require_room(space, self.vectors)
        discrete = discretize(self._problem, space, tol, self._options)
        if 2 * count > (unknowns := math.prod(discrete.trial.shape)):
            raise ProblemError(
                f"degree {space.degree} is too low for {count} eigenvalues: "
                f"it has {unknowns} unknowns"
            )
        arguments = discrete, count, target, self._spacing, tol, self._options
        if space.format.is_low_rank:
            subspace = LowRankSearch(*arguments, may_rise=not self._is_fixed).run()
        else:
            subspace = invariant_subspace(*arguments)
        if len(subspace.basis) >= count:
            return discrete, subspace
        # There is a finite eigenvalue for about each point of the grid where B is not zero.
        doubled = space.with_resolution(
            [*map(min, 2 * np.array(space.resolution), self._max_degree)]
        )
        if doubled.shape == space.shape or self._is_fixed:
            raise ProblemError(
                f"B is zero on so much of the box that degree {space.degree} has only "
                f"{counted(len(subspace.basis), 'finite eigenvalue')}, and k is {count}"
            )
        return self._subspace_on(doubled)

    def solve_on(self, space: Space) -> EigenAttempt:
        """The eigenpairs on a space, or on a finer one if that has too few."""
        count, target, tol = self._count, self._target, self._tol
        discrete, subspace = self._subspace_on(space)
        projection = RayleighRitz(discrete, subspace, count, target, self._spacing)
        values, solutions = projection.eigenpairs(tol)
        if (nearer := self._nearer_target(discrete, subspace, values)) is not None:
            del subspace, projection, solutions
            subspace = invariant_subspace(
                discrete, count, nearer, self._spacing, tol, self._options
            )
            projection = RayleighRitz(discrete, subspace, count, nearer, self._spacing)
            values, solutions = projection.eigenpairs(tol)
        attempt = EigenAttempt(
            discrete, values, solutions, subspace, self._spacing, tol, self._options
        )
        worst, residual = attempt.accuracy, max(solution.residual for solution in solutions)
        explained = _RESIDUAL_MARGIN * (worst.truncation + worst.rounding) / worst.scale
        explained += _RESIDUAL_MARGIN * subspace.error * max(space.degree)
        if residual > max(_FAILED_RESIDUAL, tol, explained):
            raise ConvergenceError(
                f"the eigensolver did not converge: {subspace.method} "
                f"left a residual of {residual:.1e}"
            )
        reach = abs(values[-1] - target) if worst.relative < _ROUGHLY_RIGHT else 0.0
        attempt.wave_degree = self._wave_degree(discrete, subspace.axis_spectra, reach)
        attempt.least_degree = tuple(
            needed + _RESOLVING_DEGREES if needed > n else n
            for needed, n in zip(attempt.wave_degree, attempt.space.resolution)
        )
        attempt.cost = count * (_DIRECT_COST if subspace.is_direct else _ITERATIVE_COST)
        return attempt

    def _nearer_target(
        self, discrete: DiscreteProblem, subspace: Subspace, values: Array
    ) -> float | None:
        """A target with the same nearest eigenvalues, if these are too remote to tell apart well.

        An eigenvector's error is its residual times its distance from the shift over its gap.
        """
        distances = values - self._target
        is_in_line = np.isrealobj(distances) and abs(np.sign(distances).sum()) == len(values)
        gaps = [np.sort(np.abs(own))[1:3] - np.abs(own).min() for own in subspace.axis_spectra]
        gap = min((own.max() for own in gaps if own.any()), default=math.inf) / self._mass_unit
        gap = max(gap, self._spacing)
        is_remote = is_in_line and abs(distances[0]) > _REMOTE * gap
        nearer = None
        if is_remote and not discrete.space.format.is_low_rank:  # which corrects each vector
            nearer = float(values[0] - math.copysign(gap, distances[0]))
        return broadcast(discrete.comm, nearer)

    def _wave_degree(self, discrete: DiscreteProblem, spectra: list[Array], reach: float) -> Shape:
        """For each axis, the degree of the shortest wave whose eigenvalue is within reach.

        A lower degree would move such an eigenvalue far away, and no one would miss it.
        """
        scales, sign = self._problem.scales, self._problem.scales.sign
        nearby = discrete.stiffness.preconditioning_operator
        ground = sum(sign * values[np.argmin(np.abs(values))].real for values in spectra)
        highest = (sign * self._target.real + reach) * self._mass_unit
        if self._problem.is_complex and not scales.is_real_led:
            highest, ground = (abs(self._target) + reach) * self._mass_unit, 0.0
        spare = max(highest - sign * (nearby.shift.real if nearby else 0.0) - ground, 0.0)
        degree = []
        for axis, order in enumerate(self._problem.orders):
            stiffness = scales.stiffness(axis)
            wavenumber = (spare / stiffness) ** (1 / order) if stiffness else None
            degree.append(0 if wavenumber is None else int(_WAVE_FACTOR * wavenumber) + _WAVE_SLACK)
        if sign * self._target.real < 0:
            degree = [*map(max, degree, self._problem.surface_mode_degree)]
        return tuple(degree)


def _mean_modulus(values: Array) -> float:
    return np.abs(values).mean()
