"""What the decay of the data and of the solution says about the error, at almost no cost."""

from collections.abc import Mapping

import numpy as np

from ..._types import Array
from ...basis.decay import EPS, peak_factor
from ...basis.interface import ConstrainedBasis
from ...discretize.coefficients import Orders
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.lifting import Lifting
from ...errors import Severity
from ...fields.box import box_offset
from ...fields.field import Field
from ...fields.grid import Grid
from ...fields.sampling.grid_function import ComputedFunction, GridFunction
from ...fields.survey.faces import powers_at_faces
from ...formats.scaling import scaled_norm
from ..accuracy import ATTAINABLE_TOL, Accuracy
from .pieces import accuracy_from_tails

# What the transforms of a solve leave, relative to the solution: a rounding for each of the
# source's, the two of the solver's, and the change of basis.
TRANSFORM_ROUNDING = 4 * EPS
# Of the worst case that a solve's amplification allows, rounding reaches about this share.
TYPICAL_ROUNDING = EPS / 4
# A solver's own measure of its error is believed up to this, which is far below the default
# tolerance. A larger one is measured again in the maximum norm.
SOLVER_ROUNDING = 2e-13
# A condition's row applied to a solution is right to so many roundings of the terms in its sum.
_ROW_ROUNDING = 200 * EPS
# From this order of derivative on, the trial functions are so ill-conditioned that only a
# computation shows the rounding error.
_ILL_CONDITIONED_ORDER = 3
# The threshold for rounding has room for a problem that magnifies errors this much.
_ORDINARY_CONDITION = 100
_MAGNIFIED_MARGIN = 3  # the error is measured if it may be so many times the guess


def accuracy_from_decay(
    u: Field,
    discrete: DiscreteProblem,
    misfit: float,
    *,
    source: GridFunction | None = None,
    eigenvalue: complex = 0.0,
    solver_error: float = 0.0,
    condition: float = 1.0,
    lowest: float = np.inf,
    lifting: Lifting | None = None,
) -> Accuracy:
    """The accuracy that decay suggests, which is final if all is at rounding level. Collective.

    Parameters
    ----------
    misfit : float
        The largest error in a boundary condition.
    source, eigenvalue
        Those of the equation L u − λ B u = f that u was to satisfy.
    solver_error : float
        The relative error of the solver, which also leaves noise in the highest coefficients.
    condition : float
        The factor by which the problem magnifies errors.
    lowest : float
        The modulus of the eigenvalue nearest to zero, if it is known.
    lifting : Lifting, optional
        The boundary data, if that is not the first.
    """
    problem, axes = discrete.problem, discrete.trial.axes
    lifting = lifting or discrete.lifting()
    if problem.weak is not None:
        return accuracy_from_tails(u, discrete, lifting, solver_error)
    profiles = u._tensor.profiles()
    peak = peak_factor(profiles)
    profiles = [peak * profile for profile in profiles]
    scale = float(scaled_norm(profiles[0]))

    likely, missing = np.zeros((2, problem.dim))
    for k, (axis, profile) in enumerate(zip(axes, profiles)):
        noise_scale = scale * (1 + solver_error / EPS)
        # Under a condition on a derivative, an error at the degree mostly acts as a flux.
        flux_gain = axis.basis.size / 2 if problem.has_flux_condition(k) else 1
        likely[k] = axis.basis.truncation_error(profile, noise_scale, flux_gain)
        missing[k] = axis.row_gain * _signal_past_degree(axis, profile, scale)
    allowed = max(ATTAINABLE_TOL, min(solver_error, SOLVER_ROUNDING)) * scale
    allowed /= max(1.0, condition / _ORDINARY_CONDITION)
    aliased, noise = _data_errors(u, discrete, source, eigenvalue)
    has_pole = False
    if ((likely <= SOLVER_ROUNDING * scale) & (aliased > allowed)).any():
        # A pole magnifies the rounding errors of a smooth solution, which is no aliasing.
        powers = _pole_powers(discrete)
        if has_pole := bool(powers.any()):
            aliased, noise = _data_errors(u, discrete, source, eigenvalue, powers)
            allowed = max(allowed, SOLVER_ROUNDING * scale)  # the rest is measured
    is_decayed = np.maximum(likely, missing) + aliased <= allowed
    # A small eigenvalue magnifies what is missing, and the noise, unless a symmetry shields it.
    magnification = problem.scales.typical_lowest / lowest
    is_decayed &= magnification * (missing + aliased) <= _MAGNIFIED_MARGIN * allowed
    excess = misfit - SOLVER_ROUNDING * scale
    if excess > 0 and excess > _row_noise(axes, profiles) and is_decayed.all():
        is_decayed[:] = False  # the boundary data has detail that the grid missed

    rounding = (TRANSFORM_ROUNDING + box_offset(problem.box) * EPS) * scale
    if is_decayed.all():
        rounding += noise  # which counts where the solution is far smaller than its source
    cautions = discrete.cautions
    is_final = (
        is_decayed.all()
        and solver_error <= SOLVER_ROUNDING
        and magnification * noise <= _MAGNIFIED_MARGIN * max(rounding, allowed)
        and not has_pole
        and all(c.row.order < _ILL_CONDITIONED_ORDER for c in problem.all_constraints)
        and not any(caution.severity is Severity.NEEDS_CHECK for caution in cautions)
    )
    accuracy = Accuracy(
        u.degree,
        scale,
        profiles,
        by_axis=likely + aliased,
        is_decayed=is_decayed,
        is_final=bool(is_final),
        rounding=rounding,
        coefficients=problem.coefficient_error * scale,
        solver=solver_error * scale,
        cautions=cautions,
    )
    accuracy.note_disagreements(lifting.disagreements(scale), problem)
    return accuracy


