"""One axis of a problem for trains: orthonormal trial functions, and dense matrices on them."""

from functools import cached_property

import numpy as np
import scipy.linalg

from ..._types import Array, Matrix
from ...basis import chebyshev
from ...basis.interface import ConstrainedBasis
from ...basis.pieces.gauss import gauss_rule


class TrainAxis:
    """The trial functions of a constrained basis, made orthonormal in the mean over the axis.

    There are two sets of equations, and in both the mass matrix is the identity. A direct solve
    takes the ultraspherical ones, divided by their mass. Sweeps test with the trial functions, so
    that an operator which is symmetric or definite stays so when they project it.

    Attributes
    ----------
    constrained : ConstrainedBasis
    functions : ndarray, shape (size, unknowns)
        Their Chebyshev coefficients. Each mixes only the recombined functions up to its own, so
        those of two degrees are nested, and a constant stays the first.
    """

    def __init__(self, constrained: ConstrainedBasis) -> None:
        self.constrained, self._basis = constrained, constrained.basis
        self._tables: dict[int, tuple[Array, Array]] = {}
        self._matrices: dict[tuple[tuple[int, ...], bytes], Array] = {}
        x, weights = gauss_rule(self._basis.size)[:2]
        recombination = constrained.recombination.toarray()
        values = np.sqrt(weights / 2)[:, None] * self._basis.vandermonde(x) @ recombination
        triangle = np.asarray(np.linalg.qr(values, mode="r"))
        triangle /= (np.diag(triangle) / np.abs(np.diag(triangle)))[:, None]
        self.functions = scipy.linalg.solve_triangular(triangle, recombination.T, trans="T").T

    def ultraspherical(self, series: Array) -> Array:
        """The matrix of Σ_o c_o ∂^o from coefficients to those equations, for a row of each c_o."""
        terms = [
            self.constrained.matrix(order, np.trim_zeros(own, "b"))
            for order, own in enumerate(series)
            if own.any()
        ]
        return self._over_mass(
            sum(terms[1:], terms[0]) if terms else 0 * self.constrained.matrix(0)
        )

    @cached_property
    def ultraspherical_tests(self) -> Array:
        """The matrix from the coefficients of a source to the right-hand side of those."""
        return self.ultraspherical(np.ones((1, 1)))

    def _over_mass(self, matrix: Matrix) -> Array:
        mass = self.constrained.matrix(0) @ self.functions
        rows = 1 / np.abs(mass).max(axis=1, keepdims=True)
        return np.linalg.solve(rows * mass, rows * matrix.toarray())

    @cached_property
    def tests(self) -> Array:
        """The matrix from the coefficients of a function to its means against the trial ones."""
        x, tests = self._tests_at(self._basis.size)
        return tests @ self._basis.vandermonde(x)

    def matrices(self, series: Array) -> Array:
        """The matrices of Σ_o c_o ∂^o, from an axis's core of a `Symbol`.

        The result has the shape (rank, unknowns, unknowns, next rank).
        """
        key = series.shape, series.tobytes()
        if key not in self._matrices:
            x, tests = self._tests_at(self._basis.size + series.shape[2] // 2)
            values = np.tensordot(series, chebyshev.vandermonde(x, series.shape[2] - 1), (2, 1))
            total: Array = np.zeros(())
            for order in range(series.shape[1]):
                derivatives = chebyshev.derivative(self.functions, order)
                derivatives = derivatives / self._basis.interval.half_width**order
                trial = self._basis.vandermonde(x) @ derivatives
                total = total + values[:, order, :, :, None] * trial
            self._matrices[key] = np.ascontiguousarray((tests @ total).transpose(0, 2, 3, 1))
        return self._matrices[key]

    def _tests_at(self, degree: int) -> tuple[Array, Array]:
        """The Gauss points of a degree, and the matrix from values there to the equations."""
        if degree not in self._tables:
            x, weights = gauss_rule(degree)[:2]
            values = self._basis.vandermonde(x) @ self.functions
            self._tables[degree] = x, values.conj().T * (weights / 2)
        return self._tables[degree]

    # Samples: the values on the grid, and then those of the boundary rows. A train that is rounded
    # in these keeps its conditions as well as its values.

    @cached_property
    def row_units(self) -> Array:
        """What each row is divided by, so that no resolved wave has a larger sample there."""
        return np.sqrt(np.abs(self.constrained.rows).max(axis=1, initial=1.0))

    @cached_property
    def to_samples(self) -> Array:
        """The matrix from coefficients to samples."""
        return np.vstack([self._basis.synthesis(), self.constrained.rows / self.row_units[:, None]])

    @cached_property
    def from_samples(self) -> Array:
        """Its left inverse. Where the rows disagree with the values, they win near the ends."""
        edge_lift, analysis = self.constrained.edge_lift, self._basis.analysis()
        inside: Array = analysis - edge_lift @ (self.constrained.rows @ analysis)
        return np.hstack([inside, edge_lift * self.row_units])
