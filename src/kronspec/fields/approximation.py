"""Approximating data that needs no solve: its degree, its coefficients and its report."""

import math
from collections.abc import Sequence

from ..basis.decay import EPS, peak_factor
from ..errors import BREAKS_ADVICE, Caution, ProblemError, warn_inaccurate
from ..formats.tensor import Tensor
from ..parallel.memory import memory_shortage
from ..parallel.messages import broadcast
from .pieces.approximation import approximate_on_pieces
from .report import Report
from .request import Request
from .sampling.data import Data
from .sampling.grid_function import GridFunction
from .sampling.interpolators import interpolator_for
from .sampling.sampler import checked_sampler
from .space import Space
from .survey.aliasing_lines import AliasingLines
from .survey.needed_degree import missed_by_cross, needed_degree
from .survey.search import search
from .survey.shortfall import shortfall

# A tail of many coefficients adds up, so each is kept down to this share of the tolerance.
_TAIL_SHARE = 1 / 100
# An interpolant is resolved at this relative error whatever the tolerance, and never does better
# than the second.
ATTAINABLE, ROUNDING = 100 * EPS, 4 * EPS
_TENSORS = 4  # that a full interpolation holds at once
# Degrees added to a survey's, so that the tail can show that it has decayed.
_TAIL_DEGREES = 4


def approximate(
    data: Data, request: Request, label: str = "the data"
) -> tuple[Space, Tensor, Report]:
    """The space, the coefficients and the report of `Field.interpolate`."""
    tol, finest = request.tol, request.space(request.max_degree)
    sampler = checked_sampler(data, finest.dim, label, request.comm)
    if request.breaks is not None:
        return approximate_on_pieces(sampler, request)
    format_error, shortfalls, doubt = 0.0, [], None
    if request.degree is None and not request.format.is_low_rank:
        found = needed_degree(sampler, finest, _TAIL_SHARE * tol)
        space, tensor, _ = resolved_interpolant(sampler, finest, _TAIL_SHARE * tol, found)
        rough = (axis for axis, n in enumerate(found) if n is None)
        shortfalls = [shortfall(sampler, finest, axis, tol) for axis in rough]
    else:
        space = request.space(request.degree or request.max_degree)
        if request.degree is None:
            space, doubt = _surveyed(sampler, finest, tol)
        tensor, format_error = _interpolant(sampler, space, tol)

    scale = tensor.norm()
    if broadcast(request.comm, scale == 0):
        degree, doubt = search(sampler, request)
        if degree is not None and doubt is None and request.degree is None:
            space = finest  # a feature that the survey has missed is far too narrow for less
            tensor, format_error = _interpolant(sampler, space, tol)
            scale = tensor.norm()

    allowed = max(tol, ATTAINABLE) * scale
    # A mode past the degree counts twice: it is missing, and its alias is there instead.
    aliased, _ = AliasingLines(space).errors(sampler)
    error = float(2 * aliased.sum()) + format_error * scale
    if error > allowed or any(n >= most for n, most in zip(space.degree, finest.degree)):
        # The lines may only have grazed a peak. A polynomial of full degree never comes here.
        profiles = tensor.profiles()
        tails = sum(basis.truncation_error(p, scale) for basis, p in zip(space.bases, profiles))
        error = max(error, peak_factor(profiles) ** 2 * tails)
    error = max([error, *(lack.unseen * scale for lack in shortfalls)])
    is_resolved = error <= allowed and doubt is None
    if doubt is not None:
        warn_inaccurate(f"the interpolant cannot be trusted: {doubt.reason}")
    elif request.must_meet_tol and not is_resolved:
        causes = [caution.reason for caution in sampler.cautions]
        causes += [s.reason(sampler.label, finest) for s in shortfalls if s.outruns(finest)]
        warn_inaccurate(
            f"the interpolant has an error of about {error:.1e} at degree {space.degree}; "
            + ("; ".join(causes) or "the data is not smooth, or needs a higher degree")
            + f"; {BREAKS_ADVICE}"
        )
    report = Report("interpolation", 0, 0.0, 0.0, error + ROUNDING * scale, is_resolved)
    return space, tensor, report


def degree_to_confirm(needed: int) -> int:
    """The degree at which an interpolant can show that a lower one resolves its function."""
    return needed + needed // 3 + _TAIL_DEGREES


def resolved_interpolant(
    function: GridFunction, finest: Space, tol: float, surveyed: Sequence[int | None]
) -> tuple[Space, Tensor, bool]:
    """The interpolant of the lowest degree that reaches `tol`, and whether `finest` allowed it.

    The `surveyed` degree is a suggestion, which the interpolant's own coefficients confirm.
    """
    degree = [
        most if n is None else min(most, degree_to_confirm(n))
        for n, most in zip(surveyed, finest.degree)
    ]
    while True:
        space = finest.with_degree(degree)
        tensor = interpolator_for(space, tol).coefficients(function)
        profiles, scale = tensor.profiles(), tensor.norm()
        found = [basis.resolving_degree(p, scale, tol) for basis, p in zip(space.bases, profiles)]
        raised = [
            min(most, 3 * n // 2) if enough is None else n
            for enough, n, most in zip(found, degree, finest.degree)
        ]
        if raised == degree:
            break
        degree = raised
    chopped = space.with_degree(
        [n if enough is None else enough for enough, n in zip(found, degree)]
    )
    return chopped, chopped.transferred(tensor, space), None not in found


def _interpolant(function: GridFunction, space: Space, tol: float) -> tuple[Tensor, float]:
    """The coefficients in a space, and the relative error that its format has left in them."""
    require_memory(space)
    interpolator = interpolator_for(space, tol)
    return interpolator.coefficients(function), interpolator.error


def _surveyed(function: GridFunction, finest: Space, tol: float) -> tuple[Space, Caution | None]:
    """The low-rank space that a survey finds for the function, and any doubt about it."""
    found = needed_degree(function, finest, _TAIL_SHARE * tol)
    space = finest.with_degree([most if n is None else n for n, most in zip(found, finest.degree)])
    return space, missed_by_cross(function, finest, found, tol)


def require_memory(space: Space) -> None:
    if space.format.is_low_rank:
        return
    entries = _TENSORS * math.prod(space.shape) / space.comm.size
    if shortage := memory_shortage(space.dtype.itemsize * entries, space.comm):
        raise ProblemError(f"degree {space.degree} needs {shortage}. Try format='tucker'")
