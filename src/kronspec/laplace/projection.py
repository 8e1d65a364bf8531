"""Solving a Kronecker system in Tucker format, by projection onto growing bases.

For a Laplace-like equation, the solution's fibres along an axis lie near the span of (A + sM)⁻¹
times those of the source, where s runs over the spectrum of the other axes. A cycle makes such
vectors from the residual, adds them to the bases, solves the small projected equation, and
truncates. Any other operator takes GMRES steps within the bases, with that solver as its PC.

The bases are real if the operator and the right-hand side both are, and otherwise complex.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, gmres

from .._types import Array, Comm
from ..formats.scaling import power_of_two_near
from ..formats.tucker import Tucker, truncated_left_svd
from ..formats.tucker_sum import TuckerSum
from ..kronecker.images import images
from ..kronecker.operators import KroneckerProducts, KroneckerSum
from ..parallel.collective import distribute_jobs, from_root
from .banded import BandedPencil
from .inverse import RESONANT_GAP, SINGULAR_GAP
from .pencil import ReducedPencil, reduce_pencil
from .solver import LaplaceLikeSolver

# For each axis and cycle: the shifts s, and the random mixtures of the residual's fibres that are
# solved for at each. Both are empirical.
_SHIFT_COUNT = 48
_COLUMNS_PER_SHIFT = 2

# How many directions a cycle may add to a basis, and the share of the candidates' norm that it may
# leave out. The first cycle has the whole solution to find, down to rounding. A later one has only
# a correction, and adds to a basis that is large already. The values are empirical.
_MOST_FIRST_DIRECTIONS, _FIRST_CUTOFF = _SHIFT_COUNT, 1e-15
_MOST_LATER_DIRECTIONS, _LATER_CUTOFF = 32, 1e-8
_GRAM_SCHMIDT_PASSES = 2  # the second removes what the rounding errors of the first put back

# A singular axis cannot be solved with at s = 0. Relative to its lowest nonzero eigenvalue, a
# shift below the first value counts as zero, and is replaced by the second. Empirical.
_ZERO_SHIFT, _ZERO_SHIFT_REPLACEMENT = 1e-6, 1e-2
# The shift that takes a preconditioning operator off a resonance, relative to the lowest
# eigenvalue of axis 0. Empirical.
_DETUNING = 0.1

# GMRES within the bases stops at this many steps or this reduction of the residual. It need not
# converge, since the next cycle starts from the true residual. Empirical.
_GMRES_STEPS = 30
_GMRES_RTOL = 1e-5


@dataclass
class Cycle:
    """The outcome of one cycle of `ProjectionSolver`."""

    solution: Tucker
    change: float  # the norm of the correction, relative to the solution's
    truncation_error: float  # the norm of what truncation took off, likewise
    iterations: int  # of GMRES, or 1 for a Laplace-like operator
    gap: float  # the projected preconditioning operator's distance from resonance: `Mode.gap`
    lowest: float  # the modulus of its smallest eigenvalue, or infinity near a resonance


@dataclass
class _ProjectedAxis:
    """One axis's pencil, projected onto a basis of r vectors."""

    basis: Array  # (n, r), orthonormal
    test: Array  # (r, n): takes an equation's factor to the coordinates of the reduced form
    reduction: ReducedPencil


