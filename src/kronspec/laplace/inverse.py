"""The inverse of an operator's preconditioning operator, the Laplace-like one nearest to it."""

import math
from collections.abc import Sequence
from typing import Any

from .._types import Array, Comm
from ..errors import ProblemError
from ..formats.full import FullTensor
from ..kronecker.kronecker_sum_fit import fit_kronecker_sum
from ..kronecker.operators import KroneckerSum, NestedSum, Pinned, TensorMap, WeakPencil
from ..kronecker.terms import same_matrix
from .long_axis import LongAxisSolver, long_axis_solver
from .nested import NestedSolver
from .reduced_sum import ReducedSum
from .settings import DEFAULT_BLOCK_SIZE
from .solver import LaplaceLikeSolver, reduce_pencils, same_pencils
from .spectrum import Mode, smallest_modes

# A mode with a smaller gap is a null mode: its terms cancel to within a thousand roundings.
SINGULAR_GAP = 2e-13
# A mode with a smaller gap is near resonance, and a preconditioner would magnify it by more than
# the inverse of this. Empirical.
RESONANT_GAP = 1e-3

# How many modes are examined beyond the expected null modes. Symmetry repeats a resonant
# eigenvalue, six times on a cube, and this leaves room to see past the copies.
_EXTRA_MODES = 16
# Shifts that may take a preconditioning operator off a resonance, relative to the resonant mode's
# scale, in order of preference. Empirical: well above RESONANT_GAP, and yet a small change.
_DETUNINGS = (0.03, 0.011, -0.03, -0.011)
# The preferred shift is taken if it gets this share of the distance that the best one gets.
_ENOUGH_DETUNING = 0.5

Kernel = LaplaceLikeSolver | NestedSolver | LongAxisSolver


