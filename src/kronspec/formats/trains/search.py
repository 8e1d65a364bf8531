"""The search for a train's largest entries, among a few of its fibres.

It keeps a few pivots on each side of each axis. Elimination with complete pivoting renews them, so
the first leads to the largest entry that is in sight, and the others to entries unlike it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from .matrices import half_image, reversed_matrices
from .rounding import Cores, extended_indices, reversed_cores

_PIVOTS, _SWEEPS = 8, 4  # empirical. The count of sweeps is even, so that the last goes forward.


class Survey(NamedTuple):
    """For each axis, fibres as the columns of a matrix; and the largest entry's multi-index."""

    fibres: list[Array]
    peak: Array

    @property
    def largest(self) -> float:
        return max(float(np.abs(some).max()) for some in self.fibres)


class Image(NamedTuple):
    """A train times a train of matrices, or times the identity for None. It is never formed."""

    cores: Cores
    matrices: list[Array] | None = None

    def reversed(self) -> "Image":
        return Image(reversed_cores(self.cores), self.matrices and reversed_matrices(self.matrices))

    def extended(self, rows: Array, k: int) -> Array:
        """Rows of the product of its cores before axis k, each followed by every index of that."""
        core = self.cores[k]
        if self.matrices is None:
            return np.tensordot(rows, core, 1).reshape(-1, core.shape[2])
        half = half_image(rows.reshape(len(rows), -1, len(core)), self.matrices[k], core)
        return half.reshape(len(rows) * half.shape[1], -1)


def survey(terms: Sequence[Image]) -> Survey:
    """The fibres of a sum through the pivots that a few sweeps settle on."""
    if not terms[1:] and all(len(c) == 1 for c in [*terms[0].cores, *(terms[0].matrices or ())]):
        return _survey_of_product(terms[0])
    generator, dim = np.random.default_rng(0), len(terms[0].cores)
    products: list[list[Array]] = []
    for _ in range(_SWEEPS):
        terms, ahead = [term.reversed() for term in terms], products[::-1]
        products, indices, fibres = [[np.ones((1, 1))] * len(terms)], np.zeros((1, 0), int), []
        for k in range(dim):
            parts = [term.extended(rows, k) for term, rows in zip(terms, products[-1])]
            rows = np.hstack(parts)
            if k == dim - 1:
                entries = rows.sum(axis=1, keepdims=True)
            elif ahead:
                entries = rows @ np.hstack(ahead[k + 1]).T
            else:
                entries = rows @ generator.standard_normal((rows.shape[1], _PIVOTS))
            lines = entries.reshape(len(indices), -1, entries.shape[1])
            fibres.append(lines.transpose(1, 0, 2).reshape(lines.shape[1], -1))
            # The last pivot is the centre, where a broad peak is likeliest.
            chosen = np.append(_pivot_rows(entries), len(rows) - (lines.shape[1] + 1) // 2)
            products.append([part[chosen] for part in parts])
            indices = extended_indices(indices, chosen, lines.shape[1])
    return Survey(fibres, indices[0])


def _survey_of_product(term: Image) -> Survey:
    """That of a tensor of rank one, which needs no search."""
    factors = [term.extended(np.ones((1, 1)), k) for k in range(len(term.cores))]
    peak = np.array([np.abs(factor).argmax() for factor in factors])
    largest = math.prod(factor.item(i) for factor, i in zip(factors, peak))
    return Survey([f / (f.item(i) or 1.0) * largest for f, i in zip(factors, peak)], peak)


def _pivot_rows(matrix: Array) -> Array:
    """The first rows that complete pivoting takes. If the rank runs out, others fill in."""
    remainder, rows = matrix.copy(), list[int]()
    noise = EPS * np.abs(matrix).max()
    for _ in range(min(_PIVOTS, *matrix.shape)):
        row, column = divmod(int(np.abs(remainder).argmax()), matrix.shape[1])
        if rows and abs(remainder[row, column]) <= noise:
            break
        rows.append(row)
        remainder -= remainder[:, [column]] * (remainder[row] / (remainder[row, column] or 1.0))
    extremes = [matrix.real.argmin(axis=0)[0], matrix.real.argmax(axis=0)[0]]
    spread = np.linspace(0, len(matrix) - 1, _PIVOTS + 2).astype(int)[1:-1]
    return np.array(list(dict.fromkeys([*rows, *extremes, *spread]))[: _PIVOTS + 2])