class ProjectionSolver:
    """An iteration for operator @ x = rhs, with x and rhs in Tucker format.

    Parameters
    ----------
    operator : KroneckerProducts
    preconditioning_operator : KroneckerSum
        A Laplace-like operator near `operator`, with banded pencils.
    eigenvalue_ranges : sequence of (complex, float)
        Each axis's lowest eigenvalue, with its sign or phase, and the modulus of its highest. A few
        orders of magnitude are near enough.
    is_laplace_like : bool
        Whether the two operators are the same.
    is_singular : bool
        Whether the first unknown is a null vector. The first equation is then left out.
    comm : Comm
        Every process holds the whole tensors. They share out the work on the axes.
    """

    def __init__(
        self,
        operator: KroneckerProducts,
        preconditioning_operator: KroneckerSum,
        eigenvalue_ranges: Sequence[tuple[complex, float]],
        is_laplace_like: bool,
        is_singular: bool,
        comm: Comm,
    ) -> None:
        self._operator = operator
        self._pencils = [BandedPencil(*pencil) for pencil in preconditioning_operator.pencils]
        self._shift = preconditioning_operator.shift
        self._lowest = [lowest for lowest, _ in eigenvalue_ranges]
        self._highest = [highest for _, highest in eigenvalue_ranges]
        self._dtype = np.result_type(operator.dtype, preconditioning_operator.dtype, *self._lowest)
        self._is_laplace_like = is_laplace_like
        self._is_singular = is_singular
        self._comm = comm
        self._ritz_values: list[Array] | None = None  # of each axis, from the last cycle
        self._generator = np.random.default_rng(0)  # seeded, so that all processes draw alike

    def residual(self, rhs: TuckerSum, x: Tucker | None) -> TuckerSum:
        """Return rhs − operator @ x as a sum of terms, unrounded. None stands for x = 0."""
        residual = rhs if x is None else TuckerSum([*rhs.terms, *images(self._operator, x * -1.0)])
        return residual.without_first_entry() if self._is_singular else residual

    def cycle(self, rhs: TuckerSum, x: Tucker | None, tol: float) -> Cycle:
        """Return an improvement on x, truncated to a relative error of `tol`. Collective."""
        residual = self.residual(rhs, x)
        candidates = [self._candidates(axis, residual) for axis in range(len(self._pencils))]
        jobs = [partial(self._project, axis, columns, x) for axis, columns in enumerate(candidates)]
        axes = distribute_jobs(self._comm, jobs)
        self._ritz_values = [axis.reduction.eigenvalues for axis in axes]
        cycle = from_root(self._comm, partial(self._correct, axes, residual, x, tol))
        cycle.solution.comm = self._comm
        return cycle

    def _candidates(self, axis: int, residual: TuckerSum) -> Array:
        """Return columns for a basis: (A + sM)⁻¹ times the residual's fibres. Collective."""
        fibres = residual.sketch(axis, self._generator)
        shape = _SHIFT_COUNT, fibres.shape[1], _COLUMNS_PER_SHIFT
        mixtures = self._generator.standard_normal(shape) / power_of_two_near(np.abs(fibres).max())
        pencil, dtype = self._pencils[axis], np.result_type(self._dtype, residual.dtype)
        is_real = dtype.kind != "c"
        jobs = [
            partial(pencil.real_span if is_real else pencil.span, shift, fibres @ mixture)
            for shift, mixture in zip(self._shifts(axis, is_real), mixtures)
        ]
        return np.hstack(distribute_jobs(self._comm, jobs), dtype=dtype)

    def _shifts(self, axis: int, is_real: bool) -> list[complex]:
        """Return the shifts s for an axis, spread over the spectrum of the other axes."""
        others = [k for k in range(len(self._pencils)) if k != axis]
        lowest = self._lowest[axis]
        if not others:
            if self._is_singular:
                # The operator's own shift cannot be solved with, so approach it.
                return [self._shift + lowest / 2**k for k in range(_SHIFT_COUNT)]
            return [self._shift] * _SHIFT_COUNT
        if self._ritz_values is None:
            low = min((self._lowest[k] for k in others), key=abs)
            moduli = np.geomspace(abs(low), max(self._highest[k] for k in others), _SHIFT_COUNT)
            return (self._shift + low / abs(low) * moduli).tolist()
        sums = reduce(np.add.outer, [self._ritz_values[k] for k in others]).ravel() + self._shift
        if is_real:
            sums = sums[sums.imag >= 0]  # `real_span` covers the conjugates
        if self._is_singular:
            sums[np.abs(sums) < _ZERO_SHIFT * abs(lowest)] = _ZERO_SHIFT_REPLACEMENT * lowest
        return _spread_shifts(sums, abs(lowest))

    def _project(self, axis: int, candidates: Array, x: Tucker | None) -> _ProjectedAxis:
        """Return an axis's pencil, projected onto x's factor and the best of the candidates."""
        basis = _extended_basis(None if x is None else x.factors[axis], candidates)
        # Projecting (A + σM)⁻¹M keeps the smooth modes accurate, as it does in the full format.
        # If that gives K, the projected pencil is (I − σK, K).
        pencil, shift = self._pencils[axis], self._lowest[axis]
        test_basis = pencil.solve_transposed(shift, basis.conj())
        mass = test_basis.T @ (pencil.mass @ basis)
        reduction = reduce_pencil(np.eye(len(mass)) - shift * mass, mass, "auto")
        return _ProjectedAxis(basis, reduction.forward @ test_basis.T, reduction)

    def _correct(
        self, axes: Sequence[_ProjectedAxis], residual: TuckerSum, x: Tucker | None, tol: float
    ) -> Cycle:
        """Solve the projected equation for a correction, add it to x, and truncate."""
        solver, gap, lowest = self._projected_solver(axes)
        correction = solver.solve(residual.contracted([axis.test for axis in axes]))
        iterations = 1
        if not self._is_laplace_like:
            terms = self._operator.map_matrices(
                lambda k, matrix: axes[k].test @ (matrix @ axes[k].basis)
            )
            correction, iterations = _run_gmres(KroneckerProducts(terms), solver, correction)

        bases = [axis.basis for axis in axes]
        adjoints = [basis.conj().T for basis in bases]
        core = correction if x is None else correction + x.contracted(adjoints)
        identities = [np.eye(n) for n in core.shape]
        untruncated = Tucker(core, identities)
        norm = untruncated.norm() or 1.0
        kept = untruncated.truncated(tol * norm)
        return Cycle(
            solution=kept.mode_products(bases),
            change=Tucker(correction, identities).norm() / norm,
            truncation_error=Tucker(core - kept.to_array(), identities).norm() / norm,
            iterations=iterations,
            gap=gap,
            lowest=lowest,
        )

    def _projected_solver(
        self, axes: Sequence[_ProjectedAxis]
    ) -> tuple[LaplaceLikeSolver, float, float]:
        """Return the projected preconditioning operator's solver, and its `gap` and `lowest`."""
        # The forward transforms are in `test`, and so go onto the factors. Applied to a core, which
        # has rounding errors of one size in all its entries, they would magnify them beyond use.
        reductions = [
            replace(axis.reduction, forward=np.eye(len(axis.reduction.form))) for axis in axes
        ]
        solver = LaplaceLikeSolver(reductions, MPI.COMM_SELF)
        solver.shift = self._shift

        null_count = 1 if self._is_singular else 0
        modes = solver.smallest_modes(null_count + 1)
        solver.dropped = [mode.index for mode in modes[:null_count]]
        gap, lowest = 1.0, np.inf
        if len(modes) > null_count:
            smallest = modes[null_count]
            gap = smallest.gap
            if gap < SINGULAR_GAP:
                solver.dropped.append(smallest.index)
            if gap > RESONANT_GAP:
                lowest = abs(smallest.value)
        if not self._is_laplace_like and gap < RESONANT_GAP:
            # The resonance is the preconditioning operator's, and need not be the operator's.
            solver.shift += _DETUNING * self._lowest[0]
            solver.dropped = []
        return solver, gap, lowest


