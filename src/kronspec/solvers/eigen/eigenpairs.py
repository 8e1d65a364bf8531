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
from ...fields.sampling.grid_function import ComputedFunction
from ...formats.tensor import Tensor
from ...parallel.collective import from_root
from ...parallel.messages import broadcast, global_sum
from ..estimator.attempt import Solution
from ..estimator.decay import accuracy_from_decay
from . import schur
from .shift_invert import Subspace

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
        tests = images = [discrete.mass.apply(z, self._comm) for z in subspace.basis]
        if discrete.is_self_adjoint and self._is_definite(
            self._inner_products(subspace.basis, images)
        ):
            tests = subspace.basis
        stiff_images = (discrete.stiffness.apply(z, self._comm) for z in subspace.basis)
        stiffness = self._inner_products(tests, stiff_images)
        overlap = self._inner_products(tests, images)
        del tests, images

        def nearest_part() -> tuple[Array, Array]:
            form, vectors = schur.sorted_schur(np.linalg.solve(overlap, stiffness), target)
            parts_a_pair = count < len(form) and form[count, count - 1] != 0
            kept = count + 1 if parts_a_pair else count
            return form[:kept, :kept], vectors[:, :kept]

        # The search finds more than was asked for, and those need not be resolved.
        matrix, nearest = from_root(self._comm, nearest_part)
        upper = self._gram_factor([self._field(self._combination(z))._tensor for z in nearest.T])

        def schur_form() -> tuple[Array, Array]:
            inverse = np.linalg.inv(upper)
            form, vectors = schur.sorted_schur(upper @ matrix @ inverse, target)
            return form, nearest @ inverse @ vectors

        self._form, self._schur_vectors = from_root(self._comm, schur_form)

    def eigenpairs(self, tol: float) -> tuple[Array, list[Solution]]:
        """The eigenvalues nearest to the target, and their functions, of unit norm."""
        values, vectors = self._small_eigenpairs(tol)
        solutions = [self._solution(value, weights) for value, weights in zip(values, vectors.T)]
        noise = _IMAGINARY_NOISE * (np.abs(values) + self._spacing)
        return values if (np.abs(values.imag) > noise).any() else values.real.copy(), solutions

    def _small_eigenpairs(self, tol: float) -> tuple[Array, Array]:
        """The first eigenvalues of the Schur form, and their vectors in the subspace's basis."""
        count, form, schur_vectors = self._count, self._form, self._schur_vectors
        values = schur.eigenvalues(form)
        fields = (self._field(self._combination(column)) for column in schur_vectors.T)
        errors = [accuracy_from_decay(u, self._discrete, 0.0).relative for u in fields]
        least, most = max(_NOISE_MARGIN * tol, _NOISE_BOUNDS[0]), _NOISE_BOUNDS[1]
        noise = np.clip(_NOISE_MARGIN * np.maximum.accumulate(errors), least, most)
        floor = noise * (np.abs(values - self._target) + self._spacing)
        vectors = from_root(self._comm, lambda: schur_vectors @ schur.eigenvectors(form, floor))
        return values[:count], vectors[:, :count]

    def _solution(self, value: complex, weights: Array) -> Solution:
        discrete, subspace, unknowns = self._discrete, self._subspace, self._combination(weights)
        u = normalized(self._field(unknowns))
        residual, misfit = self._residual(value, unknowns), discrete.lifting().misfit(u._tensor)
        accuracy = accuracy_from_decay(
            u,
            discrete,
            misfit,
            eigenvalue=value if value.imag else value.real,
            solver_error=min(residual, _RESIDUAL_SHARE * max(residual, _SMALL_RESIDUAL)),
            condition=subspace.sensitivity,
        )
        # Far from normal, rounding errors grow by the condition number, whatever the residual.
        accuracy.rounding += EPS * subspace.sensitivity * accuracy.scale
        return Solution(u, accuracy, subspace.method, subspace.iterations, residual, misfit)

    def _residual(self, value: complex, unknowns: Array) -> float:
        """‖A y − λ M y‖, relative to the size of its terms."""
        discrete = self._discrete
        stiff = discrete.stiffness.apply(unknowns, self._comm)
        mass = discrete.mass.apply(unknowns, self._comm)
        defect, size = (discrete.trial.tensor(x).norm() for x in (stiff - value * mass, mass))
        return defect / ((abs(value) + self._spacing) * size)

    def _gram_factor(self, tensors: list[Tensor]) -> Array:
        """The Cholesky factor of the L² inner products, weighted by B if that is positive."""
        density = self._density()
        if density is not None:
            gram = self._gram_matrix(tensors, (self._times(density, t) for t in tensors))
            # Aliasing in the products spoils it for functions that are not resolved.
            if self._is_definite(gram):
                return scipy.linalg.cholesky(gram)
        return scipy.linalg.cholesky(self._gram_matrix(tensors, tensors))

    def _is_definite(self, gram: Array) -> bool:
        spectrum = np.linalg.eigvalsh(gram)
        return broadcast(self._comm, spectrum[0] > _DEFINITE * abs(spectrum[-1]))

    def _gram_matrix(self, tensors: list[Tensor], weighted: Iterable[Tensor]) -> Array:
        gram_products = [basis.gram_product for basis in self._discrete.space.bases]
        moments = (tensor.mode_products(gram_products).slab() for tensor in weighted)
        gram = self._inner_products([tensor.slab() for tensor in tensors], moments)
        return (gram + gram.T.conj()) / 2

    def _density(self) -> Array | None:
        """The values of B on the grid, if it is a positive function other than a constant."""
        problem, grid = self._discrete.problem, self._discrete.interpolator.grid
        assert problem.mass is not None
        function = problem.mass.get((0,) * problem.dim) if len(problem.mass) == 1 else None
        if function is None or (function.constant is not None and problem.weight is None):
            return None
        values = function(grid) * (1.0 if problem.weight is None else problem.weight(grid))
        if np.iscomplexobj(values):
            return None
        return None if global_sum(self._comm, np.count_nonzero(values <= 0)) else values

    def _times(self, density: Array, tensor: Tensor) -> Tensor:
        """The coefficients of a function times values on the grid."""
        values = tensor.mode_products([b.evaluation(b.points) for b in self._discrete.space.bases])
        product = ComputedFunction(lambda grid: density * values.slab())
        return self._discrete.interpolator.coefficients(product)

    def _inner_products(self, left: list[Array], right: Iterable[Array]) -> Array:
        columns = [[np.vdot(a, b) for a in left] for b in right]
        return global_sum(self._comm, np.transpose(columns))

    def _combination(self, weights: Array) -> Array:
        """The slab of unknowns with these coordinates in the subspace's basis; real if they are."""
        first, *others = weights if weights.imag.any() else weights.real
        basis = self._subspace.basis
        return sum((weight * z for weight, z in zip(others, basis[1:])), first * basis[0])

    def _field(self, unknowns: Array) -> Field:
        trial = self._discrete.trial
        return Field(trial.space, trial.coefficients(trial.tensor(unknowns)))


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
