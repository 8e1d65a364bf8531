"""The pieces into which the recursive solver cuts the reduced form of an axis."""

from functools import cached_property

import numpy as np
import scipy.linalg

from .._types import Array


class FormBlock:
    """A square block on the diagonal of a quasi-triangular form.

    As for `ReducedPencil`, `is_diagonal` allows a 2×2 block for each complex pair, while
    `is_plain_diagonal` does not. The halves are cached, so the recursion cuts each form only once.
    """

    def __init__(self, form: Array, is_diagonal: bool) -> None:
        self.form = form
        self.size = len(form)
        self.has_complex_pairs = bool(np.diag(form, -1).any())
        self.is_diagonal = is_diagonal or self.size == 1
        self.is_plain_diagonal = self.is_diagonal and not self.has_complex_pairs

    def cut_near(self, index: int) -> int:
        """Return the first place from `index` on where a cut does not part a complex pair."""
        parts_a_pair = 0 < index < self.size and self.form[index, index - 1] != 0
        return index + 1 if parts_a_pair else index

    def part(self, start: int, stop: int) -> "FormBlock":
        return FormBlock(self.form[start:stop, start:stop], self.is_diagonal)

    @cached_property
    def halves(self) -> tuple["FormBlock", "FormBlock", Array | None]:
        """(T₁₁, T₂₂, T₁₂) for the form [[T₁₁, T₁₂], [0, T₂₂]], with None for a zero T₁₂."""
        middle = self.cut_near((self.size + 1) // 2)
        if middle >= self.size:
            middle = self.size - 2  # before the final pair, instead of after it
        leading, trailing = self.part(0, middle), self.part(middle, self.size)
        coupling = np.ascontiguousarray(self.form[:middle, middle:])
        return leading, trailing, coupling if coupling.any() else None

    @cached_property
    def triangular(self) -> tuple[Array, Array | None]:
        """(T, Q) with form = Q T Qᴴ and T triangular. Q is None if there is no complex pair."""
        if not self.has_complex_pairs:
            return np.asfortranarray(self.form), None
        form, rotation = scipy.linalg.rsf2csf(self.form, np.eye(self.size))
        return np.asfortranarray(form), rotation
