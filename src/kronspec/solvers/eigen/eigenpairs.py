"""From an invariant subspace to eigenvalues, eigenfunctions and their reports."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..._types import Array
from ...basis.decay import EPS
from ...basis.interface import Basis
from ...basis.pieces.piecewise import PiecewiseBasis
from ...discretize.discrete_problem import DiscreteProblem
from ...fields.field import Field
from ...formats.tensor import Tensor
from ...formats.tucker_sum import TuckerSum
from ...kronecker.images import images
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from ..estimator.attempt import Solution
from ..estimator.decay import accuracy_from_decay
from . import schur
from .density import density_product
from .subspace import Subspace, combination, inner_products

# A coupling between Schur vectors is noise if it is within this factor of their errors or of the
# tolerance. Relative to the eigenvalues, the noise is always taken to lie within these bounds.
_NOISE_MARGIN, _NOISE_BOUNDS = 10, (1e-11, 1e-2)
# A residual is mostly in high modes, and leaves this share as error (empirical). One below the
# second leaves no more than itself.
_RESIDUAL_SHARE, _SMALL_RESIDUAL = 1e-3, 1e-11
_IMAGINARY_NOISE = 1e-13  # what rounding leaves in a real eigenvalue of a complex problem
_DEFINITE = 1e-12  # a Gram matrix's least eigenvalue over its largest, for Cholesky to be safe
# The phase is set by the first coefficient among so many along each axis that reaches this share
# of their largest. No usual symmetry gives that ratio, so rounding cannot tip the choice.
_PHASE_COEFFICIENTS, _PHASE_SHARE = 8, 0.4


class RayleighRitz:
    """The eigenproblem on a subspace, in Schur form. Its methods are collective.

    The basis is made orthonormal in L², so that symmetry can be seen and kept.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        subspace: Subspace,
        count: int,
        target: complex,
        spacing: float,
    ) -> None:
        self._discrete, self._subspace, self._comm = discrete, subspace, discrete.comm
        self._count, self._target, self._spacing = count, target, spacing
        # Within the subspace A Z = M Z K. Least squares gives the small matrix K, or Galerkin's
        # method where that is symmetric and definite, since it then squares the vectors' errors.
        basis, matrices, comm = subspace.basis, subspace.matrices, self._comm
        tests = masses = [matrices.mass.apply(z, comm) for z in basis]
        if discrete.is_self_adjoint and self._is_definite(inner_products(comm, basis, masses)):
            tests = basis
        stiffness = inner_products(comm, tests, (matrices.stiffness.apply(z, comm) for z in basis))
        overlap = inner_products(comm, tests, masses)
        del tests, masses
        noise = _NOISE_MARGIN * subspace.error

        def nearest_part() -> tuple[Array, Array]:
            form, vectors = schur.sorted_schur(np.linalg.solve(overlap, stiffness), target, noise)
            parts_a_pair = count < len(form) and form[count, count - 1] != 0
            kept = count + 1 if parts_a_pair else count
            return form[:kept, :kept], vectors[:, :kept]

        # The search finds more than was asked for, and those need not be resolved.
        matrix, nearest = from_root(self._comm, nearest_part)
        upper = self._gram_factor([self._field(self._unknowns(z))._tensor for z in nearest.T])

        def schur_form() -> tuple[Array, Array]:
            inverse = np.linalg.inv(upper)
            form, vectors = schur.sorted_schur(upper @ matrix @ inverse, target, noise)
            return form, nearest @ inverse @ vectors

        self._form, self._schur_vectors = from_root(self._comm, schur_form)

    def eigenpairs(self, tol: float) -> tuple[Array, list[Solution]]:
        """The eigenvalues nearest to the target, and their functions, of unit norm."""
        values, vectors = self._small_eigenpairs(tol)
        solutions = [self._solution(value, weights) for value, weights in zip(values, vectors.T)]
        noise = max(_IMAGINARY_NOISE, self._subspace.error) * (np.abs(values) + self._spacing)
        return values if (np.abs(values.imag) > noise).any() else values.real.copy(), solutions

    def _small_eigenpairs(self, tol: float) -> tuple[Array, Array]:
        """The first eigenvalues of the Schur form, and their vectors in the subspace's basis."""
        count, form, schur_vectors = self._count, self._form, self._schur_vectors
        values = schur.eigenvalues(form)
        fields = (self._field(self._unknowns(column)) for column in schur_vectors.T)
        errors = [accuracy_from_decay(u, self._discrete, 0.0).relative for u in fields]
        least, most = max(_NOISE_MARGIN * tol, _NOISE_BOUNDS[0]), _NOISE_BOUNDS[1]
        noise = np.clip(_NOISE_MARGIN * np.maximum.accumulate(errors), least, most)
        floor = noise * (np.abs(values - self._target) + self._spacing)
        vectors = from_root(self._comm, lambda: schur_vectors @ schur.eigenvectors(form, floor))
        return values[:count], vectors[:, :count]

    def _solution(self, value: complex, weights: Array) -> Solution:
        discrete, subspace, unknowns = self._discrete, self._subspace, self._unknowns(weights)
        u = normalized(self._field(unknowns))
        residual, misfit = self._residual(value, unknowns), discrete.lifting().misfit(u._tensor)
        error = min(residual, _RESIDUAL_SHARE * max(residual, _SMALL_RESIDUAL))
        accuracy = accuracy_from_decay(
            u,
            discrete,
            misfit,
            eigenvalue=value if value.imag else value.real,
            solver_error=max(error, subspace.error),
            condition=subspace.sensitivity,
        )
        # Far from normal, rounding errors grow by the condition number, whatever the residual.
        accuracy.rounding += (EPS * subspace.sensitivity + subspace.rounding) * accuracy.scale
        return Solution(u, accuracy, subspace.method, subspace.iterations, residual, misfit)

    def _residual(self, value: complex, unknowns: Tensor) -> float:
        """‖A y − λ M y‖, relative to the size of its terms."""
        discrete = self._discrete
        mass = images(discrete.mass, unknowns)
        factor = -value if value.imag else -value.real
        defect = [*images(discrete.stiffness, unknowns), *(term * factor for term in mass)]
        return self._norm(defect) / ((abs(value) + self._spacing) * self._norm(mass))

    def _norm(self, terms: list[Tensor]) -> float:
        """That of a sum, whose first term may be overwritten."""
        format = self._discrete.space.format
        if format.is_low_rank:
            return from_root(self._comm, TuckerSum(terms).norm)
        return format.rounded_sum(terms).norm()

    def _gram_factor(self, tensors: list[Tensor]) -> Array:
        """The Cholesky factor of the L² inner products, weighted by B if that is positive."""
        if (times_density := density_product(self._discrete)) is not None:
            gram = self._gram_matrix(tensors, map(times_density, tensors))
            # Aliasing in the products spoils it for functions that are not resolved.
            if self._is_definite(gram):
                return scipy.linalg.cholesky(gram)
        return scipy.linalg.cholesky(self._gram_matrix(tensors, tensors))

    def _is_definite(self, gram: Array) -> bool:
        spectrum = np.linalg.eigvalsh(gram)
        return broadcast(self._comm, spectrum[0] > _DEFINITE * abs(spectrum[-1]))

    def _gram_matrix(self, tensors: list[Tensor], weighted: Iterable[Tensor]) -> Array:
        gram_products = [basis.gram_product for basis in self._discrete.space.bases]
        moments = (tensor.mode_products(gram_products) for tensor in weighted)
        gram = np.transpose([[tensor.inner(moment) for tensor in tensors] for moment in moments])
        return (gram + gram.T.conj()) / 2

    def _unknowns(self, weights: Array) -> Tensor:
        """The unknowns with these coordinates in the subspace's basis; real if both are."""
        return self._subspace.unknowns(combination(self._subspace.basis, weights))

    def _field(self, unknowns: Tensor) -> Field:
        return Field(self._discrete.space, self._discrete.trial.coefficients(unknowns))


def normalized(u: Field) -> Field:
    """The multiple of unit norm, with a phase that does not depend on rounding errors."""
    return u * (_phase(u) / u.norm())


def _phase(u: Field) -> complex:
    """The factor that makes the first large low coefficient positive."""

    def low_modes(basis: Basis) -> Array:
        if not basis.cuts:
            return np.eye(min(basis.size, _PHASE_COEFFICIENTS), basis.size)
        whole = PiecewiseBasis(basis.interval, (), [_PHASE_COEFFICIENTS - 1])
        return whole.projection_from(basis).toarray()

    corner = u._tensor.contracted([*map(low_modes, u._space.bases)])
    sizes = np.abs(corner.ravel())
    first = corner.flat[np.argmax(sizes > _PHASE_SHARE * sizes.max())]
    return abs(first) / first if first else 1.0
