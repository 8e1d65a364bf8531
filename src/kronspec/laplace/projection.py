"""Solving a Kronecker system in Tucker format, by projection onto growing bases.

For a Laplace-like equation, the solution's fibres along an axis lie near the span of (A + sM)⁻¹
times those of the source, where s runs over the spectrum of the other axes. A cycle makes such
vectors from the residual, adds them to the bases, has the small projected equation solved, and
truncates. Any other operator takes those vectors from its preconditioning operator.

The bases are real if the operator and the right-hand side both are, and otherwise complex.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Matrix
from ..formats.full import FullTensor
from ..formats.scaling import power_of_two_near, scaled_norm
from ..formats.spans import extended_basis
from ..formats.tucker import Tucker, triangular_factor
from ..formats.tucker_sum import TuckerSum
from ..kronecker.images import images
from ..kronecker.operators import KroneckerProducts, KroneckerSum, LinearCombination, TensorMap
from ..parallel.collective import distribute_jobs, from_root
from .banded import BandedPencil
from .inverse import RESONANT_GAP
from .projected import ProjectedAxis, Projection, orthonormal_basis
from .spectrum import smallest_modes

# For each axis and cycle: the shifts s, and the random mixtures of the residual's fibres that are
# solved for at each. Both are empirical.
_SHIFT_COUNT, _ROUGH_SHIFT_COUNT = 48, 20
_COLUMNS_PER_SHIFT = 2

# How many directions a cycle may add to a basis, and the share of the candidates' norm that it may
# leave out. The first cycle has the whole solution to find, down to rounding. A later one has only
# a correction, and adds to a basis that is large already. The values are empirical.
_MOST_FIRST_DIRECTIONS, _FIRST_CUTOFF = _SHIFT_COUNT, 1e-15
_MOST_LATER_DIRECTIONS, _LATER_CUTOFF = 32, 1e-8
_MOST_ROUGH_DIRECTIONS = 20

# A singular axis cannot be solved with at s = 0. Relative to its lowest nonzero eigenvalue, a
# shift below the first value counts as zero, and is replaced by the second. Empirical.
_ZERO_SHIFT, _ZERO_SHIFT_REPLACEMENT = 1e-6, 1e-2


class CoreSolution(NamedTuple):
    """The solution of a projected equation, and an estimate of its error unless it is direct."""

    core: Array
    error: Array | None
    iterations: int


CoreSolver = Callable[[TensorMap, FullTensor], CoreSolution]  # collective, and gives whole cores


@dataclass
class Cycle:
    """The outcome of one cycle of `ProjectionSolver`. Norms are of a function's coefficients."""

    solution: Tucker
    norm: float  # of the solution
    change: float  # the norm of the correction or of its error, relative to the solution's
    truncation_error: float  # the norm of what truncation took off, likewise
    iterations: int  # of the projected equation's solver
    gap: float  # the projected preconditioning operator's distance from resonance: `Mode.gap`
    lowest: float  # the modulus of its smallest eigenvalue, or infinity near a resonance


@dataclass
class KroneckerSystem:
    """The operator of an equation, with what a projection needs to know of it.

    Attributes
    ----------
    preconditioning_operator : KroneckerSum
        A Laplace-like operator near `operator`, with banded pencils.
    eigenvalue_ranges : sequence of (complex, float)
        Each axis's lowest eigenvalue, with its sign or phase, and the modulus of its highest. A few
        orders of magnitude are near enough.
    recombinations : sequence of matrix
        For each axis, the map from the unknowns to the coefficients of their function.
    is_laplace_like : bool
        Whether the two operators are the same.
    is_singular : bool
        Whether the first unknown is a null vector. The first equation is then left out.
    kept : sequence of array
        If not empty, for each axis columns that its basis always spans.
    is_rough : bool
        Whether a few digits of the solution are enough, which smaller bases give.
    """

    operator: KroneckerProducts
    preconditioning_operator: KroneckerSum
    eigenvalue_ranges: Sequence[tuple[complex, float]]
    recombinations: Sequence[Matrix]
    is_laplace_like: bool
    is_singular: bool = False
    kept: Sequence[Array] = ()
    is_rough: bool = False


