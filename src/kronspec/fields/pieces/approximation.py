"""Approximating data on pieces: `Field.interpolate` with `breaks`."""

from ...basis.decay import EPS
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.pieces.refinement import enriched
from ...errors import ProblemError, warn_inaccurate
from ...formats.tensor import Tensor
from ...parallel.collective import from_root
from ...parallel.memory import memory_shortage
from ...parallel.messages import broadcast
from ..report import Report
from ..request import Request
from ..sampling.full_interpolator import FullInterpolator
from ..sampling.sampler import Sampler
from ..space import Space
from .data_mesh import DataMesh, Surveyed
from .refiner import Refiner, fitted, with_bases
from .tails import largest_value, tails_of

_TAIL_SHARE, _SPARE_DEGREES = 1 / 10, 2  # so that the first pieces nearly always do
# An interpolant is resolved at this relative error whatever the tolerance, and never does better
# than the second.
_ATTAINABLE, _ROUNDING = 200 * EPS, 4 * EPS
_CHECK_GAIN, _CHECK_DEGREES = 10, 2  # of the finer interpolant that shows the error
_TENSORS = 4  # that are held at once
_MOST_STEPS, _ROUGH_ENTRIES = 12, 2**20  # the second for data that no pieces would resolve


def approximate_on_pieces(sampler: Sampler, request: Request) -> tuple[Space, Tensor, Report]:
    """The space, the coefficients and the report of an interpolant. Collective."""
    tol, axes = max(request.tol, _ATTAINABLE), range(len(request.box))
    mesh = DataMesh([Surveyed(sampler, None, sampler)], request, request.given_cuts)
    needed = [mesh.basis(k, _TAIL_SHARE * tol, by_width=False, may_cut=True) for k in axes]
    if request.degree is None:
        bases = [fitted(b, _SPARE_DEGREES, 0, n) for b, n in zip(needed, request.max_degree)]
    else:
        cuts = mesh.anchors if request.finds_cuts else request.given_cuts
        sides = zip(request.box, cuts, request.degree)
        bases = [PiecewiseBasis(side, c, [n] * (len(c) + 1)) for side, c, n in sides]
    space, refiner = Space(tuple(bases), request.comm), Refiner(request, [True] * len(bases))
    most_entries = _ROUGH_ENTRIES if mesh.is_rough else refiner.most_entries
    for steps_left in reversed(range(_MOST_STEPS)):
        tensor = _interpolant(sampler, space)
        error, scale = _error(sampler, space, tensor, needed), largest_value(space, tensor)
        if request.degree is not None or error <= tol * scale or not steps_left:
            break
        tails, goal = tails_of(space, tensor), _TAIL_SHARE * tol * scale
        finer = from_root(request.comm, lambda: refiner.bases(space, tails, goal, most_entries))  # noqa: B023
        if finer is None:
            break
        space = with_bases(space, finer)
    doubts = mesh.doubts_of_zero()
    is_resolved = error <= tol * scale and not doubts
    if doubts:
        warn_inaccurate(f"the interpolant cannot be trusted: {doubts[0].reason}")
    elif request.must_meet_tol and not is_resolved:
        causes = [caution.reason for caution in (*sampler.cautions, *mesh.cautions)]
        obstacle = broadcast(request.comm, refiner.obstacle.replace("solution", "data"))
        warn_inaccurate(
            f"the interpolant has an error of about {error:.1e} at degree {space.degree}; "
            + ("; ".join(causes) or obstacle or "the data needs more cuts, or a higher degree")
        )
    return space, tensor, Report("interpolation", 0, 0, 0, error + _ROUNDING * scale, is_resolved)


def _interpolant(sampler: Sampler, space: Space) -> Tensor:
    bytes_each = _TENSORS * space.dtype.itemsize * space.entries / space.comm.size
    if shortage := memory_shortage(bytes_each, space.comm):
        raise ProblemError(f"pieces with {space.shape} coefficients need {shortage}")
    return FullInterpolator(space).coefficients(sampler)


def _error(sampler: Sampler, space: Space, tensor: Tensor, needed: list[PiecewiseBasis]) -> float:
    """The sum over the axes of the distance from an interpolant that is finer along it."""
    error, negligible = 0.0, _ATTAINABLE * tensor.largest_entry()
    for axis, tail in enumerate(tails_of(space, tensor)):
        bases = [PiecewiseBasis.of(basis) for basis in space.bases]
        richer = enriched(bases[axis], tail, _CHECK_GAIN, _CHECK_DEGREES, negligible)
        bases[axis] = broadcast(space.comm, richer.joined(needed[axis]))
        finer = with_bases(space, bases)
        difference = _interpolant(sampler, finer) - finer.transferred(tensor, space)
        error += largest_value(finer, difference)
    return error
