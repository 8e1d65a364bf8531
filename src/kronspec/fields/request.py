"""The keywords that the entry points share, checked once where they come in."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Shape
from ..errors import ProblemError
from ..formats.format import FORMATS, Format
from ..parallel.collective import collective_errors, require_same
from ..parallel.communicator import as_comm
from .box import as_box
from .space import Space

DEFAULT_TOL = 1e-12


class Request:
    """Where and how accurately the user wants an answer. Creating one is collective.

    Attributes
    ----------
    degree : tuple or None
        None if the degree is to be chosen, up to `max_degree`.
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
    ) -> None:
        self.comm = as_comm(comm)
        with collective_errors(self.comm):
            self.box, self.tol = as_box(box), as_tolerance(tol)
            self.degree = None if degree is None else as_degree(degree, len(self.box))
            self.format = as_format(format)
            if max_degree is None:
                max_degree = self.format.default_max_degree
            self.max_degree = as_degree(max_degree, len(self.box), "max_degree")
        self.is_box_given, self.is_tol_given = box is not None, tol is not None
        self.must_meet_tol = self.is_tol_given or degree is None
        require_same(
            self.comm,
            box=self.box,
            degree=self.degree,
            tol=self.tol,
            max_degree=self.max_degree,
            format=self.format.name,
        )

    def space(self, degree: Shape) -> Space:
        """The space of one degree on this box."""
        return Space.of_polynomials(self.box, degree, self.comm, self.format)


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
