"""The keywords that the entry points share, checked once where they come in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Shape
from ..basis.pieces.piecewise import narrowest
from ..errors import ProblemError
from ..formats.format import FORMATS, Format, TrainFormat
from ..parallel.collective import collective_errors, require_same
from ..parallel.communicator import as_comm
from .box import MAX_GRID_DIMENSION, Box, as_axis, as_box, axis_name
from .sampling.data import as_real
from .space import REAL, Space

DEFAULT_TOL = 1e-12
AUTO = "auto"

Cuts = tuple[tuple[float, ...], ...]  # for each axis, coordinates in ascending order


class Request:
    """Where and how accurately the user wants an answer. Creating one is collective.

    Attributes
    ----------
    degree : tuple or None
        None if the degree is to be chosen, up to `max_degree`.
    breaks : None, "auto" or tuple
        The last has the cuts of each axis.
    given_max_degree : tuple
        `max_degree` if the user gave one, and else empty.
    dtype : dtype
        The scalar type for which memory is reckoned, once the problem has shown it.
    must_meet_tol : bool
        Whether missing `tol` calls for a warning. With a fixed degree and no `tol`, the user has
        asked for no accuracy in particular.
    """

    def __init__(
        self,
        box: Any,
        degree: Any,
        tol: Any,
        comm: Any,
        max_degree: Any = None,
        format: Any = "full",
        breaks: Any = None,
    ) -> None:
        self.comm = as_comm(comm)
        with collective_errors(self.comm):
            self.box, self.tol = as_box(box), as_tolerance(tol)
            self.degree = None if degree is None else as_degree(degree, len(self.box))
            self.format = as_format(format)
            if len(self.box) > MAX_GRID_DIMENSION and not self.is_train:
                raise ProblemError(
                    f"the box has {len(self.box)} dimensions, and format={format!r} takes 1 to "
                    f"{MAX_GRID_DIMENSION}. In solve, eigs and Field.interpolate, format='tt' "
                    "takes any number"
                )
            default = self.format.default_max_degree(len(self.box))
            limit = default if max_degree is None else max_degree
            self.max_degree = as_degree(limit, len(self.box), "max_degree")
            self.given_max_degree = () if max_degree is None else self.max_degree
            self.breaks = as_breaks(breaks, self.box)
            if self.breaks is not None:
                self.require_full_format("breaks")
        self.dtype: np.dtype[Any] = REAL
        self.is_box_given, self.is_tol_given = box is not None, tol is not None
        self.must_meet_tol = self.is_tol_given or degree is None
        require_same(
            self.comm,
            box=self.box,
            degree=self.degree,
            tol=self.tol,
            max_degree=self.max_degree,
            format=self.format.name,
            breaks=self.breaks,
        )

    @property
    def is_train(self) -> bool:
        return isinstance(self.format, TrainFormat)

    @property
    def finds_cuts(self) -> bool:
        """Whether cuts at the data's singularities are wanted beyond those that were given."""
        return self.breaks == AUTO or (self.breaks is not None and self.degree is None)

    @property
    def given_cuts(self) -> Cuts:
        return self.breaks if isinstance(self.breaks, tuple) else ((),) * len(self.box)

    def hold_default_to(self, degree: Sequence[int]) -> None:
        """Lower `max_degree`, unless the user has given it."""
        self.max_degree = self.given_max_degree or (*map(min, self.max_degree, degree),)

    def require_full_format(self, feature: str) -> None:
        if self.format.is_low_rank:
            limit = f", which has up to {MAX_GRID_DIMENSION} dimensions"
            raise ProblemError(
                f"format={self.format.name!r} cannot take {feature}: use the full format"
                + limit * (len(self.box) > MAX_GRID_DIMENSION)
            )

    def refuse_train(self, caller: str) -> None:
        if self.is_train:
            raise ProblemError(
                f"{caller} cannot take format='tt', which is for solve, eigs and Field.interpolate"
            )

    def space(self, degree: Shape) -> Space:
        """The space of one degree on this box."""
        space = Space.of_polynomials(self.box, degree, self.comm, self.format)
        return space if self.dtype == REAL else replace(space, dtype=self.dtype)


def as_degree(degree: Any, dim: int, name: str = "degree") -> Shape:
    """One degree for each axis, from the user's int or sequence."""
    is_listed = isinstance(degree, Sequence | np.ndarray) and np.ndim(degree) > 0
    degrees = list(degree) if is_listed else [degree] * dim
    if len(degrees) != dim:
        raise ProblemError(f"{name} has {len(degrees)} entries, but the box has {dim} axes")
    for n in degrees:
        if isinstance(n, bool) or not isinstance(n, Integral):
            raise ProblemError(f"{name} must be an integer or one for each axis, not {degree!r}")
        if n < 0:
            raise ProblemError(f"{name} must not be negative, but is {degree!r}")
    return tuple(map(int, degrees))


def as_breaks(breaks: Any, box: Box) -> Cuts | str | None:
    """None, "auto", or the cuts of each axis from the user's dict or from `Field.breaks`."""
    if breaks is None or (isinstance(breaks, str) and breaks == AUTO):
        return breaks
    is_listed = isinstance(breaks, tuple) and all(isinstance(cuts, tuple) for cuts in breaks)
    table = dict(enumerate(breaks)) if is_listed and len(breaks) == len(box) else breaks
    if not isinstance(table, Mapping):
        raise ProblemError(
            f"breaks must be 'auto' or a dict such as {{'x': [0.5]}}, not {breaks!r}"
        )
    found: list[set[float]] = [set() for _ in box]
    for key, given in table.items():
        axis = as_axis(key, len(box))
        label, side = f"a break in {axis_name(axis)}", box[axis]
        for x in (as_real(x, label) for x in (given if np.iterable(given) else [given])):
            if not side.low - narrowest(side) <= x <= side.high + narrowest(side):
                raise ProblemError(f"{label} is at {x}, outside the box, where it is in {side}")
            # One on a face cuts nothing, and two that differ by rounding are one.
            if min(abs(x - other) for other in (*side, *found[axis])) >= narrowest(side):
                found[axis].add(x)
    return tuple(tuple(sorted(cuts)) for cuts in found)


def as_format(name: Any) -> Format:
    if not isinstance(name, str) or name not in FORMATS:
        raise ProblemError(f"format must be {' or '.join(map(repr, FORMATS))}, not {name!r}")
    return FORMATS[name]


def as_tolerance(tol: Any) -> float:
    if tol is None:
        return DEFAULT_TOL
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ProblemError(f"tol must be a number between 0 and 1, not {tol!r}")
    return float(tol)
