"""Banded solves with A + level · M along the lines of one axis, with a level for each line."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._types import Array
from .fit import NEGLIGIBLE, Pencil
from .pencils import Mode, as_bands, largest, narrow_ordering


class LineSolver:
    """The factors of all the lines' matrices, as one banded matrix that is solved in one call.

    Parameters
    ----------
    levels : array
        One for each line.
    mode : Mode or None
        The pencil's lowest mode, if it is Hermitian. Lines that make it a null mode leave it out.
    null_size : float
        The largest eigenvalue that counts as zero.
    """

    def __init__(self, pencil: Pencil, levels: Array, mode: Mode | None, null_size: float) -> None:
        self._ordering, width = narrow_ordering(pencil)
        self._width = width = max(width, 1)
        a, m = (as_bands(matrix, self._ordering, width) for matrix in pencil)
        self._size, self._dtype = a.shape[1], np.result_type(a, m, levels)
        self.null_lines = np.zeros(0, int)
        springs, is_definite = np.zeros(len(levels)), False
        if mode is not None:
            self.null_lines = np.flatnonzero(np.abs(levels + mode.value) <= null_size)
            is_definite = np.isrealobj(levels) and bool(np.all(levels + mode.value >= -null_size))
            # A spring at one point makes a singular line regular, and keeps its solutions.
            springs[self.null_lines] = largest(pencil[0]) or 1.0
            self._null_vector, self._null_load = mode.vector, pencil[1] @ mode.vector
        ordered = np.ones(1) if mode is None else np.abs(mode.vector[self._order])
        spring_place = int(ordered.argmax())

        def band(row: int) -> Array:
            entries = np.multiply.outer(levels, m[row]).astype(self._dtype, copy=False)
            entries += a[row]
            if row == width:
                entries[:, spring_place] += springs
            return entries.ravel()

        self._kind = "none"  # or the prefix of LAPACK's routines
        if len(levels):
            self._kind, self._factors = self._factored(band, is_definite)

    def _factored(self, band: Callable[[int], Array], is_definite: bool) -> tuple[str, list[Array]]:
        """Return the first kind of factors that exists, from the cheapest."""
        width = self._width
        if is_definite and width == 1 and self._dtype.kind == "f" and self._size > 1:
            *factors, failure = self._routine("pttrf")(band(1), band(2)[:-1], True, True)
            if not failure:
                return "pt", factors
        elif is_definite:
            bands = np.array([band(row) for row in range(width, 2 * width + 1)], order="F")
            *factors, failure = self._routine("pbtrf")(bands, lower=True, overwrite_ab=True)
            if not failure:
                return "pb", factors
        first = band(0)
        bands = np.zeros((3 * width + 1, len(first)), self._dtype, order="F")
        for row in range(2 * width + 1):
            bands[width + row] = band(row) if row else first
        *factors, _ = self._routine("gbtrf")(bands, width, width, overwrite_ab=True)
        pivots = factors[0][2 * width]
        pivots[pivots == 0] = NEGLIGIBLE * np.abs(pivots).max() or 1.0
        return "gb", factors

    @property
    def _order(self) -> Array | slice:
        return slice(None) if self._ordering is None else self._ordering

    def _routine(self, name: str) -> Any:
        return get_lapack_funcs(name, dtype=self._dtype)

    def solve(self, lines: Array, adjoint: bool) -> Array:
        """Return the solutions for right-hand sides [line, plane], which may be overwritten."""
        if self._kind == "none":
            return lines
        if np.iscomplexobj(lines) and self._dtype.kind == "f":
            real, imaginary = (
                self.solve(part.copy(), adjoint) for part in (lines.real, lines.imag)
            )
            return real + 1j * imaginary
        null = self.null_lines
        if len(null):
            lines[null] -= np.outer(lines[null] @ self._null_vector.conj(), self._null_load)
        rhs = (lines if self._ordering is None else lines.take(self._ordering, axis=1)).ravel()
        solve, width = self._routine(self._kind + "trs"), self._width
        if self._kind == "pt":
            solution, _ = solve(*self._factors, rhs, overwrite_b=True)
        elif self._kind == "pb":
            solution, _ = solve(*self._factors, rhs, lower=True, overwrite_b=True)
        else:
            bands, pivots = self._factors
            solution, _ = solve(bands, width, width, rhs, pivots, 2 * adjoint, overwrite_b=True)
        lines = solution.reshape(lines.shape)
        if self._ordering is not None:
            lines = lines.take(np.argsort(self._ordering), axis=1)
        if len(null):
            lines[null] -= np.outer(lines[null] @ self._null_load.conj(), self._null_vector)
        return lines
