"""A Laplace-like operator whose pencils have been reduced already."""

from collections.abc import Sequence
from typing import Self

from ..kronecker.operators import KroneckerSum, Pencil
from .pencil import ReducedPencil


class ReducedSum(KroneckerSum):
    """A `KroneckerSum` with the `reductions` of its pencils, which its inverse takes as given."""

    def __init__(
        self,
        reductions: Sequence[ReducedPencil],
        pencils: Sequence[Pencil],
        shift: complex = 0.0,
        scale: complex = 1.0,
    ) -> None:
        self.reductions = reductions
        super().__init__(pencils, shift, scale)

    def with_pencils(self, pencils: Sequence[Pencil], shift: complex, scale: complex = 1.0) -> Self:
        assert pencils is self.pencils, "other pencils have other reductions"
        return type(self)(self.reductions, pencils, shift, scale)
