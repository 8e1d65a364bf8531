"""The error of a solution on pieces: a guess from each piece's decay, and a space to measure it."""

from collections.abc import Sequence

import numpy as np

from ...basis.decay import EPS
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.pieces.refinement import Tails, enriched, is_exhausted
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.lifting import Lifting
from ...discretize.weak.survey import singular_loci
from ...fields.box import Box, box_offset
from ...fields.field import Field
from ...fields.pieces.refiner import axis_errors, with_bases
from ...fields.pieces.tails import NOISE, largest_value, tails_of
from ...fields.space import Space
from ...parallel.collective import from_root
from ..accuracy import Accuracy
from ..limits import shortage

_ROUNDING = 8 * EPS  # what the transforms of a solve leave, relative to the solution
# Pairs of a gain in the error and a least step in each degree, from the best check to the cheapest.
# The first whose space has at most so many coefficients, or so many times the solution's, is taken.
_CHECKS, _CHEAP_ENTRIES, _CHEAP_GROWTH = ((100, 4), (10, 2), (3, 1)), 2**18, 1.5
_WIDER = 1.06  # a smooth stand-in that is so much wider has twice the error, which so shows
_MINOR = 1 / 100  # a piece with this share of the worst error needs only the least step
# The share of an error that a finer space leaves is taken to lie between these. Decay is not
# trusted for a faster convergence, and a slower cannot be told.
_LEAST_LEFT, _MOST_LEFT = 0.1, 0.75


def transform_rounding(box: Box) -> float:
    """The relative error that a solve's transforms leave on a box."""
    return _ROUNDING + box_offset(box) * EPS


def accuracy_from_tails(
    u: Field, discrete: DiscreteProblem, lifting: Lifting, solver_error: float
) -> Accuracy:
    """The accuracy that decay suggests, which is never final. Collective."""
    problem, space = discrete.problem, u._space
    edges = lifting.disagreements(u._tensor.largest_entry()) if lifting.has_data else []
    left_out = singular_loci(problem, space, discrete.source, lifting.time, edges)
    tails = tails_of(space, u._tensor, left_out)
    scale = float(max(tail.profile.max() for tail in tails))
    noise = max(NOISE, solver_error) * scale
    if left_out:
        scale = largest_value(space, u._tensor, left_out)
    by_axis = axis_errors(space, [tail._replace(noise=noise) for tail in tails])
    return Accuracy(
        u.degree,
        scale,
        [tail.profile for tail in tails],
        by_axis=by_axis,
        is_decayed=by_axis == 0,
        is_final=False,
        rounding=transform_rounding(problem.box) * scale,
        solver=solver_error * scale,
        cautions=discrete.cautions,
        products=[tail.products for tail in tails],
        left_out=left_out,
    )


def tails_in(accuracy: Accuracy) -> list[Tails]:
    noise = max(
        NOISE * max(profile.max() for profile in accuracy.profiles), accuracy.solver + accuracy.time
    )
    return [Tails(*pair, noise) for pair in zip(accuracy.profiles, accuracy.products)]


def enriched_space(
    space: Space, accuracy: Accuracy, data_bases: Sequence[PiecewiseBasis], vectors: int, tol: float
) -> Space | None:
    """A finer space that contains this one, and if it can those that the data needs. Collective.

    It is None if so many `vectors` of the cheapest do not fit in memory.
    """
    negligible = max(
        _MINOR * max(accuracy.by_axis.max(), tol * accuracy.scale), 10 * accuracy.floor
    )

    def candidates() -> list[list[PiecewiseBasis]]:
        found = []
        for gain, step in _CHECKS:
            pairs = zip(map(PiecewiseBasis.of, space.bases), tails_in(accuracy))
            found.append([enriched(basis, tail, gain, step, negligible) for basis, tail in pairs])
        if data_bases:
            found[:0] = [[*map(PiecewiseBasis.joined, bases, data_bases)] for bases in found]
        if accuracy.left_out:
            found = [[b.with_smoothing(_WIDER * b.smoothing) for b in bases] for bases in found]
        return found

    spaces = [with_bases(space, bases) for bases in from_root(space.comm, candidates)]
    limit = max(_CHEAP_ENTRIES, _CHEAP_GROWTH * space.entries)
    thorough = spaces[: len(_CHECKS)]
    best = next((one for one in thorough if one.entries <= limit), thorough[-1])
    return next((one for one in (best, spaces[-1]) if not shortage(one, vectors)), None)


def whole_error(coarser: Space, accuracy: Accuracy, error: Field) -> float:
    """The largest value of an error, with the share that the finer space leaves of it."""
    space, tensor, left_out = error._space, error._tensor, accuracy.left_out
    tails = [
        tail._replace(noise=NOISE * accuracy.scale) for tail in tails_of(space, tensor, left_out)
    ]
    after = axis_errors(space, tails) * (not accuracy.is_decayed.all())  # or else it is noise
    size = largest_value(space, tensor, left_out)
    left = min(after.max() / max(accuracy.by_axis.max(), size, np.finfo(float).tiny), _MOST_LEFT)
    bases = map(PiecewiseBasis.of, coarser.bases)
    return size / (1 - (_MOST_LEFT if any(map(is_exhausted, bases, tails_in(accuracy))) else left))


def richer_bases(space: Space, accuracy: Accuracy, gain: float) -> list[PiecewiseBasis]:
    """Bases that contain a space's, with every degree higher, and `gain` times less error."""
    pairs = zip(map(PiecewiseBasis.of, space.bases), tails_in(accuracy))
    negligible = accuracy.by_axis.max() / gain
    return [enriched(basis, tail, gain, 1, negligible) for basis, tail in pairs]


def error_left(u: Field, accuracy: Accuracy, coarser: Field, its_accuracy: Accuracy) -> float:
    """The error of a solution, from its distance to one on a coarser space within its own."""
    space = u._space
    difference = space.transferred(coarser._tensor, coarser._space)
    np.subtract(difference.slab(), u._tensor.slab(), difference.slab())
    left = np.clip(accuracy.truncation / its_accuracy.truncation, _LEAST_LEFT, _MOST_LEFT)
    return largest_value(space, difference, accuracy.left_out) * left / (1 - left)
