"""The `Attempt` of a linear equation in one unknown."""

from collections.abc import Sequence

from ...basis.pieces.piecewise import PiecewiseBasis
from ...discretize.problem import Problem
from ...fields.sampling.grid_function import GridFunction
from ...fields.space import Space
from ...fields.survey.faces import powers_at_faces
from .attempt import Attempt, Solution
from .finer_space import Surveyed

_MOST_LEFT_AT_FACE = 0.999  # where the rate is known; this only keeps the estimate finite


class ScalarAttempt(Attempt):
    """An attempt whose data is that of a `Problem`."""

    def __init__(
        self, problem: Problem, space: Space, solutions: list[Solution], tol: float, vectors: int
    ) -> None:
        super().__init__(space, solutions, tol, vectors, has_pieces=problem.weak is not None)
        self.problem, self._source = problem, problem.source

    def _data_bases(self) -> Sequence[PiecewiseBasis]:
        return self._source.data_bases

    def _problem_data(self, source: GridFunction | None, time: float = 0.0) -> list[Surveyed]:
        """A source, the problem's coefficients, and its boundary data at a time."""
        problem = self.problem
        inside = [source, *problem.coefficients.values(), *(problem.mass or {}).values()]
        return [(function, None) for function in inside if function is not None] + [
            (problem.boundary_data(constraint, time), constraint.face)
            for constraint in problem.all_constraints
        ]

    def _sources(self) -> Sequence[GridFunction]:
        """The equation's source, at some times if it moves."""
        return []

    def _face_share(self, finer: Space) -> float:
        """The share that a finer space leaves of the error from a source infinite on a face.

        The grid misses the source within about degree⁻² of the face. If it grows like distance⁻ᵖ,
        that shows in the k-th derivative there as degree^(−2 (order − k − p)).
        """
        shares, problem = [0.0], self.problem
        for axis, (n, m) in enumerate(zip(self.space.degree, finer.degree)):
            if m == n or self.accuracy.is_decayed[axis]:
                continue
            for source in self._sources():
                powers = powers_at_faces(source, self.space, axis)
                for row in (constraint.row for constraint in problem.constraints[axis]):
                    if power := max(powers[0] * abs(row.low), powers[1] * abs(row.high)):
                        shares.append((n / m) ** (2 * (problem.orders[axis] - row.order - power)))
        return min(max(shares), _MOST_LEFT_AT_FACE)
