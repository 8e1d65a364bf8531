"""The Space: all that must be known to read a coefficient tensor as a function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, Comm, Shape
from ..basis.interface import Basis
from ..basis.pieces.piecewise import PiecewiseBasis
from ..basis.polynomial import ChebyshevBasis
from ..formats.format import FULL, Format, format_of
from ..formats.tensor import Tensor
from ..parallel.slabs import Slabs
from .box import Box
from .grid import Grid

REAL = np.dtype(float)


@dataclass(frozen=True, eq=False)
class Space:
    """A basis for each axis, a scalar type, a format, and a layout over the processes of `comm`.

    It holds no arrays, so it costs nothing to make one at any degree.
    """

    bases: tuple[Basis, ...]
    comm: Comm
    format: Format = FULL
    dtype: np.dtype[Any] = REAL

    @classmethod
    def of_polynomials(cls, box: Box, degree: Shape, comm: Comm, format: Format = FULL) -> "Space":
        """The space with one polynomial along each axis."""
        return cls(tuple(map(ChebyshevBasis, box, degree)), comm, format)

    @property
    def dim(self) -> int:
        return len(self.bases)

    @property
    def box(self) -> Box:
        return tuple(basis.interval for basis in self.bases)

    @property
    def degree(self) -> Shape:
        return tuple(basis.degree for basis in self.bases)

    @property
    def shape(self) -> Shape:
        """That of a coefficient tensor."""
        return tuple(basis.size for basis in self.bases)

    @property
    def entries(self) -> int:
        """The number of coefficients."""
        return math.prod(self.shape)

    @property
    def breaks(self) -> tuple[tuple[float, ...], ...]:
        return tuple(basis.cuts for basis in self.bases)

    @property
    def resolution(self) -> Shape:
        return tuple(basis.resolution for basis in self.bases)

    @property
    def layout(self) -> Slabs:
        """How the processes share a full coefficient tensor."""
        return Slabs.even(self.shape, self.comm)

    def grid(self) -> Grid:
        """A new grid of the bases' points."""
        grid = Grid(self.box, [basis.points for basis in self.bases], self.comm)
        grid.bases = self.bases
        return grid

    def with_resolution(self, resolution: Sequence[int]) -> "Space":
        bases = (basis.with_resolution(n) for basis, n in zip(self.bases, resolution))
        return replace(self, bases=tuple(bases))

    def joined(self, other: "Space") -> "Space":
        """The smallest space that holds the functions of both, on one box."""
        bases = (
            PiecewiseBasis.of(mine).joined(its)
            if isinstance(mine, PiecewiseBasis) or isinstance(its, PiecewiseBasis)
            else mine.with_resolution(its.degree)
            for mine, its in zip(self.bases, other.bases)
        )
        return replace(self, bases=tuple(bases))

    def holds(self, other: "Space") -> bool:
        """Whether this space has all the functions of another."""
        return self.joined(other).shape == self.shape

    def simplified(self) -> "Space":
        """The same functions and coefficients, with a plain basis on each axis without cuts."""
        bases = (b if b.cuts else ChebyshevBasis(b.interval, b.degree) for b in self.bases)
        return replace(self, bases=tuple(bases))

    def with_degree(self, degree: Sequence[int]) -> "Space":
        bases = (basis.with_degree(n) for basis, n in zip(self.bases, degree))
        return replace(self, bases=tuple(bases))

    def with_piece_degrees(self, degrees: Sequence[Any]) -> "Space":
        """The space with the same cuts, and along each axis these degrees on its pieces."""
        bases = (
            b.with_degrees(own) if isinstance(b, PiecewiseBasis) else b.with_degree(int(own[0]))
            for b, own in zip(self.bases, degrees)
        )
        return replace(self, bases=tuple(bases))

    def with_format(self, format: Format) -> "Space":
        return replace(self, format=format)

    def holding(self, tensor: Tensor) -> "Space":
        """The space of these bases with the format and the scalar type of a tensor."""
        assert tensor.shape == self.shape
        return Space(self.bases, tensor.comm, format_of(tensor), tensor.dtype)

    def transferred(self, tensor: Tensor, source: "Space") -> Tensor:
        """The coefficients in these bases of a function from another space on the same box."""
        maps = [mine.transfer_from(its) for mine, its in zip(self.bases, source.bases)]
        return tensor if all(m is None for m in maps) else tensor.mode_products(maps)


def by_piece(basis: Basis, entries: Array) -> list[Array]:
    """An array with an entry for each function of a basis, split into those of each piece."""
    return np.split(entries, np.cumsum(np.add(basis.degrees, 1))[:-1])
