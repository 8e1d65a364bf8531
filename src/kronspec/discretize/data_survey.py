"""The survey of all a problem's data: the degree that it needs, and the doubts that it raises."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Shape
from ..basis.decay import EPS
from ..errors import Caution, Severity
from ..fields.box import Face
from ..fields.grid import Grid
from ..fields.request import Request
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.sampler import Sampler
from ..fields.survey.faces import apart_from_poles
from ..fields.survey.needed_degree import missed_by_cross, needed_degree
from ..fields.survey.search import search
from ..fields.survey.shortfall import shortfall
from .coefficients import Coefficient
from .problem import Problem
from .source import Source

_FIRST_LOOK_POINTS = 4  # along each axis, for the size of the data to within a digit or so
_ROUNDING = 100 * EPS  # data below this share of the other data has no detail that matters
_CANCELLED = 1e-11  # a lower term below this share of the operator may be what rounding has left
_HIGHEST_ON_LINES = 512  # past this degree, lines would cost more than a low-rank solve
# A coefficient that needs more than the first degree makes its axis dense, and so holds it to the
# second, whose decomposition takes seconds.
_BANDED_DEGREE, _DENSE_DEGREE = 256, 1024


class _Datum(NamedTuple):
    """Data that drives the solution, which is about `gain` times as large as `function`."""

    function: GridFunction
    sampler: Sampler | None
    gain: float = 1.0
    face: Face | None = None
    moves: bool = False


class DataSurvey:
    """A look at a problem's coefficients, its data at some `times`, and further `functions`.

    It adds its doubts to the cautions of the source or the problem. Its methods are collective.
    """

    def __init__(
        self,
        problem: Problem,
        request: Request,
        source: Source,
        functions: Sequence[GridFunction] = (),
        times: Sequence[float] = (0.0,),
    ) -> None:
        self._problem, self._request, self._source = problem, request, source
        self._data = [_Datum(f, f if isinstance(f, Sampler) else None) for f in functions]
        gain = 1 / max(problem.scales.total_stiffness, problem.scales.largest_term)
        for time in times:
            function, sampler = source.at(time), source.sampler_at(time)
            self._data.append(_Datum(function, sampler, gain, None, not source.is_steady))
            for constraint in problem.all_constraints:
                if not callable(constraint.data) and constraint.data == 0:
                    continue
                data, face = problem.boundary_data(constraint, time), constraint.face
                width = problem.box[face.axis].half_width
                row_size = sum(abs(weight) / width**k for k, weight in constraint.row.weights)
                self._data.append(_Datum(data, data, 1 / row_size, face, problem.has_moving_data))

    def degree_for_hidden_data(self) -> Shape:
        """If all the data seems to be zero, the degree that sees what a search finds in it."""
        degrees = [(0,) * self._problem.dim]
        if any(d.sampler is None or d.sampler.constant for d in self._data):
            return degrees[0]
        # A single sample nearly always settles it.
        if any(self._effect(d, count) for count in (1, _FIRST_LOOK_POINTS) for d in self._data):
            return degrees[0]
        # Moving data may start between the times that are surveyed.
        may_vanish = any(d.moves for d in self._data)
        findings = [
            search(d.sampler, self._request, d.face, may_vanish) for d in self._data if d.sampler
        ]
        degrees += [finding.degree for finding in findings if finding.degree]
        # Data that was not found matters only if the whole answer would be zero; and in a run,
        # data that the grid misses at one time it may see at another.
        is_seen = any(finding.degree and not finding.caution for finding in findings)
        missed = [finding.caution for finding in findings if finding.caution and finding.degree]
        unfound = [finding.caution for finding in findings if finding.caution and not is_seen]
        self._source.cautions.extend((missed or unfound)[:1])
        return tuple(map(max, zip(*degrees)))

    def needs(self, tol: float) -> list[Sequence[int | None]]:
        """For each function, the degrees that resolve it, with None where none allowed does."""
        # Sampling errors in the coefficients cancel those in the source, so a rougher look does
        # for what the weight divides. Later steps make up for an underestimate.
        rough_tol = tol**0.5
        volume_tol = tol if self._problem.weight is None else rough_tol
        varying = [d for d in self._data if d.function.constant is None]
        drivers = [d for d in self._data if d.sampler and d.sampler.constant != 0]
        effect = max(map(self._effect, drivers)) if varying and len(drivers) > 1 else 0.0
        needs = []
        for d in varying:
            own_tol = tol if d.face else volume_tol
            least_scale = _ROUNDING * effect / d.gain / own_tol if d.sampler else 0.0
            needs.append(self._needed(d, own_tol, least_scale))
        scales = self._problem.scales
        for orders, function in self._problem.coefficients.items():
            if function.constant is None:
                least_scale = _CANCELLED * scales.unit * scales.length_factor(orders) / rough_tol
                is_leading = any(k == n > 0 for k, n in zip(orders, self._problem.orders))
                least_scale *= not is_leading
                needs.append(self._needed(_Datum(function, None), rough_tol, least_scale))
        return needs

    def hold_to_dense_degree(self) -> None:
        """Lower the default limit along each axis on which a coefficient's matrix has no bands."""
        problem, request = self._problem, self._request
        if request.format.is_low_rank or max(request.max_degree) <= _DENSE_DEGREE:
            return
        functions = [*problem.coefficients.values(), *(problem.mass or {}).values()]
        space = request.space((_BANDED_DEGREE,) * problem.dim)
        for function in (f for f in functions if f.constant is None):
            found = needed_degree(function, space, _ROUNDING)
            request.hold_default_to(
                [_DENSE_DEGREE if n is None else most for n, most in zip(found, request.max_degree)]
            )

    def _needed(self, datum: _Datum, tol: float, least_scale: float = 0.0) -> Sequence[int | None]:
        function, sampler, face = datum.function, datum.sampler, datum.face
        finest, cautions = self._request.space(self._request.max_degree), self._problem.cautions
        found = needed_degree(function, finest, tol, face, least_scale)
        unresolved = [axis for axis, n in enumerate(found) if n is None]
        if finest.format.is_low_rank:
            if caution := missed_by_cross(function, finest, found, tol, face, least_scale):
                _note(cautions, caution)
            unresolved = [k for k in unresolved if finest.degree[k] <= _HIGHEST_ON_LINES]
        lacks = [shortfall(function, finest, k, tol, face) for k in unresolved]
        if lacks := [lack for lack in lacks if lack.outruns(finest)]:
            worst, label = (
                max(lacks, key=lambda lack: (lack.unseen, lack.degree or 0)),
                function.label,
            )
            is_weighted = sampler is not None and sampler is not function
            if sampler and is_weighted and None not in needed_degree(sampler, finest, tol):
                label = Coefficient.label  # the detail is the weight's
            severity = Severity.VOIDS if worst.unseen else Severity.NEEDS_CHECK
            _note(cautions, Caution(worst.reason(label, finest), severity))
        return found if sampler else apart_from_poles(found, function, finest)

    def _effect(self, datum: _Datum, count: int = _FIRST_LOOK_POINTS) -> float:
        """About the size of the solution that some data drives, from `count` samples an axis."""
        if datum.function.constant is not None:
            return abs(datum.function.constant) * datum.gain
        grid = Grid.scattered(self._problem.box, count, self._problem.comm)
        values = datum.function.all_values(grid.on_face(datum.face))
        return float(np.abs(values).max()) * datum.gain


def _note(cautions: list[Caution], caution: Caution) -> None:
    """Add a caution, unless one says the same but for its figures."""

    def gist(one: Caution) -> tuple[str, Severity]:
        return one.reason.partition(" degree ")[0], one.severity

    if gist(caution) not in map(gist, cautions):
        cautions.append(caution)
