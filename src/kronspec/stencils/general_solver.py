"""The solver of a model that is far from Hermitian, as with convection along several axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array
from ..kronecker.operators import KroneckerSum
from ..laplace.inverse import ApproximateInverse
from ..laplace.settings import Settings
from .boxes import Boxes
from .model import StencilModel


class GeneralSolver:
    """The Laplace-like solver behind the interface of `FastSolver`. All of it is collective."""

    def __init__(
        self, model: StencilModel, boxes: Boxes, settings: Settings, previous: Any
    ) -> None:
        operator = KroneckerSum(model.kept_pencils, model.shift)
        earlier = previous._inverse if isinstance(previous, GeneralSolver) else None
        self._inverse: ApproximateInverse = ApproximateInverse(
            operator, boxes.comm, *settings, earlier
        )
        self._given, self._slabs = boxes, Boxes.slabs(boxes.shape, boxes.comm)
        self.dtype = np.dtype(operator.dtype)

    def empty(self, dtype: Any) -> Array:
        """Return this process's array for a right-hand side."""
        return np.empty(self._given.local_shape, np.result_type(dtype, self.dtype))

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Return the solution for an array from `empty`, which is overwritten."""
        slab = self._given.moved(rhs, self._slabs)
        return self._slabs.moved(self._inverse.apply(slab, slab, transposed), self._given)

    def describe(self, names: Sequence[str]) -> list[str]:
        """Return the lines of a view, for axes with these names."""
        lines = self._inverse.describe()[1:]  # the first would call the model's solver exact
        for k, name in enumerate(names):
            lines[k] = lines[k].replace(f"axis {k}", name, 1)
        return lines