def _spread_shifts(values: Array, floor: float) -> list[complex]:
    """Choose shifts among complex values: the smallest, then each time the one farthest from all.

    Distances are relative, to a modulus of at least `floor`, so the shifts spread geometrically.
    """
    chosen = [values[np.argmin(np.abs(values))]]
    distances = np.full(len(values), np.inf)
    while len(chosen) < _SHIFT_COUNT:
        scales = np.minimum(np.abs(values), abs(chosen[-1])) + floor
        distances = np.minimum(distances, np.abs(values - chosen[-1]) / scales)
        chosen.append(values[np.argmax(distances)])
    return [complex(value) for value in chosen]


def _extended_basis(factor: Array | None, candidates: Array) -> Array:
    """Return an orthonormal basis of e₀, `factor`, and the leading directions of `candidates`.

    e₀ is the first basis function, which is the constant where that is a null vector or nearly one.
    """
    kept = [np.eye(len(candidates), 1)]
    if factor is None:
        most, cutoff = _MOST_FIRST_DIRECTIONS, _FIRST_CUTOFF
    else:
        most, cutoff = _MOST_LATER_DIRECTIONS, _LATER_CUTOFF
        kept.append(factor)
    basis = np.linalg.qr(np.hstack(kept))[0]
    candidates = candidates / power_of_two_near(float(np.abs(candidates).max()))
    norm = float(np.linalg.norm(candidates))
    for _ in range(_GRAM_SCHMIDT_PASSES):
        candidates = candidates - basis @ (basis.conj().T @ candidates)
    directions = truncated_left_svd(candidates, cutoff * norm)[0]
    return np.linalg.qr(np.hstack([basis, directions[:, :most]]))[0]


def _run_gmres(
    operator: KroneckerProducts, preconditioner: LaplaceLikeSolver, preconditioned_rhs: Array
) -> tuple[Array, int]:
    """Return the iterate of one left-preconditioned GMRES cycle, and its number of steps."""
    shape, size = preconditioned_rhs.shape, preconditioned_rhs.size

    def apply(vector: Array) -> Array:
        return preconditioner.solve(operator.apply(vector.reshape(shape), MPI.COMM_SELF)).ravel()

    residual_norms: list[float] = []
    # GMRES squares its entries, which could overflow or underflow in the data's own units.
    unit = power_of_two_near(float(np.abs(preconditioned_rhs).max()))
    solution, _ = gmres(
        LinearOperator((size, size), apply, dtype=preconditioned_rhs.dtype),
        preconditioned_rhs.ravel() / unit,
        rtol=_GMRES_RTOL,
        restart=_GMRES_STEPS,
        maxiter=1,
        callback=residual_norms.append,
        callback_type="pr_norm",
    )
    return unit * solution.reshape(shape), max(len(residual_norms), 1)
