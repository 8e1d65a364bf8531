"""The pieces into which the recursive solver cuts the reduced form of an axis."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._types import Array
from ..formats.eigenvalues import eig

# A small block is diagonalized if no eigenvalue has a higher condition number, so that a leaf loses
# less than a digit for each. Those of diffusion pass, and few of strong convection do.
_LEAF_CONDITION = 8
_MOST_PAIR_WEIGHT = 30  # or its inverse: one plane of a pair loses as much against the other


class LeafForm(NamedTuple):
    """A block as vectors @ form @ inverse, with a triangular form. None is the identity."""

    form: Array
    vectors: Array | None
    inverse: Array | None
    is_diagonal: bool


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
    def pair_weights(self) -> dict[int, complex]:
        """By the first index of each complex pair, the w for which (1, w) is a left eigenvector.

        It is empty if any is too far from 1 in size.
        """
        weights = {}
        for k in map(int, np.flatnonzero(np.diag(self.form, -1))):
            (a, b), (c, d) = self.form[k : k + 2, k : k + 2]
            weights[k] = complex((d - a + np.sqrt(complex((d - a) ** 2 + 4 * b * c))) / (2 * c))
        losses = (
            max(abs(w), 1) / min(abs(w.imag), 1) if w.imag else np.inf for w in weights.values()
        )
        return weights if max(losses, default=0) <= _MOST_PAIR_WEIGHT else {}

    @cached_property
    def triangular(self) -> LeafForm:
        """The block with its complex pairs rotated away."""
        if not self.has_complex_pairs:
            return LeafForm(np.asfortranarray(self.form), None, None, self.is_diagonal)
        form, rotation = scipy.linalg.rsf2csf(self.form, np.eye(self.size))
        return LeafForm(np.asfortranarray(form), rotation, rotation.conj().T, self.is_diagonal)

    @cached_property
    def simplest(self) -> LeafForm:
        """The block in its eigenvectors if those are well conditioned, and else `triangular`."""
        form, rotation, _, is_diagonal = self.triangular
        if is_diagonal:
            return self.triangular
        values, vectors = eig(form)
        if not np.linalg.cond(vectors) <= self.size * _LEAF_CONDITION:
            return self.triangular
        vectors = np.ascontiguousarray(vectors) if rotation is None else rotation @ vectors
        inverse = np.linalg.inv(vectors)
        if np.linalg.norm(inverse, axis=1).max() > _LEAF_CONDITION:
            return self.triangular
        return LeafForm(np.diag(values), vectors, inverse, True)
