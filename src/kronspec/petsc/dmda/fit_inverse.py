"""The inverse of a `MatrixFit`: its model's solver, and that of the rows set aside."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ...laplace.settings import Settings
from ...parallel.messages import global_sum
from ...stencils.fast_solver import FastSolver, suits
from ...stencils.model import StencilModel
from ...stencils.pencils import largest
from ...stencils.pins import PinnedSolver
from .matrix_fit import MatrixFit

# An inexact model's lowest eigenvalue is in doubt below this share of the gap above it. It is
# raised to the matrix's Rayleigh quotient, within these shares: more would spoil the next modes.
_LEAST_LIFT, _MOST_LIFT = 1e-6, 0.3
# Of Jacobi's method on the rows aside. A corner may hang on an edge, that on a face, and that on a
# fixed point. An even number could be indefinite.
_ASIDE_SWEEPS = 5
_CURVATURE_STEPS = 40  # of CG, which smooth the edge of a hole enough to show a wave number


class FitInverse:
    """The inverse of a fit, for vectors of this process's rows. All of it is collective.

    Fixed rows and one-sided faces are *aside*, and are eliminated as in a block LU factorization.
    `previous` is the `solver` of an earlier matrix, whose decompositions are kept where they fit.
    """

    def __init__(self, fit: MatrixFit, settings: Settings, previous: Any) -> None:
        self._matrix, self._to_box, self._to_rows = fit.matrix, fit.to_box, fit.to_rows
        self.solver: Any = None
        self.is_indefinite = False  # whether the matrix is known to be
        self.is_far_too_low = False  # whether the model is indefinite, and the matrix may not be
        self._notes = [f"{fit.fixed_count} diagonal rows set aside"]
        is_aside = np.ones(fit.boxes.local_shape, bool)
        if fit.model is not None:
            boxes, self._window = fit.boxes.within(fit.model.kept)
            is_aside[self._window] = fit.fixed[self._window]
            self._scalings = fit.inverse_left[self._window], fit.inverse_right[self._window]
            self._set_up_solver(fit, fit.model, boxes, settings, previous)
        self._aside = np.flatnonzero(fit.mask_of_rows(is_aside))
        diagonal = fit.matrix.diagonal[self._aside]
        self._aside_diagonal = np.where(diagonal != 0, diagonal, 1)
        is_diagonal = fit.mask_of_rows(fit.fixed)[self._aside]
        face_count = int(global_sum(fit.matrix.comm, np.count_nonzero(~is_diagonal)))
        if face_count:
            self._notes.append(f"{face_count} one-sided boundary rows eliminated")
        self._has_aside_rows = bool(face_count) or fit.matrix.any(fit.penalties)
        if self._has_aside_rows:
            self._aside_block = fit.matrix.part(self._aside)

    def _set_up_solver(
        self, fit: MatrixFit, model: StencilModel, boxes: Any, settings: Settings, previous: Any
    ) -> None:
        if not fit.is_exact:
            model = replace(model, shift=model.shift + self._lift(fit, model))
        if settings.method != "recursive" and suits(model):
            self.solver = FastSolver(model, boxes, fit.is_exact, previous)
        else:
            from ...stencils.general_solver import GeneralSolver  # slow to load

            self.solver = GeneralSolver(model, boxes, settings, previous)
        self._solver = self.solver
        pins = fit.pins[
            :, [all(at in span for at, span in zip(pin, model.kept)) for pin in fit.pins.T]
        ]
        if pins.size:
            pins = pins - np.array([[span.start] for span in model.kept])
            self._solver = PinnedSolver(self.solver, model, boxes, pins)
            self._notes.append(f"{pins.shape[1]} of them held by a low-rank correction")
        kind = (
            model.symmetry
            if np.dtype(self.solver.dtype).kind == "c"
            else model.symmetry and "symmetric"
        )
        self._kernels = [
            f"{kind or 'unsymmetric'} Kronecker sum",
            *self.solver.describe(fit.layout.axis_names),
        ]

    def describe(self) -> list[str]:
        """Return the lines of the PC's view."""
        return [", ".join(self._notes), *(self._kernels if self.solver else [])]

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        """Set `out` to the inverse, or its transpose, times `rhs`."""
        aside, matrix = self._aside, self._matrix
        values, load = self._solve_aside(rhs[aside], transposed), rhs
        if matrix.any(values) and self._has_aside_entries(in_rows=transposed):
            out[:] = 0
            out[aside] = values
            load = rhs - matrix.product(out, transposed)
        self._solve_kept(load, out, transposed)
        if self._has_aside_entries(in_rows=not transposed):
            out[aside] = 0
            load = rhs[aside] - matrix.product(out, transposed)[aside]
            values = self._solve_aside(load, transposed)
        out[aside] = values

    def _has_aside_entries(self, in_rows: bool) -> bool:
        return self._has_aside_rows if in_rows else self._has_aside_columns

    @cached_property
    def _has_aside_columns(self) -> bool:
        """Whether any kept row has entries in the columns of the rows aside."""
        probe = np.zeros(self._matrix.local_size)
        probe[self._aside] = np.random.default_rng(0).uniform(1, 2, len(self._aside))
        image = self._matrix.product(probe)
        image[self._aside] = 0
        return self._matrix.any(image)

    def _solve_aside(self, rhs: Array, transposed: bool) -> Array:
        values = rhs / self._aside_diagonal
        for _ in range(_ASIDE_SWEEPS - 1 if self._has_aside_rows else 0):
            values += (rhs - self._aside_block.product(values, transposed)) / self._aside_diagonal
        return values

    def _solve_kept(self, rhs: Array, out: Array, transposed: bool) -> None:
        """Set the rows of `out` that are not aside to the solution. The others are undefined."""
        if self.solver is None:
            return
        before, after = self._scalings[::-1] if transposed else self._scalings
        if np.iscomplexobj(rhs) and not self._matrix.any(rhs.imag):
            rhs = rhs.real  # which halves the work, and leaves no imaginary rounding errors
        load = self._solver.empty(np.result_type(rhs, before))
        np.multiply(self._to_box(rhs)[self._window], before, out=load)
        box = self._to_box(out)
        np.multiply(self._solver.solve(load, transposed), after, out=box[self._window])
        rows = self._to_rows(box)
        if not np.may_share_memory(rows, out):
            out[:] = rows

    def _lift(self, fit: MatrixFit, model: StencilModel) -> float:
        """Return the shift that makes an inexact model definite, unless the matrix is not."""
        lowest = model.lowest
        if lowest is None:
            gaps = [
                largest(a) / largest(m) * (np.pi / a.shape[0]) ** 2 for a, m in model.kept_pencils
            ]
            return _MOST_LIFT * min(filter(None, gaps), default=1.0) * model.annihilates_constants
        most = _MOST_LIFT * lowest.gap
        is_negative = lowest.value < -most
        if lowest.value >= most or (is_negative and model.symmetry != "Hermitian"):
            return 0.0
        boxes, window = fit.boxes.within(model.kept)
        wave = boxes.outer([mode.vector for mode in model.modes if mode])
        vector = np.zeros(fit.boxes.local_shape, np.result_type(wave, fit.inverse_right))
        vector[window] = wave * fit.inverse_right[window]
        if is_negative:
            self.is_indefinite = _finds_negative_curvature(fit, fit.to_rows(vector), model.phase)
            self.is_far_too_low = not self.is_indefinite
            if self.is_indefinite:
                return 0.0
        image = fit.product(vector)[window] * fit.inverse_left[window]
        quotient = fit.matrix.dot(wave, image).real
        return (
            float(np.clip(quotient, max(lowest.value, _LEAST_LIFT * lowest.gap), most))
            - lowest.value
        )


def _finds_negative_curvature(fit: MatrixFit, start: Array, sign: complex) -> bool:
    """Return whether CG from a vector proves that sign · A is not definite."""
    matrix = fit.matrix
    weights = np.abs(matrix.diagonal)
    weights = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    direction, residual = (
        start,
        np.divide(start, weights, out=np.zeros_like(start), where=weights > 0),
    )
    size = first = matrix.dot(start, residual).real
    for _ in range(_CURVATURE_STEPS):
        if size <= np.finfo(float).eps * first:
            break
        image = sign * matrix.product(direction)
        curvature = matrix.dot(direction, image).real
        if curvature <= 0:
            return True
        residual = residual - size / curvature * image
        last, size = size, matrix.dot(residual, weights * residual).real
        direction = weights * residual + size / last * direction
    return False