def _row_noise(axes: list[ConstrainedBasis], profiles: list[Array]) -> float:
    """The misfit that rounding alone can leave in a condition."""
    sums = ((np.abs(axis.rows) @ p).max(initial=0.0) for axis, p in zip(axes, profiles))
    return _ROW_ROUNDING * max(sums)


def _signal_past_degree(axis: ConstrainedBasis, profile: Array, scale: float) -> float:
    """The size of the first missing coefficient, without the noise that may cover it."""
    basis = axis.basis
    seen = basis.truncation_error(profile, np.inf)
    reached = basis.resolving_degree(profile, scale, EPS)
    if reached is None:
        return seen
    # The coefficients fell by a factor of EPS within so many degrees, and go on at that rate.
    return min(seen, scale * EPS ** (basis.size / (reached + 1)))


def _pole_powers(discrete: DiscreteProblem) -> Array:
    """For both faces of each axis, the power of the distance that keeps the coefficients finite."""
    problem, axes = discrete.problem, range(discrete.space.dim)
    functions = [*problem.coefficients.values(), *(problem.mass or {}).values()]
    powers = [[powers_at_faces(f, discrete.space, k) for k in axes] for f in functions]
    return np.ceil(np.max(powers, axis=0).round(1))


def _data_errors(
    u: Field,
    discrete: DiscreteProblem,
    source: GridFunction | None,
    eigenvalue: complex,
    powers: Array | None = None,
) -> tuple[Array, float]:
    """What the source and the coefficients cause: by detail past each degree, and by rounding.

    The equation is first multiplied by any `powers` of the distances from the faces.
    """
    problem = discrete.problem
    assert u._space.shape == discrete.space.shape
    # What is constant adds nothing beyond the degree of u.
    terms: list[tuple[complex, dict[Orders, GridFunction]]] = [
        (1.0, _variable(problem.coefficients))
    ]
    if eigenvalue:
        terms.append((-eigenvalue, _variable(problem.mass or {})))
    if source is not None and source.constant is not None:
        source = None
    if source is None and not any(coefficients for _, coefficients in terms):
        return np.zeros(problem.dim), 0.0

    def defect(grid: Grid) -> Array:
        result = grid.constant(0.0) if source is None else source(grid)
        for factor, coefficients in terms:
            for orders, coefficient in coefficients.items():
                derivative = u._derivative_on(grid, orders)[grid.slabs.owned]
                result = result - factor * coefficient(grid) * derivative
        for k, (low, high) in enumerate([] if powers is None else powers):
            x = grid.reference[k]
            result = result * grid.along(k, ((1 + x) / 2) ** low * ((1 - x) / 2) ** high)
        return result

    return discrete.aliasing_lines.errors(ComputedFunction(defect))


def _variable(coefficients: Mapping[Orders, GridFunction]) -> dict[Orders, GridFunction]:
    return {orders: c for orders, c in coefficients.items() if c.constant is None}
