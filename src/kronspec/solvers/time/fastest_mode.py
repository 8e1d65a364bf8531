"""The growth rate of the fastest mode of an operator that is not Laplace-like."""

import itertools
import math
from functools import partial, reduce

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.well_posedness.equation import values_on
from ...errors import ConvergenceError
from ...fields.grid import Grid
from ...formats.eigenvalues import eig
from ...parallel.collective import from_root
from ...parallel.messages import global_max, global_sum
from .shifted_solver import ShiftedSolver

_SURVEY_POINTS = 6  # along each axis, for the coefficients of derivatives
_WAVE_NUMBERS = 8  # along each axis, in geometric progression up to the degree
_BETWEEN_SAMPLES = 2  # the most by which a peak between those wave numbers is taken to be missed
# Arnoldi's method: the vectors of a pass, which are fewer than GMRES holds, and the passes. Each
# pass moves the shift to this share of its distance from the mode, which separates it better.
_VECTORS, _PASSES, _APPROACH = 12, 5, 1 / 8
_SOLVE_RTOL = 1e-8  # of its linear solves, well below the next
_CONVERGED = 1e-4  # the relative error at which a Ritz value is taken for an eigenvalue
_SETTLED = 1e-2  # the relative residual at which one is trusted to be the rightmost
_BREAKDOWN = 1e-10  # a new vector that shrinks to this share lies in the span of the others


def local_growth_bound(discrete: DiscreteProblem) -> float:
    """The fastest growth of any wave under the coefficients frozen at any point. Collective.

    At order 2 the maximum principle makes this a bound, unless a condition feeds the solution.
    """
    problem = discrete.problem
    assert problem.mass is not None
    (mass,), zeroth = problem.mass.values(), (0,) * problem.dim
    bound = 0.0
    if zeroth in problem.coefficients:
        # A narrow peak shows on the grid of the discretization, if it matters at all.
        grid = Grid(problem.box, discrete.interpolator.grid.reference, problem.comm)
        rates = -(problem.coefficients[zeroth](grid) / mass(grid)).real
        bound = float(global_max(problem.comm, rates.max(initial=-math.inf)))
    even = {
        key: c
        for key, c in problem.coefficients.items()
        if any(key) and (sum(key) % 2 == 0 or problem.is_complex)
    }
    if not even:
        return bound
    survey = Grid.scattered(problem.box, _SURVEY_POINTS, problem.comm)
    masses = values_on(mass, survey)
    frozen = np.column_stack([(values_on(c, survey) / masses).ravel() for c in even.values()])
    if (
        all(key.count(0) == problem.dim - 1 and sum(key) == 2 for key in even)
        and frozen.real.max() <= 0
    ):
        return bound  # plain diffusion, which only damps
    lines = []
    for side, degree in zip(problem.box, discrete.space.degree):
        numbers = np.geomspace(1, max(degree, 1), _WAVE_NUMBERS) / side.half_width
        lines.append([0, *numbers, *-numbers])
    waves = 1j * np.array([*itertools.product(*lines)])
    symbols = np.array([(waves ** np.array(key)).prod(axis=1) for key in even])
    growth = from_root(problem.comm, lambda: float((-frozen @ symbols).real.max()))
    return bound + _BETWEEN_SAMPLES * growth


def fastest_rate(solver: ShiftedSolver, bound: float, harmless: float) -> float:
    """The growth rate of the fastest mode that is found, or −∞ if none is. Collective.

    This is Arnoldi's method on (A + shift M)⁻¹ M. With the shift above a `bound` on the growth,
    the fastest mode dominates. The search ends early if the rate is plainly below `harmless`.
    """
    shift, vector = bound + harmless, _generic_vector(solver.discrete)
    for _ in range(_PASSES):
        try:
            basis, hessenberg = _arnoldi(solver, shift, vector)
        except ConvergenceError:
            break  # the steps have checks of their own, and must not fail for this one
        values, residuals, weights = from_root(solver.discrete.comm, partial(_ritz, hessenberg))
        rates, errors = shift - (1 / values).real, residuals / abs(values) ** 2
        found = rates[errors <= _CONVERGED * np.maximum(abs(rates), harmless)]
        if len(found) and found.max() >= min(rates[0], harmless):
            return float(found.max())
        if residuals[0] <= _SETTLED * abs(values[0]) and rates[0] + errors[0] < harmless / 2:
            break
        nearest = max(rates[0], harmless)
        shift = nearest + max(_APPROACH * abs(shift - nearest), errors[0])
        vector = reduce(np.add, map(np.multiply, weights, basis))
    return -math.inf


def _generic_vector(discrete: DiscreteProblem) -> Array:
    """A slab of unknowns with a part of every mode, whatever the number of processes."""
    generator = np.random.default_rng(0)
    first, *rest = (generator.standard_normal(n) / (1 + np.arange(n)) for n in discrete.trial.shape)
    return reduce(np.multiply.outer, rest, first[discrete.trial.layout.owned])


def _arnoldi(solver: ShiftedSolver, shift: float, start: Array) -> tuple[list[Array], Array]:
    """An orthonormal basis of a Krylov space, and the Hessenberg matrix with its extra row."""
    comm, mass = solver.discrete.comm, solver.discrete.mass

    def norm(slab: Array) -> float:
        # A maximum is the same to the bit on every process, as a sum need not be.
        return float(global_max(comm, np.sqrt(global_sum(comm, np.vdot(slab, slab).real))))

    basis, hessenberg = (
        [start / norm(start)],
        np.zeros((_VECTORS + 1, _VECTORS), solver.discrete.stiffness.dtype),
    )
    for k in range(_VECTORS):
        image = solver.solve(shift, mass.apply(basis[k], comm), _SOLVE_RTOL)
        size = norm(image)
        for _ in range(2):  # once leaves rounding errors that a second time removes
            parts = global_sum(comm, [np.vdot(one, image) for one in basis])
            image -= sum(part * one for part, one in zip(parts, basis))
            hessenberg[: k + 1, k] += parts
        hessenberg[k + 1, k] = remainder = norm(image)
        if remainder <= _BREAKDOWN * size:
            break
        basis.append(image / remainder)
    return basis, hessenberg[: k + 2, : k + 1]


def _ritz(hessenberg: Array) -> tuple[Array, Array, Array]:
    """The Ritz values, the largest first, their residuals, and a vector for the first."""
    values, vectors = eig(hessenberg[:-1])
    order = [k for k in np.argsort(-abs(values)) if values[k]]
    first = vectors[:, order[0]]
    first = first if np.iscomplexobj(hessenberg) else first.real + first.imag
    return values[order], abs(hessenberg[-1, -1] * vectors[-1, order]), first
