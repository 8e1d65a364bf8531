"""Where the rows of an assembled Mat lie on a grid.

Axes run from the slowest to x, which is the reverse of a DMDA's order. Several unknowns for each
point make one more axis after x, that of the *components*.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array, Comm, Shape
from ...stencils.boxes import Boxes


@dataclass(frozen=True)
class GridLayout:
    """A numbering of a grid's points: box after box, and in C order within each box.

    The boxes are in C order too. `widths` has, for each axis, the widths that it is cut into.
    """

    widths: tuple[Shape, ...]
    has_components: bool = False

    @classmethod
    def natural(cls, shape: Sequence[int], has_components: bool = False) -> "GridLayout":
        """Return the layout with the whole grid in C order."""
        return cls(tuple((int(n),) for n in shape), has_components)

    @classmethod
    def of_dmda(cls, dm: Any) -> "GridLayout":
        """Return the layout of a DMDA's global Vecs, which has one box for each process."""
        # The corners of a fieldsplit's sub-DM can be invalid, but its ownership ranges never are.
        widths = tuple(tuple(map(int, along_axis)) for along_axis in dm.getOwnershipRanges()[::-1])
        return cls((*widths, (dm.getDof(),)), True) if dm.getDof() > 1 else cls(widths)

    @property
    def shape(self) -> Shape:
        """The grid's size along each axis."""
        return tuple(map(sum, self.widths))

    @property
    def box_count(self) -> int:
        """The number of boxes."""
        return math.prod(map(len, self.widths))

    @property
    def spatial_axes(self) -> range:
        """The axes but that of the components."""
        return range(len(self.widths) - self.has_components)

    @property
    def axis_names(self) -> list[str]:
        """Each axis's name for the user."""
        count = len(self.spatial_axes)
        names = list("xyz"[:count]) if count <= len("xyz") else [f"x{k}" for k in range(count)]
        return [*names[::-1], *["components"] * self.has_components]

    def __str__(self) -> str:
        grid = " x ".join(str(self.shape[k]) for k in reversed(self.spatial_axes))
        return f"{grid} grid" + f" with {self.shape[-1]} unknowns per point" * self.has_components

    def of_one_component(self) -> "GridLayout":
        """Return the layout of the rows of one of the components."""
        return GridLayout(self.widths[:-1])

    def boxes(self, comm: Comm) -> Boxes:
        """Return a box for each process, whose points are consecutive rows."""
        if self.box_count == 1:
            return Boxes.slabs(self.shape, comm)
        return Boxes(self.shape, tuple(self._blocks()), comm)

    def coordinates(self, rows: Array) -> Array:
        """Return the grid coordinates of global row numbers: [axis, row]."""
        corners, extents, first_rows = self._tables()
        boxes = np.searchsorted(first_rows[1:], rows, "right")
        coordinates, rest = corners[:, boxes], rows - first_rows[boxes]
        for axis in reversed(range(len(corners))):
            rest, within_box = np.divmod(rest, extents[axis, boxes])
            coordinates[axis] += within_box
        return coordinates

    def rows(self, points: Array) -> Array:
        """Return the global row numbers of grid coordinates [axis, point]."""
        corners, extents, first_rows = self._tables()
        places = [np.searchsorted(np.cumsum(w), p, "right") for w, p in zip(self.widths, points)]
        boxes = np.ravel_multi_index(places, tuple(map(len, self.widths)))
        rows = np.zeros(points.shape[1], int)
        for axis, along_axis in enumerate(points):
            rows = rows * extents[axis, boxes] + along_axis - corners[axis, boxes]
        return first_rows[boxes] + rows

    def _blocks(self) -> list[tuple[range, ...]]:
        edges = (itertools.accumulate(widths, initial=0) for widths in self.widths)
        spans = ([range(*ends) for ends in itertools.pairwise(along_axis)] for along_axis in edges)
        return list(itertools.product(*spans))

    def _tables(self) -> tuple[Array, Array, Array]:
        """Return the boxes' corners and extents, as [axis, box], and their first rows."""
        spans = np.array([[(span.start, len(span)) for span in block] for block in self._blocks()])
        corners, extents = spans.T
        return corners, extents, np.cumsum([0, *extents.prod(axis=0)])
