"""The degree that a function needs, and a check on what cross approximation finds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._types import Array
from ...basis.interface import Basis
from ...errors import Caution, Severity
from ...formats.format import FULL
from ...parallel.messages import broadcast
from ..box import Face
from ..grid import Grid
from ..sampling.grid_function import GridFunction
from ..sampling.interpolators import interpolator_for
from ..space import Space
from .lines import (
    FIRST_LINE_DEGREE,
    layer_line,
    line_series,
    survey_lines,
)

_FIRST_CROSS_DEGREE = 4095
# One more line along each axis has this degree, to find a layer. That must stand above the noise
# that data may have and still count as resolved.
_LAYER_DEGREE, _LEAST_LAYER = 1023, 1e-12
# Lines check a low-rank survey's degree up to this one, past which they would cost too much. The
# two measure differently, so lines get twice the degree plus the slack, and a looser tolerance.
_HIGHEST_CROSS_CHECKED, _CROSS_SLACK, _CROSS_MARGIN = 128, 32, 100
# Only the first three quarters of a profile can resolve a function: the rest must show decay.
# So a survey goes a third past the highest degree, and these few more where that is low.
_TAIL_DEGREES = 8


def needed_degree(
    function: GridFunction,
    finest: Space,
    tol: float,
    face: Face | None = None,
    least_scale: float = 0.0,
    least_degree: Sequence[int] | None = None,
) -> list[int | None]:
    """For each axis, the degree that resolves a function, or None if that of `finest` does not.

    Boundary data is surveyed on its `face` alone. `tol` is relative to the function's size, or to
    `least_scale` if that is larger. No look is coarser than `least_degree`. Collective.
    """
    kind = _CrossSurvey if finest.format.is_low_rank else _LineSurvey
    survey = kind(function, finest, tol, face)
    axes = [axis for axis in range(finest.dim) if face is None or axis != face.axis]
    found: list[int | None] = [0] * finest.dim
    degree = [survey.first_degree(most) for most in finest.degree]
    degree = [*map(max, degree, least_degree or degree)]
    while axes:
        space = finest.with_degree(degree)
        for axis, (profile, scale) in zip(axes, survey.profiles(space, axes)):
            scale = max(scale, least_scale)
            found[axis] = enough = space.bases[axis].resolving_degree(profile, scale, tol)
            if enough is not None:
                found[axis] = survey.with_layers(enough, space.bases[axis], axis, scale)
            else:
                degree[axis] = survey.next_degree(degree[axis], finest.degree[axis])
        axes = [axis for axis in axes if degree[axis] > space.degree[axis]]
    return [None if n is None or n > most else n for n, most in zip(found, finest.degree)]


def missed_by_cross(
    function: GridFunction,
    finest: Space,
    found: Sequence[int | None],
    tol: float,
    face: Face | None = None,
    least_scale: float = 0.0,
) -> Caution | None:
    """A doubt if lines through the box show far more than a low-rank survey has `found`.

    Cross approximation would miss that feature in the solve as well. Collective.
    """
    is_checked = [n is not None and n <= _HIGHEST_CROSS_CHECKED for n in found]
    if not any(is_checked):
        return None
    degree = [2 * (n or 0) + _CROSS_SLACK if c else 0 for n, c in zip(found, is_checked)]
    space = finest.with_format(FULL).with_degree(degree)
    on_lines = needed_degree(
        function, space, _CROSS_MARGIN * max(tol, _LEAST_LAYER), face, least_scale
    )
    if not any(c and n is None for c, n in zip(is_checked, on_lines)):
        return None
    reason = (
        f"{function.label} has a feature that is too narrow for the low-rank format to find; "
        "give it as a Separable, or use the full format"
    )
    return Caution(reason, Severity.VOIDS)


class _Survey(ABC):
    """A way to see the decay of a function's coefficients along each axis."""

    def __init__(self, function: GridFunction, finest: Space, tol: float, face: Face | None):
        self._function, self._finest, self._tol, self._face = function, finest, tol, face

    @abstractmethod
    def first_degree(self, max_degree: int) -> int:
        """The degree of the first look along an axis."""

    @abstractmethod
    def next_degree(self, degree: int, max_degree: int) -> int:
        """The degree of the next look, or the same if there is no use in another."""

    @abstractmethod
    def profiles(self, space: Space, axes: Sequence[int]) -> list[tuple[Array, float]]:
        """For each of some axes its profile and the function's scale, alike on all processes."""

    def with_layers(self, degree: int, basis: Basis, axis: int, scale: float) -> int | None:
        """The degree that a look in `basis` has found, raised for a thin layer that it missed."""
        return degree


class _LineSurvey(_Survey):
    """The survey along scattered lines through the box."""

    def __init__(self, function: GridFunction, finest: Space, tol: float, face: Face | None):
        super().__init__(function, finest, tol, face)
        self._lines = survey_lines(finest, face)
        self._largest = np.zeros(finest.dim)  # the largest coefficient seen along each axis

    def first_degree(self, max_degree: int) -> int:
        return FIRST_LINE_DEGREE[self._finest.dim]

    def next_degree(self, degree: int, max_degree: int) -> int:
        return degree if 3 * degree > 4 * max_degree else 2 * degree + 1

    def profiles(self, space: Space, axes: Sequence[int]) -> list[tuple[Array, float]]:
        result = []
        for axis in axes:
            series = line_series(self._function, self._lines, axis, space.bases[axis])
            profile = np.abs(series).max(axis=1)
            self._largest[axis] = max(self._largest[axis], profile.max())
            result.append((profile, self._largest[: axis + 1].max()))
        return result

    def with_layers(self, degree: int, basis: Basis, axis: int, scale: float) -> int | None:
        if basis.degree >= _LAYER_DEGREE:
            return degree
        # A layer crosses every line, so one will do.
        finer = basis.with_degree(_LAYER_DEGREE)
        profile = np.abs(line_series(self._function, self._one_line, axis, finer))[:, 0]
        scale = max(scale, profile.max())
        if profile[basis.size :].max() <= max(self._tol, _LEAST_LAYER) * scale:
            return degree
        return finer.resolving_degree(profile, scale, self._tol)

    @cached_property
    def _one_line(self) -> Grid:
        return layer_line(self._lines)


class _CrossSurvey(_Survey):
    """The survey by cross approximation at a high degree, which finds far narrower features."""

    def first_degree(self, max_degree: int) -> int:
        return min(_FIRST_CROSS_DEGREE, 4 * max_degree // 3 + _TAIL_DEGREES)

    def next_degree(self, degree: int, max_degree: int) -> int:
        return 4 * max_degree // 3 if max_degree > degree else degree

    def profiles(self, space: Space, axes: Sequence[int]) -> list[tuple[Array, float]]:
        interpolator = interpolator_for(space, self._tol)
        if self._face is None:
            tensor = interpolator.coefficients(self._function)
        else:
            tensor = interpolator.face_coefficients(self._function, self._face)
        profiles, scale = tensor.profiles(), tensor.norm()
        return broadcast(space.comm, [(profiles[axis], scale) for axis in axes])
