"""The invariant subspace of the eigenvalues nearest a target, by SLEPc's shift-and-invert."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.low_order.differential_map import differential_map_in
from ...errors import ConvergenceError, ProblemError
from ...laplace.inverse import ApproximateInverse
from ...parallel.failures import failing_together
from ...parallel.slabs import Slabs
from ...petsc import krylov
from ...petsc.error_translation import FAILED_SOLVE_CODES, callback_errors, reason_name
from ...petsc.low_order.choice import PCChoice
from ...petsc.low_order.pc import low_order_inverse_of
from ...petsc.mats.shell import create_mat
from ...petsc.monitors import show_restarts
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.runtime import PETSc, load_slepc
from ...petsc.vectors import writing
from ..discretization import mat_type
from .search_basis import SearchBasis
from .subspace import Matrices, Subspace

_EPS_TYPES = ("krylovschur", "arnoldi", "power")  # those with shift-and-invert and deflation
# The shifts to try, from the target in units of the spectrum's spacing. They are irregular, so
# that a regular spectrum cannot spoil them all.
_OFFSETS = (0.0, -0.13, 0.21, -0.47, 1.1)
# A shift must stay so many spacings from any eigenvalue, or the others lose their digits. One
# that is sought alone may be nearer.
_LEAST_DISTANCE, _LEAST_DISTANCE_ALONE = 1e-2, 1e-4
# Where B vanishes, rounding turns infinite eigenvalues into ones this much farther from the
# shift than the spacing and the nearest are.
_INFINITE = 1e10
_MOST_STALLS = 2  # one shift may stall for lying on an eigenvalue, but hardly two
_TIE = 1e-10  # distances from the target that agree to this, relatively, are equal
_EPS_TOL_SHARE, _LEAST_EPS_TOL = 1 / 10, 1e-14
_MAX_RESTARTS, _MAX_POWER_STEPS = 300, 5000
# Vectors in a Krylov space: beyond twice the count, and at least, in a first or a later search.
_SPARE_VECTORS, _FIRST_VECTORS, _LATER_VECTORS = 8, 16, 20


@contextmanager
def destroyable_after_failure(eps: Any) -> Iterator[None]:
    """A block around an EPS's solve, after an exception in which the EPS can still be destroyed.

    SLEPc cannot destroy its small dense solver in mid-step, so an extra reference keeps that.
    """
    dense = eps.getDS()
    dense.incRef()
    try:
        yield
        dense.decRef()
    finally:
        dense.destroy()


def invariant_subspace(
    discrete: DiscreteProblem,
    count: int,
    target: complex,
    spacing: float,
    tol: float,
    options: SolverOptions,
    matrices: Matrices | None = None,
) -> Subspace:
    """A subspace that holds the eigenvectors of the `count` eigenvalues nearest to `target`.

    `spacing` is about the distance between eigenvalues. The `matrices` are the discrete problem's,
    unless a projection of them is given. The options must be active. Collective.
    """
    PETSc.garbage_cleanup(discrete.comm)
    with ExitStack() as cleanup, failing_together(discrete.comm):
        search = _Search(discrete, matrices or discrete, target.imag, tol, options, cleanup)
        return search.run(count, target.real, spacing)


class _Search:
    """Repeated solves by one EPS, each deflated by the vectors of those before.

    It works on A − i `height` M, so that the target and the shifts are real on any PETSc.
    """

    _choice: PCChoice  # that of the latest EPS's KSP

    def __init__(
        self,
        discrete: DiscreteProblem,
        matrices: Matrices,
        height: float,
        tol: float,
        options: SolverOptions,
        cleanup: ExitStack,
    ) -> None:
        self._discrete, self._tol, self._options, self._cleanup = discrete, tol, options, cleanup
        self._matrices, self._comm = matrices, discrete.comm
        self._shape = matrices.stiffness.shape_in
        self._offset = 1j * height if height else 0.0
        self._dtype = np.result_type(matrices.stiffness.dtype, matrices.mass.dtype, self._offset)
        lowered = matrices.jacobian(-self._offset) if height else matrices.stiffness
        self._stiffness, self._mass = self._new_mat(lowered), self._new_mat(matrices.mass)
        self._basis = SearchBasis(self._stiffness, self._shape, self._dtype, cleanup)
        self._iterations = self._random_vecs = 0

    def _owned(self, petsc_object: Any) -> Any:
        self._cleanup.callback(petsc_object.destroy)
        return petsc_object

    def _new_mat(self, operator: Any) -> Any:
        return self._owned(
            create_mat(operator, self._comm, mat_type(self._options), dtype=self._dtype)
        )

    def run(self, count: int, target: float, spacing: float) -> Subspace:
        eps, start = self._eps_near(target, count, spacing)
        shift = eps.getTarget().real
        # A Krylov space holds one vector of each eigenspace, so search again in what is left,
        # until nothing turns up that is nearer than the last one wanted.
        found = self._solve(eps, start, count, spacing) if start.norm() else []  # B may be zero
        is_complete = not found or (count == 1 and shift == target)
        while not is_complete and len(self._basis) + 2 < math.prod(self._shape):
            distances = sorted(abs(value - target) for value in found)
            new = self._solve(eps, self._random_vec(), 1, max(spacing, distances[0]))
            found += new
            if not new:
                break  # only infinite ones are left
            if len(distances) >= count:
                reach = distances[count - 1]
                nearest = min(abs(value - shift) for value in new) - abs(shift - target)
                is_complete = nearest >= reach - _TIE * (spacing + abs(target) + reach)

        ksp = eps.getST().getKSP()
        return Subspace(
            self._matrices,
            self._basis.slabs,
            self._discrete.trial.tensor,
            f"{eps.getType()}, {krylov.describe(ksp)}",
            self._iterations,
            shift + self._offset,
            krylov.is_direct(ksp),
            *self._spectra_and_sensitivity(ksp),
        )

    def _spectra_and_sensitivity(self, ksp: Any) -> tuple[list[Array], float]:
        """What the PC tells of the spectrum: see `Subspace`."""
        stiffness, low_order = self._matrices.stiffness, low_order_inverse_of(ksp)
        source = differential_map_in(stiffness)
        if low_order is None or source is None or self._discrete.is_laplace_like:
            # The spectra of the axes are the same whatever the shift, except on pieces.
            inverse = laplace_inverse_of(ksp) if self._discrete.problem.weak is None else None
            inverse = inverse or ApproximateInverse(stiffness, self._comm)
            return inverse.axis_eigenvalues, inverse.sensitivity
        # The means of a steep reaction lie far above the floor on which the lowest modes live.
        floor = self._discrete.problem.scales.sign * source.differences.reaction_range(0.0)[0]
        nearby = stiffness.preconditioning_operator
        share = (floor - (nearby.shift if nearby else 0.0)) / len(self._shape)
        return [np.array([share]) for _ in self._shape], low_order.sensitivity

    def _eps_near(self, target: float, count: int, spacing: float) -> tuple[Any, Any]:
        """An EPS whose shift is near the target but clear of eigenvalues, and a start vector."""
        least_distance = spacing * (_LEAST_DISTANCE if count > 1 else _LEAST_DISTANCE_ALONE)
        stalls = 0
        for offset in _OFFSETS:
            shift = target + offset * spacing
            if shift + self._offset == 0 and self._discrete.is_singular:
                continue  # zero is an eigenvalue, and no PC is to blame for that
            eps = self._new_eps(shift, count)
            start = self._start_vector(eps, least_distance)
            if start is not None:
                self._choice.remember()
                return eps, start
            stalls += self._choice.has_stalled
            if stalls == _MOST_STALLS:
                raise ConvergenceError(self._choice.stall_message(self._choice.iterations))
        raise ConvergenceError(
            f"the linear solves with L - {target + self._offset:g} B did not converge "
            f"({krylov.describe(eps.getST().getKSP())}), at the target or near it"
        )

    def _new_eps(self, shift: float, count: int) -> Any:
        SLEPc = load_slepc()
        shifted = self._matrices.jacobian(-shift - self._offset)
        eps = self._owned(SLEPc.EPS().create(self._comm))
        eps.setOptionsPrefix(self._options.prefix or None)
        eps.setOperators(self._stiffness, self._mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setTarget(shift)
        is_power = self._options.text("eps_type", "") == "power"
        eps.setTolerances(
            max(_EPS_TOL_SHARE * self._tol, _LEAST_EPS_TOL),
            _MAX_POWER_STEPS * count if is_power else _MAX_RESTARTS,
        )
        transform = eps.getST()
        transform.setType(SLEPc.ST.Type.SINVERT)
        transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        transform.setPreconditionerMat(self._new_mat(shifted))
        ksp = transform.getKSP()
        self._cleanup.callback(krylov.destroy, ksp)
        rtol = krylov.rtol_for(self._tol, self._discrete.contrast[0])
        self._choice = krylov.set_defaults(ksp, shifted, rtol, self._options.prefix)
        eps.setFromOptions()
        show_restarts(eps)
        if transform.getType() != SLEPc.ST.Type.SINVERT or eps.getType() not in _EPS_TYPES:
            raise ProblemError(
                f"eigs needs shift-and-invert with deflation, which -eps_type {eps.getType()} with "
                f"-st_type {transform.getType()} does not give; "
                f"use -eps_type {' or '.join(_EPS_TYPES)}"
            )
        _restore_problem(eps)
        for name, default in (("eps_two_sided", "0"), ("rg_type", "")):
            if self._options.has(name) and self._options.text(name, "1") not in (default, "false"):
                raise ProblemError(
                    f"eigs takes no -{self._options.prefix}{name}: it finds the eigenvalues "
                    "nearest to its target, wherever they lie, with their right eigenfunctions"
                )
        eps.setTarget(shift)  # `target` has taken the option's value already
        transform.setShift(shift)
        self._set_dimensions(eps, count)
        with callback_errors():
            eps.setUp()
        krylov.refuse_inexact_preonly(ksp)
        return eps

    def _set_dimensions(self, eps: Any, count: int) -> None:
        count *= self._basis.width
        default = max(2 * count + _SPARE_VECTORS, _LATER_VECTORS if self._basis else _FIRST_VECTORS)
        room = self._basis.width * (math.prod(self._shape) - len(self._basis))
        vectors = min(int(self._options.text("eps_ncv", str(default))), room)
        eps.setDimensions(count, vectors, vectors)

    def _start_vector(self, eps: Any, least_distance: float) -> Any | None:
        """A vector after two steps of inverse iteration, or None if an eigenvalue is too near."""
        ksp = eps.getST().getKSP()
        inverse = laplace_inverse_of(ksp)
        if inverse is not None and inverse.is_singular:
            return None
        vec, image = self._random_vec(), self._owned(self._stiffness.createVecRight())
        for _ in range(2):
            vec.normalize()
            self._mass.mult(vec, image)
            try:
                self._choice.solve(image, vec)
            except PETSc.Error as error:
                if error.ierr not in FAILED_SOLVE_CODES:
                    raise
                return None
            if ksp.getConvergedReason() < 0:
                return None
        return vec if vec.norm() * least_distance < 1 else None

    def _random_vec(self) -> Any:
        """A new random Vec, seeded plane by plane to be the same on any number of processes."""
        self._random_vecs += 1
        vec = self._owned(self._stiffness.createVecRight())
        with writing(vec, self._shape) as planes:
            for k in range(len(planes)):
                seed = self._random_vecs, Slabs.even(self._shape, self._comm).owned.start + k
                planes[k] = np.random.default_rng(seed).standard_normal(self._shape[1:])
        return vec

    def _solve(self, eps: Any, start: Any, count: int, size: float) -> list[complex]:
        """The finite eigenvalues of one search, of about this size. Their vectors are kept."""
        self._set_dimensions(eps, count)
        if self._basis:
            eps.setDeflationSpace(self._basis.vecs)
        eps.setInitialSpace([start])
        with callback_errors(), destroyable_after_failure(eps), self._choice.watching():
            eps.solve()
        self._iterations += eps.getIterationNumber()
        if eps.getConverged() < count:
            reason = reason_name(load_slepc().EPS.ConvergedReason, eps.getConvergedReason())
            raise ConvergenceError(
                f"the eigensolver did not converge: {eps.getType()} stopped with {reason} after "
                f"{eps.getIterationNumber()} iterations and {eps.getConverged()} of {count} values"
            )
        values: list[complex] = []
        for k in range(eps.getConverged()):
            value = complex(eps.getEigenvalue(k))
            size = max(size, abs(values[0] - eps.getTarget())) if values else size
            if not abs(value - eps.getTarget()) <= _INFINITE * size:
                continue
            values += self._basis.add_eigenvector(eps, k)
        return values


def _restore_problem(eps: Any) -> None:
    """Undo options that describe the matrices wrongly, and refuse those that seek other values."""
    EPS = load_slepc().EPS
    # Even a self-adjoint operator has unsymmetric matrices, so -eps_gen_hermitian cannot hold.
    eps.setProblemType(EPS.ProblemType.GNHEP)
    if eps.getWhichEigenpairs() not in (EPS.Which.TARGET_MAGNITUDE, EPS.Which.TARGET_REAL):
        raise ProblemError(
            "eigs finds the eigenvalues nearest to its target, and takes no option for another "
            "part of the spectrum, such as -eps_smallest_real: move the target there"
        )
    eps.setWhichEigenpairs(EPS.Which.TARGET_MAGNITUDE)
