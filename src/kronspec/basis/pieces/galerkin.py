"""The equations of an axis with pieces, in weak form."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from ..interface import BoundaryRow, ConstrainedBasis, FluxEnd, GridMaps
from . import hierarchy
from .piecewise import PiecewiseBasis

HIGHEST_ORDER = 2


class GalerkinBasis(ConstrainedBasis):
    """Galerkin's method on an axis of order 0, 1 or 2, with Gauss's quadrature on each piece.

    At order 2 the trial and the test functions are continuous, and ∂(c ∂u) is integrated by parts.
    The flux is then continuous in the weak sense, and a condition on it is a term of the equation.
    At order 1 the test functions are broken and of one degree less, and at order 0 both are broken.
    """

    basis: PiecewiseBasis

    def __init__(self, basis: PiecewiseBasis, rows: Sequence[BoundaryRow]) -> None:
        self.basis, self._conditions, order = basis, rows, len(rows)
        self.imposed = [i for i, row in enumerate(rows) if row.weights and row.order == 0]
        on_ends = np.array([[rows[i].low, rows[i].high] for i in self.imposed]).reshape(-1, 2)
        weights = np.array([rows[i].weights[0][1] for i in self.imposed])
        self.row_scales, on_ends = np.abs(weights), (weights / abs(weights))[:, None] * on_ends
        if len(on_ends) and np.linalg.matrix_rank(on_ends) < len(on_ends):
            raise np.linalg.LinAlgError("the boundary rows are dependent")
        self._end_rows = np.array([basis.limit_row(0, -1), basis.limit_row(-1, 1)])
        self.rows = on_ends @ self._end_rows
        self._holds_constants = all(
            dict(row.weights).get(0, 0) * (row.low + row.high) == 0 for row in rows
        )
        if order == 0:
            self.lift = self.edge_lift = self.rows.T
            self.recombination = self.test_functions = hierarchy.broken_functions(basis, 0)
        else:
            end_values = np.linalg.pinv(on_ends) if len(on_ends) else on_ends.T
            ends = (0, -1), (len(basis.cuts), 1)
            spikes = np.transpose([hierarchy.closer(basis, *end) for end in ends])
            self.lift, self.edge_lift = hierarchy.ramps(basis) @ end_values, spikes @ end_values
            self.recombination = self._continuous(_null_lines(on_ends))
            self.test_functions = self._test_functions(order)
        self.unknowns = self.recombination.shape[1]
        if self.test_functions.shape[1] != self.unknowns:
            raise np.linalg.LinAlgError("the boundary rows are dependent")
        self._maps: dict[tuple[int, int], list[GridMaps]] = {}
        self._matrices: dict[tuple[int, int, bytes | None], Matrix] = {}

    def _continuous(self, end_values: Array) -> Matrix:
        lines = sp.csr_matrix(hierarchy.lines(self.basis, end_values))
        return sp.hstack([lines, hierarchy.interior_functions(self.basis)], format="csr")

    def _test_functions(self, order: int) -> Matrix:
        if order == 1:
            return hierarchy.broken_functions(self.basis, 1)
        if self._is_linked:
            return self.recombination
        # They vanish on a face where nothing tells the flux.
        told = {row.high > 0 for row in self._conditions if not row.weights or row.order}
        return self._continuous(_null_lines(np.eye(2)[[k for k in (0, 1) if k not in told]]))

    @property
    def _is_linked(self) -> bool:
        return any(row.low and row.high for row in self._conditions)

    @property
    def holds_constants(self) -> bool:
        return self._holds_constants

    @property
    def is_symmetric(self) -> bool:
        return (self.test_functions != self.recombination).nnz == 0

    @cached_property
    def continuity(self) -> Matrix | None:
        return hierarchy.continuity(self.basis) if self._conditions and self.basis.cuts else None

    def _at_end(self, side: int) -> tuple[Array, Array]:
        """The test functions' values on a face, and the row that extrapolates the grid's there."""
        row = self._end_rows[int(side > 0)]
        tests = row @ self.test_functions
        return np.where(
            np.abs(tests) > 0.5, np.sign(tests), 0.0
        ), row @ self.basis.sparse_analysis()

    @cached_property
    def flux_ends(self) -> list[FluxEnd]:
        ends = []
        for index, row in enumerate(self._conditions):
            if row.order and not self._is_linked:
                side, weights = 1 if row.high else -1, dict(row.weights)
                tests, extrapolation = self._at_end(side)
                ends.append(FluxEnd(index, side * tests / weights[1], extrapolation))
        return ends

    def grid_maps(self, outer: int, inner: int) -> list[GridMaps]:
        if (outer, inner) not in self._maps:
            self._maps[outer, inner] = self._new_maps(outer, inner)
        return self._maps[outer, inner]

    def _new_maps(self, outer: int, inner: int) -> list[GridMaps]:
        if not outer:
            return [GridMaps(self._tested[0], self._synthesis[inner])]
        left, robin = -self._tested[1], []
        if inner:
            for index, tests, extrapolation in self.flux_ends:
                row = self._conditions[index]
                if weight := dict(row.weights).get(0):
                    values = np.ones(self.basis.size), self._end_rows[int(row.high)]
                    robin.append(GridMaps(_outer(-weight * tests, extrapolation), _outer(*values)))
        elif not self._is_linked:
            left = left + sum(side * _outer(*self._at_end(side)) for side in (-1, 1))
        return [GridMaps(left, self._synthesis[inner]), *robin]

    @cached_property
    def _synthesis(self) -> list[Matrix]:
        return [self.basis.sparse_synthesis(order) for order in (0, 1)]

    @cached_property
    def _tested(self) -> list[Matrix]:
        """The quadrature against the test functions, and against their derivatives."""
        weights = sp.diags(self.basis.weights)
        return [
            sp.csr_matrix((weights @ (values @ self.test_functions)).T)
            for values in self._synthesis
        ]

    def weak_matrix(self, outer: int, inner: int, values: Array | None = None) -> Matrix:
        key = outer, inner, None if values is None else values.tobytes()
        if key not in self._matrices:
            diagonal = sp.diags(np.ones(self.basis.size) * (1.0 if values is None else values))
            first, *others = (a @ (diagonal @ b) for a, b in self.grid_maps(outer, inner))
            self._matrices[key] = sp.csr_matrix(sum(others, first))
        return self._matrices[key]

    def matrix(self, order: int, coefficient: Array | None = None) -> Matrix:
        values = (
            None if coefficient is None else self._synthesis[0] @ self.basis.padded(coefficient)
        )
        return self.weak_matrix(order // 2, min(order, 1), values)

    def to_grid(self, order: int) -> Array:
        return self._synthesis[order].toarray()

    @property
    def from_grid(self) -> Array:
        return self._tested[0].toarray()

    def transfer_from(self, coarser: ConstrainedBasis) -> Matrix:
        nested = self.basis.transfer_from(coarser.basis)
        functions = coarser.recombination if nested is None else nested @ coarser.recombination
        return self._reader @ functions

    @cached_property
    def _reader(self) -> Array:
        """The matrix from the coefficients of a trial function to its unknowns."""
        functions = self.recombination.toarray()
        return np.linalg.solve(functions.T @ functions, functions.T)

    def taper(self, coarser: object) -> None:
        return None  # a weak form has no false flux

    @cached_property
    def projector(self) -> Array:
        return self.weighted_projector(None)

    def weighted_projector(self, values: Array | None) -> Array:
        if len(self._conditions) == 1 and self._is_linked:
            mass = self.weak_matrix(0, 0, values).toarray()
            return np.linalg.pinv(mass @ self.recombination) @ mass  # a sawtooth may have no mass
        return super().weighted_projector(values)


def _null_lines(on_ends: Array) -> Array:
    """The end values of the linear functions that some rows annihilate, the constant first."""
    if len(on_ends) != 1:
        return np.array([[1.0, 0.0], [1.0, 1.0]])[:, : 2 - len(on_ends)]
    ends = np.array([[on_ends[0, 1]], [-on_ends[0, 0]]])
    return ends / ends.flat[np.abs(ends).argmax()]


def _outer(column: Array, row: Array) -> Matrix:
    return sp.csr_matrix(column[:, None]) @ sp.csr_matrix(row[None])