class ProjectionSolver:
    """An iteration for operator @ x = rhs, with x and rhs in Tucker format.

    Every process holds those whole. They share out the work on the axes, and the projected
    equation. `method` is the way to reduce a pencil, as in `reduce_pencil`.
    """

    def __init__(self, system: KroneckerSystem, method: str, comm: Comm) -> None:
        self._system, self._method, self._comm = system, method, comm
        nearby = system.preconditioning_operator
        self._pencils = [BandedPencil(*pencil) for pencil in nearby.pencils]
        self._shift = nearby.shift
        self._lowest = [lowest for lowest, _ in system.eigenvalue_ranges]
        self._highest = [highest for _, highest in system.eigenvalue_ranges]
        self._dtype = np.result_type(system.operator.dtype, nearby.dtype, *self._lowest)
        self._shift_count = _ROUGH_SHIFT_COUNT if system.is_rough else _SHIFT_COUNT
        self._is_singular = system.is_singular
        self._ritz_values: list[Array] = []  # of each axis, from the last cycle
        self._generator = np.random.default_rng(0)  # seeded, so that all processes draw alike

    def residual(self, rhs: TuckerSum, x: Tucker | None) -> TuckerSum:
        """Return rhs − operator @ x as a sum of terms, unrounded. None stands for x = 0."""
        if x is not None:
            rhs = TuckerSum([*rhs.terms, *images(self._system.operator, x * -1.0)])
        return rhs.without_first_entry() if self._is_singular else rhs

    def cycle(
        self, rhs: TuckerSum, x: Tucker | None, solve: CoreSolver, tol: float, floor: float = 0.0
    ) -> Cycle:
        """Return an improvement on x, truncated to a relative `tol` or an absolute `floor`.

        Collective.
        """
        if x is None:
            self._ritz_values = []  # those of another right-hand side may lack the rough modes
        residual = self.residual(rhs, x)
        candidates = [self._candidates(axis, residual) for axis in range(len(self._pencils))]
        jobs = [partial(self._project, axis, columns, x) for axis, columns in enumerate(candidates)]
        projection = Projection(distribute_jobs(self._comm, jobs), self._comm)
        self._ritz_values = [axis.reduction.eigenvalues for axis in projection.axes]
        step = solve(self._projected_operator(projection), projection.equations(residual))
        cycle = from_root(self._comm, partial(self._corrected, projection, x, step, tol, floor))
        cycle.solution.comm = self._comm
        return cycle

    def _candidates(self, axis: int, residual: TuckerSum) -> Array:
        """Return columns for a basis: (A + sM)⁻¹ times the residual's fibres. Collective."""
        fibres = residual.sketch(axis, self._generator)
        shape = self._shift_count, fibres.shape[1], _COLUMNS_PER_SHIFT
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
                return [self._shift + lowest / 2**k for k in range(self._shift_count)]
            return [self._shift] * self._shift_count
        if not self._ritz_values:
            low = min((self._lowest[k] for k in others), key=abs)
            moduli = np.geomspace(
                abs(low), max(self._highest[k] for k in others), self._shift_count
            )
            return (self._shift + low / abs(low) * moduli).tolist()
        sums = reduce(np.add.outer, [self._ritz_values[k] for k in others]).ravel() + self._shift
        if is_real:
            sums = sums[sums.imag >= 0]  # `real_span` covers the conjugates
        if self._is_singular:
            sums[np.abs(sums) < _ZERO_SHIFT * abs(lowest)] = _ZERO_SHIFT_REPLACEMENT * lowest
        return _spread_shifts(sums, abs(lowest), self._shift_count)

    def _project(self, axis: int, candidates: Array, x: Tucker | None) -> ProjectedAxis:
        """Return an axis's pencil, projected onto x's factor and the best of the candidates."""
        kept = [own[axis] for own in (self._system.kept, x and x.factors) if own]
        most, cutoff = _MOST_LATER_DIRECTIONS, _LATER_CUTOFF
        if self._system.is_rough:
            most = _MOST_ROUGH_DIRECTIONS
        elif not kept:
            most, cutoff = _MOST_FIRST_DIRECTIONS, _FIRST_CUTOFF
        basis = orthonormal_basis(len(candidates), kept)
        basis = extended_basis(basis, candidates, cutoff * float(scaled_norm(candidates)), most)
        return ProjectedAxis.of(self._pencils[axis], self._lowest[axis], basis, self._method)

    def _projected_operator(self, projection: Projection) -> TensorMap:
        """Return the operator on cores, with its preconditioning operator."""
        nearby = projection.laplace_like(self._shift)
        if self._system.is_laplace_like:
            return nearby  # whose inverse leaves out a null mode
        terms = self._system.operator.terms
        if self._is_singular:
            # The free level becomes the multiplier of the first equation, which is so left out.
            first, *others = (_first_entry_alone(n) for n in self._system.operator.shape_in)
            terms = [*terms, (self._lowest[0] * first, *others)]
        return LinearCombination([(1.0, projection.operator(terms))], nearby)

    def _corrected(
        self, projection: Projection, x: Tucker | None, step: CoreSolution, tol: float, floor: float
    ) -> Cycle:
        """Add the projected equation's solution to x, and truncate."""
        bases = projection.bases
        # The trial functions of a high order nearly cancel at a corner. A norm of the unknowns
        # would magnify the rounding errors there far beyond anything that the function shows.
        triangles = [triangular_factor(r @ v) for r, v in zip(self._system.recombinations, bases)]

        def size_of(core: Array) -> float:
            return float(scaled_norm(Tucker(core, triangles).to_array()))

        changes = [step.core] if step.error is None else [step.core, step.error]
        if self._is_singular:
            for change in changes:
                change.flat[0] = 0
        core = step.core
        if x is not None:
            core = core + x.contracted([basis.conj().T for basis in bases])
        untruncated = Tucker(core, [np.eye(n) for n in core.shape])
        size = size_of(core)
        norm = size or 1.0
        kept = untruncated.truncated(max(tol, floor / norm) * min(untruncated.norm(), norm))
        return Cycle(
            kept.mode_products(bases),
            size,
            max(map(size_of, changes)) / norm,
            size_of(core - kept.to_array()) / norm,
            step.iterations,
            *self._gap_and_lowest(),
        )

    def _gap_and_lowest(self) -> tuple[float, float]:
        """Return those of the last cycle: see `Cycle`."""
        null_count = 1 if self._is_singular else 0
        modes = smallest_modes(self._ritz_values, self._shift, null_count + 1)[null_count:]
        if not modes:
            return 1.0, np.inf
        return modes[0].gap, abs(modes[0].value) if modes[0].gap > RESONANT_GAP else np.inf


def _first_entry_alone(size: int) -> Matrix:
    """Return the matrix e₀ e₀ᵀ."""
    return sp.csr_matrix(([1.0], ([0], [0])), shape=(size, size))


def _spread_shifts(values: Array, floor: float, count: int) -> list[complex]:
    """Choose shifts among complex values: the smallest, then each time the one farthest from all.

    Distances are relative, to a modulus of at least `floor`, so the shifts spread geometrically.
    """
    chosen = [values[np.argmin(np.abs(values))]]
    distances = np.full(len(values), np.inf)
    while len(chosen) < count:
        scales = np.minimum(np.abs(values), abs(chosen[-1])) + floor
        distances = np.minimum(distances, np.abs(values - chosen[-1]) / scales)
        chosen.append(values[np.argmax(distances)])
    return [complex(value) for value in chosen]
