"""Functions that can be sampled on any grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from ..._types import Array
from ...formats.cp import CP
from ...formats.tucker import Tucker
from ...parallel.slabs import cache_chunks
from ..grid import Grid


class GridFunction(ABC):
    """A function on a box, known by its values on grids. Its methods are collective.

    `label` names it in messages.
    """

    label = "the data"

    @abstractmethod
    def __call__(self, grid: Grid) -> Array:
        """This process's slab of values."""

    @property
    def constant(self) -> Any:
        """The function's value, if it was given as a number, and else None."""
        return None

    def separated(self, grid: Grid) -> CP | Tucker | None:
        """The values in low-rank form, if the function was given in one."""
        return None

    def pieces(self, grid: Grid) -> Iterator[tuple[slice, Array]]:
        """The slab a few planes at a time: their local indices, and values that broadcast."""
        slab = self(grid)
        for part in cache_chunks(len(slab), math.prod(grid.shape[1:])):
            yield part, slab[part]

    def shared_slab(self, grid: Grid) -> Array:
        """The slab of values, which the grid keeps for the next who asks. Do not change it."""
        if self not in grid.samples:
            grid.samples[self] = self(grid)
        return grid.samples[self]

    def all_values(self, grid: Grid) -> Array:
        """The values on a small grid, on every process, in a shape that broadcasts."""
        return grid.gathered(self(grid))


class ComputedFunction(GridFunction):
    """The `GridFunction` of a Python function from a grid to its slab."""

    def __init__(self, compute: Callable[[Grid], Array]) -> None:
        self._compute = compute

    def __call__(self, grid: Grid) -> Array:
        return self._compute(grid)
