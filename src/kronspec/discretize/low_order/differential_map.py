"""A discrete operator that remembers its equation, so that a PC can discretize that anew."""

from collections.abc import Sequence

from ...kronecker.operators import KroneckerSum, LinearCombination, Pinned, TensorMap
from .differences import Differences


class DifferentialMap(LinearCombination):
    """The map scale · (A + shift · M) of a discrete problem.

    Attributes
    ----------
    differences : Differences
        A and M in low-order form.
    shift, scale : float
        As in the formula. The parts include them.
    """

    def __init__(
        self,
        parts: Sequence[tuple[complex, TensorMap]],
        preconditioning_operator: KroneckerSum | None,
        notes: Sequence[str],
        differences: Differences,
        shift: complex = 0.0,
        scale: complex = 1.0,
    ) -> None:
        super().__init__(parts, preconditioning_operator, notes)
        self.differences, self.shift, self.scale = differences, shift, scale

    def scaled(self, factor: complex) -> "DifferentialMap":
        plain = super().scaled(factor)
        return DifferentialMap(
            plain.parts,
            plain.preconditioning_operator,
            self.notes,
            self.differences,
            self.shift,
            factor * self.scale,
        )


def differential_map_in(operator: TensorMap | None) -> DifferentialMap | None:
    """The operator, or the one that it pins, if that remembers its equation."""
    free = operator.free if isinstance(operator, Pinned) else operator
    return free if isinstance(free, DifferentialMap) else None
