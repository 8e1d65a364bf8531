"""The projected eigenproblem of a sweep, as shell Mats under an EPS with the Laplace-like PC."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..._types import Array
from ...basis.decay import EPS
from ...errors import ProblemError
from ...kronecker.operators import TensorMap
from ...kronecker.train_operators import LocalOperator, laplace_like
from ...laplace.spectrum import lowest_sums
from ...petsc import krylov
from ...petsc.error_translation import callback_errors
from ...petsc.mats.shell import create_mat
from ...petsc.options import SolverOptions
from ...petsc.pc import LaplaceLikePC
from ...petsc.runtime import load_slepc
from ...petsc.vectors import as_vec, held_type, slab_of
from ..eigen.shift_invert import destroyable_after_failure
from .sweeps import LocalSolver

# Those that need only a PC. The second is for symmetric operators, and breaks down near rounding.
_EPS_TYPES = "gd", "lobpcg"
# A solve reduces the residual so far, in at most so many iterations for each vector. Empirical.
_RTOL, _MOST_ITERATIONS = 1e-2, 60
_RESIDUAL_NOISE = 300 * EPS  # relative to the eigenvalues
# A problem up to so many times the block's width, plus a few, is too small for those methods.
_DENSE_WIDTHS, _DENSE_EXTRA = 8, 40
_GAIN = (
    1e-7  # other vectors must lower the eigenvalues by this share, or a tie would make them drift
)
_MOST_COMPLEX_STEPS = 40  # in a row, after which complex eigenvalues are no passing effect
_TIE = 1e-10  # eigenvalues that agree to this, relatively, are equal
_DEPENDENT = 1e-7  # a unit vector this near to the span of others adds only rounding errors


class _Ritz(NamedTuple):
    """Approximate eigenvalues, a block of their vectors at unit norm, and the largest residual.

    Of complex ones it has the real parts, and vectors that span what theirs do.
    """

    values: Array
    block: Array
    residual: float
    is_real: bool


class LocalEPS(LocalSolver):
    """An EPS on one process for each core's lowest eigenvectors. The options must be active.

    The operators are real: A, and B, which is the identity unless it `is_weighted`.

    Attributes
    ----------
    values : ndarray
        The last eigenvalues, in ascending order.
    cold_steps : int
        How many of the next blocks are still mostly those of a random start.
    method : str
        The last EPS that iterated, in words.
    """

    cold_steps = _complex_steps = 0

    def __init__(self, options: SolverOptions, is_symmetric: bool, is_weighted: bool) -> None:
        self._options, self._is_symmetric, self._is_weighted = options, is_symmetric, is_weighted
        self._type = options.choice("eps_type", _EPS_TYPES if is_symmetric else _EPS_TYPES[:1])
        self.values, self.method = np.zeros(0), "dense eigenproblems"

    def improve(
        self, operators: Sequence[LocalOperator], rhs: Array | None, block: Array, tol: float
    ) -> tuple[Array, Array]:
        operators = operators[: 1 + self._is_weighted]
        count, size = block.shape[-1], block[..., 0].size
        if size < count:
            raise ProblemError(f"the degree is too low for {count} eigenvalues in a train")
        matrices, shift = _nearby_operator(operators, block[..., 0])
        spectra = [np.linalg.eigh(matrix) for matrix in matrices]
        sums, indices = lowest_sums([values for values, _ in spectra], count + 1)
        # Its lowest eigenvectors bring in any symmetry that the block lacks.
        factors = [vectors[:, i[:count]] for (_, vectors), i in zip(spectra, indices.T)]
        best = self._ritz_pairs(operators, block, count)
        spread = float(max(np.abs(sums + shift).max(), np.abs(best.values).max())) or 1.0
        # Only a symmetric operator's Ritz values cannot fall below its eigenvalues.
        may_widen, self.cold_steps = self._is_symmetric or self.cold_steps > 0, self.cold_steps - 1
        if (is_short := len(best.values) < count) or (count > 1 and may_widen):
            wider = np.concatenate([block, np.einsum("aj,ij,bj->aibj", *factors)], axis=-1)
            lower = self._ritz_pairs(operators, wider, count)
            if is_short or (best.values - lower.values).max() > _GAIN * spread:
                best = lower
        goal = max(_RTOL * best.residual, max(_RTOL * tol, _RESIDUAL_NOISE) * spread)
        if best.residual > goal and size <= _DENSE_WIDTHS * count + _DENSE_EXTRA:
            best = self._dense_pairs(operators, best.block)
        elif best.residual > goal:
            # The PC is definite, with its lowest eigenvalue at about the spacing of the others.
            floor = max(sums[-1] - sums[0], _RTOL * spread) / 2
            nearby = laplace_like(matrices, floor - sums[0])
            found = self._iterated(operators, nearby, best.block, goal)
            best = best if found is None else self._ritz_pairs(operators, found, count)
        self.values, self._complex_steps = (
            best.values,
            0 if best.is_real else self._complex_steps + 1,
        )
        if self._complex_steps > _MOST_COMPLEX_STEPS:
            self.require_real()
        return best.block, np.array([np.ones(count), -best.values])

    def require_real(self) -> None:
        """Raise ProblemError if the last eigenvalues were complex."""
        if self._complex_steps:
            raise ProblemError(
                "some of these eigenvalues are complex, which format='tt' finds only for a "
                "Laplace-like operator"
            )

    def distance(self, block: Array, other: Array) -> float:
        """That between the spans."""
        basis, columns = (np.linalg.qr(b.reshape(-1, b.shape[-1]))[0] for b in (other, block))
        return float(np.linalg.norm(columns - basis @ (basis.T @ columns)))

    def _ritz_pairs(self, operators: Sequence[LocalOperator], block: Array, count: int) -> _Ritz:
        """The lowest pairs within the span of a block."""
        columns = block.reshape(-1, block.shape[-1])
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        # Mixing the columns keeps their small entries accurate, which a QR's own Q would not.
        _, sigma, mixtures = np.linalg.svd(columns, full_matrices=False)
        kept = sigma > _DEPENDENT * sigma[0]
        basis = columns @ (mixtures[kept].T / sigma[kept])
        shaped = basis.reshape(*block.shape[:3], -1)
        image, weighted = [*(one.times(shaped).reshape(basis.shape) for one in operators), basis][
            :2
        ]
        a, b = basis.T @ image, basis.T @ weighted
        is_real = True
        if self._is_symmetric:
            values, vectors = scipy.linalg.eigh((a + a.T) / 2, (b + b.T) / 2)
        else:
            values, vectors = scipy.linalg.eig(a, b)
            order = np.argsort(values.real, kind="stable")
            # A pair of conjugates spans what its real and its imaginary part do.
            vectors = np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
            is_real = np.abs(values[order][:count].imag).max() <= _GAIN * np.abs(values).min()
            values = values.real[order]
        values, vectors = values[:count], vectors[:, :count]
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        residual = np.linalg.norm(image @ vectors - weighted @ (vectors * values), axis=0).max()
        return _Ritz(
            values, (basis @ vectors).reshape(*block.shape[:3], -1), float(residual), is_real
        )

    def _dense_pairs(self, operators: Sequence[LocalOperator], block: Array) -> _Ritz:
        """The lowest pairs of a small problem. Of a tie for the last, those nearest to a block."""
        *shape, count = block.shape
        size = math.prod(shape)
        values, vectors, *_ = self._ritz_pairs(operators, np.eye(size).reshape(*shape, size), size)
        is_tied = np.abs(values - values[count - 1]) <= _TIE * np.abs(values[: count + 1]).max()
        tied, first = vectors[..., is_tied], int(is_tied.argmax())
        overlaps = np.tensordot(tied, block, ([0, 1, 2], [0, 1, 2]))
        nearest = tied @ np.linalg.svd(overlaps)[0][:, : count - first]
        return self._ritz_pairs(
            operators, np.concatenate([vectors[..., :first], nearest], -1), count
        )

    def _iterated(
        self,
        operators: Sequence[LocalOperator],
        nearby: Any,
        block: Array,
        goal: float,
    ) -> Array | None:
        """Vectors whose span has residuals of `goal`, or None if the EPS does not get there."""
        slepc, comm, count = load_slepc(), MPI.COMM_SELF, block.shape[-1]
        with ExitStack() as cleanup:

            def owned(petsc_object: Any) -> Any:
                cleanup.callback(petsc_object.destroy)
                return petsc_object

            def mat_of(operator: TensorMap) -> Any:
                return owned(create_mat(operator, comm))

            eps = owned(slepc.EPS().create(comm))
            eps.setOptionsPrefix(self._options.prefix)
            eps.setOperators(*map(mat_of, operators))
            name = "G" * self._is_weighted + "N" * (not self._is_symmetric) + "HEP"
            eps.setProblemType(getattr(slepc.EPS.ProblemType, name))
            eps.setDimensions(count)
            eps.setWhichEigenpairs(slepc.EPS.Which.SMALLEST_REAL)
            eps.setConvergenceTest(slepc.EPS.Conv.ABS)
            eps.setTolerances(goal, _MOST_ITERATIONS * count)
            eps.setType(self._type)
            st = eps.getST()
            st.setType("precond")
            st.setPreconditionerMat(mat_of(nearby))
            cleanup.callback(krylov.destroy, ksp := st.getKSP())
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(LaplaceLikePC())
            starts = (np.array(block[..., j], held_type(), order="C") for j in range(count))
            eps.setInitialSpace([owned(as_vec(x, x.shape, comm)) for x in starts])
            if self._type == "lobpcg":
                eps.setLOBPCGBlockSize(count)
            eps.setFromOptions()
            self.method = f"{eps.getType()} with PC Laplace-like"
            with callback_errors(), destroyable_after_failure(eps):
                eps.solve()
            self.iterations += eps.getIterationNumber()
            if eps.getConverged() < count:
                return None
            parts = [owned(eps.getOperators()[0].createVecRight()) for _ in range(2)]
            found = []
            for j in range(min(count + 1, eps.getConverged())):
                eps.getEigenvector(j, *parts)
                for slab in (slab_of(part, block.shape[:3]) for part in parts):
                    found += [own.copy() for own in (slab.real, slab.imag) if own.any()]
        return np.stack(found, axis=-1)


def _nearby_operator(operators: Sequence[LocalOperator], core: Array) -> tuple[list[Array], float]:
    """The symmetric part of the mean field of A, over the mean of B."""
    matrices, shift = operators[0].mean_field(core)
    density = np.vdot(core, operators[1].times(core)) / np.vdot(core, core) if operators[1:] else 1
    return [(matrix + matrix.T) / (2 * density) for matrix in matrices], float(shift.real / density)
