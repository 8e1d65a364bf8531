"""Functions of fields, point by point, such as quotients and exponentials."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..basis.decay import EPS, resolving_degree
from ..basis.interface import Basis
from ..errors import BREAKS_ADVICE, warn_inaccurate
from ..formats.tensor import Tensor
from ..formats.trains.train import TensorTrain
from ..parallel.messages import broadcast
from .approximation import degree_to_confirm, require_memory
from .box import Box
from .extrema import Place
from .grid import Grid
from .sampling.data import TensorData
from .sampling.interpolators import interpolator_for
from .sampling.sampler import Sampler
from .space import Space, by_piece

_ROOM = 3  # times the operands' degree, so that a product can always show that it is resolved
_GROWTH = 1.5  # of a degree that does not resolve its piece
_HIGHEST_ON_A_PIECE = 1024  # since Gauss's points have no fast transform
# The first look has at least this degree, shared among the pieces of an axis. At a lower one, a
# symmetry or a small variation could pass for decay.
_FIRST_DEGREE = 20
# A result has missed a feature if it is off by so many times the tolerance at a known value. The
# errors of many coefficients may add up there.
_MISS = 1e5


class PointwiseData(TensorData):
    """A NumPy function of numbers and of fields on one box, as data."""

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any], space: Space) -> None:
        self._function, self._operands, self._space = function, operands, space

    @property
    def box(self) -> Box:
        return self._space.box

    @property
    def _knots(self) -> Sequence[Sequence[float]]:
        return self._space.breaks

    def __call__(self, *coordinates: Any) -> Any:
        return self._of([a(*coordinates) if callable(a) else a for a in self._operands])

    def _slab_on(self, grid: Grid) -> Array | None:
        slabs = [a._slab_on(grid) if callable(a) else a for a in self._operands]
        return None if any(slab is None for slab in slabs) else self._of(slabs)

    def _low_rank_on(self, grid: Grid) -> None:
        return None

    def _trains(self) -> list[TensorTrain]:
        found = (a._train_on(self.box) for a in self._operands if isinstance(a, TensorData))
        return [train for train in found if train is not None]

    def _of(self, values: Sequence[Any]) -> Any:
        with np.errstate(all="ignore"):  # the sampler names the point where one is not finite
            return self._function(*values)


class KnownValue(NamedTuple):
    """A value that an interpolant must take, but for the `slack` that rounding explains."""

    place: Place
    value: complex
    slack: float


def resolved(
    data: PointwiseData, label: str, noise: float = 0.0, known: Sequence[KnownValue] = ()
) -> tuple[Space, Tensor]:
    """The interpolant to rounding error, or to a relative `noise` in the values. Collective.

    It keeps the data's cuts, and raises the degree of each piece until the coefficients have
    decayed and the `known` values are met, which shows a peak between the points. It warns if no
    degree does that.
    """
    start, tol = data._space, max(noise, EPS)
    sampler, default = Sampler(data, start.dim, label), start.format.default_max_degree(start.dim)
    space = start.with_piece_degrees([*map(_first_degrees, start.bases)])
    while True:
        require_memory(space)
        tensor = interpolator_for(space, tol).coefficients(sampler)
        scale = tensor.norm()
        found = [
            [resolving_degree(part, scale, tol) for part in by_piece(basis, profile)]
            for basis, profile in zip(space.bases, tensor.profiles())
        ]
        misses = (abs(at.value(space, tensor) - value) - slack for at, value, slack in known)
        misfit = max([0.0, *misses])
        if misfit > _MISS * tol * scale and not any(None in axis for axis in found):
            found = [
                [None if own.degree else n for n in axis] for axis, own in zip(found, start.bases)
            ]
        found = broadcast(space.comm, found)
        raised = [_raised(*axis, default) for axis in zip(space.bases, found, start.bases)]
        # The ranks of a function that is not smooth grow with its degree.
        is_last = _GROWTH * max(tensor.ranks or [0]) > space.format.max_rank
        if is_last or raised == [basis.degrees for basis in space.bases]:
            break
        space = space.with_piece_degrees(raised)
    if any(None in axis for axis in found):
        tails = zip(space.bases, tensor.profiles())
        error = max(misfit, sum(basis.slow_tail(profile) for basis, profile in tails))
        warn_inaccurate(
            f"{label} has an error of about {error:.1e} at degree {space.degree}: it is not "
            "smooth, or has too narrow a feature. Give it as a callable to Field.interpolate, "
            f"where {BREAKS_ADVICE}"
        )
    chopped = space.with_piece_degrees(
        [
            [n if enough is None else enough for enough, n in zip(axis, basis.degrees)]
            for axis, basis in zip(found, space.bases)
        ]
    )
    return chopped, chopped.transferred(tensor, space)


def _first_degrees(basis: Basis) -> list[int]:
    least = _FIRST_DEGREE // len(basis.degrees)
    return [max(degree_to_confirm(n), least if n else 0) for n in basis.degrees]


def _raised(
    basis: Basis, found: Sequence[int | None], start: Basis, default: int
) -> tuple[int, ...]:
    """Higher degrees for the pieces that are not resolved, as far as the axis has room."""
    degrees = np.array(basis.degrees)
    wanted = np.where([n is None for n in found], np.ceil(_GROWTH * degrees), degrees)
    if basis.cuts:
        wanted = np.minimum(wanted, max(_HIGHEST_ON_A_PIECE, _ROOM * start.degree))
    most = max(default + 1, _ROOM * start.size, _FIRST_DEGREE * len(degrees))
    added = wanted - degrees
    added = added * min(added.sum(), max(most - basis.size, 0)) // max(added.sum(), 1)
    return tuple((degrees + added).astype(int).tolist())