class ApproximateInverse:
    """The inverse of the Laplace-like operator that is nearest to a given operator.

    That preconditioning operator may be the operator itself. Null modes are then left out of the
    solution, which gives a generalized inverse. Construction is collective.

    Parameters
    ----------
    operator : TensorMap
        Needs Kronecker terms with square factors.
    method, block_size
        As ``-pc_laplace_method`` and ``-pc_laplace_block_size``.
    previous : ApproximateInverse, optional
        If it has the same pencils, its solver is taken over, and it must not be used again.
    null_modes : int
        How many null modes are expected, and so are no resonance. A `Pinned` operator has one.

    Attributes
    ----------
    is_exact : bool
        Whether the operator is Laplace-like itself.
    gap : float
        The relative distance from resonance (see `Mode.gap`), expected null modes aside.
    lowest : float
        The modulus of the smallest eigenvalue that is not null, before `KroneckerSum.scale`.
    """

    def __init__(
        self,
        operator: TensorMap,
        comm: Comm,
        method: str = "auto",
        block_size: int = DEFAULT_BLOCK_SIZE,
        previous: "ApproximateInverse | None" = None,
        null_modes: int = 0,
    ) -> None:
        fit = fit_kronecker_sum(operator) if operator.shape_in == operator.shape_out else None
        if fit is None:
            raise ProblemError("LaplaceLikePC needs Kronecker terms with square factors")
        preconditioning_operator, self.is_exact = fit
        self.shape = operator.shape_in
        self._comm = comm
        self._scale = preconditioning_operator.scale
        self._pin_weight = operator.weight if isinstance(operator, Pinned) else None

        self._decomposition_count: int = previous._decomposition_count if previous else 0
        self._operator = preconditioning_operator
        if previous is not None and _have_same_modes(previous._operator, self._operator):
            self._solver: Kernel = previous._solver
        else:
            self._solver = _kernel_for(self._operator, method, comm, block_size)
            self._decomposition_count += 1
        self._solver.shift = preconditioning_operator.shift

        if self._pin_weight is not None:
            null_modes = max(null_modes, 1)
        self.gap, self.lowest = self._treat_small_modes(null_modes)

    def _treat_small_modes(self, expected_null: int) -> tuple[float, float]:
        """Drop the null modes or shift away from a resonance, and return `gap` and `lowest`."""
        solver = self._solver
        modes = solver.smallest_modes()
        if expected_null or modes[0].gap < RESONANT_GAP:
            modes = solver.smallest_modes(expected_null + _EXTRA_MODES)
        null = [mode for mode in modes if mode.gap < SINGULAR_GAP]
        unexpected = modes[min(expected_null, len(null)) :]
        gap = unexpected[0].gap if unexpected else 1.0
        lowest = next((abs(mode.value) for mode in modes if mode not in null), math.inf)
        if self.is_exact or gap >= RESONANT_GAP:
            solver.dropped = [mode.index for mode in null]
            return gap, lowest
        # The resonance is the preconditioning operator's, and need not be the operator's.
        solver.dropped = []
        solver.shift = self._detuned_shift(unexpected, lowest)
        return gap, self._lowest_at(solver.shift)

    def _detuned_shift(self, modes: Sequence[Mode], lowest: float) -> complex:
        """Return a shift near the present one that takes modes[0] and the rest away from zero."""
        scale = modes[0].scale or (lowest if lowest < math.inf else 1.0)
        # Towards the rest of the spectrum if that will do, so that a definite PC stays so.
        scale = math.copysign(scale, modes[-1].value.real)
        shifts = [self._solver.shift + scale * detuning for detuning in _DETUNINGS]
        distances = [self._lowest_at(shift) for shift in shifts]
        enough = _ENOUGH_DETUNING * max(distances)
        return next(shift for shift, distance in zip(shifts, distances) if distance >= enough)

    def _lowest_at(self, shift: complex) -> float:
        """Return the modulus of the smallest eigenvalue, if the operator had this shift."""
        return abs(smallest_modes(self.axis_eigenvalues, shift)[0].value)

    @property
    def is_singular(self) -> bool:
        """Whether the operator itself is known to have a null mode that was not expected."""
        return self.is_exact and self.gap < SINGULAR_GAP

    @property
    def axis_eigenvalues(self) -> list[Array]:
        """Each axis's eigenvalues.

        Those of the preconditioning operator are their sums, shifted and scaled.
        """
        return [reduction.eigenvalues for reduction in self._solver.reductions]

    @property
    def sensitivity(self) -> float:
        """The condition number of the preconditioning operator's lowest eigenvalues."""
        return math.prod(reduction.sensitivity for reduction in self._solver.reductions)

    @property
    def _is_diagonal(self) -> bool:
        is_banded = isinstance(self._solver, LongAxisSolver)
        return is_banded or all(reduction.is_diagonal for reduction in self._solver.reductions)

    @property
    def kernel(self) -> str:
        """The kernel's name for reports: "diagonal" if every axis is, "banded" or "recursive"."""
        if isinstance(self._solver, LongAxisSolver):
            return "banded"
        return _kernel_name(self._is_diagonal)

    def apply(self, rhs: Array, out: Array | None = None, transposed: bool = False) -> Array:
        """Return the inverse, or its transpose, times `rhs`.

        Both tensors are this process's slab of axis 0, and `out` may be `rhs`. Collective.
        """
        # The first equation of a pinned operator stands alone: weight · x₀ = b₀.
        holds_pin = self._pin_weight is not None and self._comm.rank == 0
        pinned_rhs: Any = rhs.flat[0] if holds_pin else 0.0
        first = self._balancing_entry(rhs, transposed) if self._pin_weight is not None else 0.0
        if holds_pin and first != pinned_rhs:
            rhs = rhs.copy()
            rhs.flat[0] = first
        solve = self._solver.solve_transposed if transposed else self._solver.solve
        out = solve(rhs, out)
        if self._scale != 1:
            out /= self._scale
        if holds_pin:
            out.flat[0] = pinned_rhs / self._pin_weight
        return out

    @property
    def plain_solver(self) -> LaplaceLikeSolver | None:
        """The solver, if an exact solve is no more than a call of it."""
        solver = self._solver
        is_plain = self.is_exact and self._scale == 1 and self._pin_weight is None
        is_plain = is_plain and not solver.dropped
        return solver if is_plain and isinstance(solver, LaplaceLikeSolver) else None

    def solve_shifted(self, amount: complex, slab: Array) -> None:
        """Overwrite a slab with its solution, for that much more of the mass in the operator."""
        solver = self._solver
        kept = solver.shift, solver.dropped
        solver.shift, solver.dropped = self._operator.shift + amount / self._scale, []
        try:
            solver.solve(slab, slab)
        finally:
            solver.shift, solver.dropped = kept
        slab /= self._scale

    def _balancing_entry(self, rhs: Array, transposed: bool) -> complex:
        """Return the first entry with which a singular equation would have a solution.

        In a strong form any will do, as dropping the null mode changes that entry alone.
        """
        is_weak = any(isinstance(pencil, WeakPencil) for pencil in self._operator.pencils)
        solver = self._solver
        if transposed or not is_weak or not solver.dropped or isinstance(solver, LongAxisSolver):
            return 0.0
        rows = [one.forward[[i]] for one, i in zip(solver.reductions, solver.dropped[0])]
        tensor = FullTensor(rhs, self.shape, self._comm)
        null_part = tensor.contracted([row / row[0, 0] for row in rows]).item()
        return tensor.first_entry() - null_part

    def describe(self) -> list[str]:
        """Return the lines of the PC's view."""
        role = "exact solver" if self.is_exact else "preconditioner from a nearby operator"
        lines = [f"Laplace-like {role}, {self.kernel} kernel"]
        for axis, reduction in enumerate(self._solver.reductions):
            is_section = len(reduction.form) < self.shape[axis]
            kernel = "banded" if is_section else _kernel_name(reduction.is_diagonal)
            lines.append(f"axis {axis}, size {self.shape[axis]}: {kernel} ({reduction.reason})")
        if not self._is_diagonal:
            lines.append(f"block size {self._solver.block_size}")
        if self._solver.dropped:
            lines.append(f"null modes left out: {len(self._solver.dropped)}")
        lines.append(f"decompositions so far: {self._decomposition_count}")
        return lines


def _have_same_modes(one: KroneckerSum, other: KroneckerSum) -> bool:
    if isinstance(one, NestedSum) or isinstance(other, NestedSum):
        is_nested = isinstance(one, NestedSum) and isinstance(other, NestedSum)
        if not (is_nested and same_matrix(one.density, other.density)):  # type: ignore[attr-defined]
            return False
    return same_pencils(one.pencils, other.pencils)


def _kernel_for(operator: KroneckerSum, method: str, comm: Comm, block_size: int) -> Kernel:
    if isinstance(operator, ReducedSum):
        return LaplaceLikeSolver(operator.reductions, comm, block_size)
    if isinstance(operator, NestedSum):
        return NestedSolver(operator, method, comm, block_size)
    if method == "auto" and (solver := long_axis_solver(operator.pencils, comm)):
        return solver
    return LaplaceLikeSolver(reduce_pencils(operator.pencils, method, comm), comm, block_size)


def _kernel_name(is_diagonal: bool) -> str:
    return "diagonal" if is_diagonal else "recursive"
