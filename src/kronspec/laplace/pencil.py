"""One axis of a Laplace-like equation, reduced to diagonal or quasi-triangular form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.linalg

from .._types import Array, Matrix
from ..basis.polynomial import REMEMBERED_AXES, REMEMBERED_DEGREE
from ..errors import ProblemError
from ..formats.eigenvalues import eigvals
from ..formats.mode_product import dense
from .graded_pencil import symmetric_decomposition
from .inverted_pencil import Decomposition, InvertedPencil, invert_pencil

# Diagonalizing would lose more than half of the digits, so it is refused even when asked for.
_USELESS_CONDITION = 1e9
# "auto" diagonalizes up to a condition number of 4 √n + 10. The bound is empirical: diffusion
# alone makes the condition number grow slowly with the size n, at no loss.
_CONDITION_PER_ROOT_SIZE = 4
_CONDITION_ALLOWANCE = 10
# Nor is there a loss if the lowest modes have condition numbers below the first, and the others
# below the second times n^1.5. Those of a clamped beam reach two thirds of that.
_HARMLESS_SENSITIVITY, _HIGH_MODES_ALLOWANCE = 2, 1 / 8
# How many of the lowest eigenvalues count for the sensitivity: one more than a null mode.
_SENSITIVITY_MODES = 2
_PHASE_ROUNDING = 1e-15  # what multiplying and dividing by a phase leaves in a row
_EQUILIBRATION_SWEEPS = 8  # each halves the digits by which rows and columns differ


@dataclass(frozen=True)
class ReducedPencil:
    """A pencil (A, M) with forward @ A @ backward = form and forward @ M @ backward = I.

    All three are n × n. `form` is upper triangular, but if it is real has a 2×2 block for each pair
    of complex eigenvalues. If `is_diagonal`, those blocks are all that it has off the diagonal.
    """

    forward: Array
    backward: Array
    form: Array
    eigenvalues: Array  # complex, in the order of the form's diagonal
    is_diagonal: bool
    reason: str  # why this form was chosen, for the PC's view
    sensitivity: float = 1.0  # the largest condition number among the lowest eigenvalues

    def transposed(self) -> "ReducedPencil":
        """Return the reduction of (Aᵀ, Mᵀ).

        The modes of a triangular form are reversed, which keeps it upper triangular.
        """
        order = slice(None) if self.is_diagonal else slice(None, None, -1)
        return replace(
            self,
            forward=self.backward.T[order],
            backward=self.forward.T[:, order],
            form=self.form.T[order, order].copy(),
            eigenvalues=self.eigenvalues[order],
        )

    def without_pairs(self) -> "ReducedPencil":
        """Return the reduction whose form has no 2×2 blocks, which is complex if this has any."""
        if not np.diag(self.form, -1).any():
            return self
        form, rotation = scipy.linalg.rsf2csf(self.form, np.eye(len(self.form)))
        return replace(
            self,
            forward=rotation.T.conj() @ self.forward,
            backward=self.backward @ rotation,
            form=np.diag(np.diag(form)) if self.is_diagonal else np.triu(form),
            eigenvalues=np.diag(form).copy(),
        )

    def transposed_index(self, index: int) -> int:
        """Return the place in `transposed()` of the mode at `index`."""
        return index if self.is_diagonal else len(self.form) - 1 - index


def reduce_pencil(
    stiffness: Matrix, mass: Matrix, method: str, is_graded: bool = False
) -> ReducedPencil:
    """Return the diagonal or the Schur form of a pencil, as `method`, one of METHODS, decides.

    "auto" diagonalizes if the eigenvalues are well conditioned. Raises ProblemError for a singular
    pencil, or if "diagonal" cannot work. A pencil `is_graded` if its entries may be of any size.
    """
    stiffness, mass = dense(stiffness), dense(mass)
    is_real = not (np.iscomplexobj(stiffness) or np.iscomplexobj(mass))
    if not is_real and (a := _real_multiple(stiffness)) and (m := _real_multiple(mass)):
        # So it is for Schrödinger's equation, whose modes are then real, and cheaper.
        real, ratio = reduce_pencil(a[1], m[1], method, is_graded).without_pairs(), a[0] / m[0]
        forward = real.forward if m[0] == 1 else real.forward / m[0]
        form, eigenvalues = ratio * real.form, ratio * real.eigenvalues
        return replace(real, forward=forward, form=form, eigenvalues=eigenvalues)
    if not is_graded and is_real and len(mass) <= REMEMBERED_DEGREE:
        entries = np.array([stiffness, mass], float).tobytes()
        return remembered_reduction(entries, len(mass), method)
    if not is_graded:
        return _reduced(stiffness, mass, method)
    if is_real and method != "recursive" and (found := symmetric_decomposition(stiffness, mass)):
        return ReducedPencil(*found, _eigenvalues_of(found.form), True, "symmetric")
    rows, columns = _equilibration(stiffness, mass)
    scaled = _reduced(rows[:, None] * stiffness * columns, rows[:, None] * mass * columns, method)
    return replace(
        scaled, forward=scaled.forward * rows, backward=columns[:, None] * scaled.backward
    )


@lru_cache(maxsize=REMEMBERED_AXES)
def remembered_reduction(entries: bytes, size: int, method: str) -> ReducedPencil:
    """The reduction of a small real pencil, whose arrays are read-only."""
    stiffness, mass = np.frombuffer(entries).reshape(2, size, size).copy()
    reduced = _reduced(stiffness, mass, method)
    for array in (reduced.forward, reduced.backward, reduced.form, reduced.eigenvalues):
        array.flags.writeable = False
    return reduced


def _real_multiple(matrix: Array) -> tuple[complex, Array] | None:
    """A number of modulus 1 and a real matrix whose product is this one, if there are such."""
    if not matrix.imag.any():
        return 1.0, matrix.real.copy()
    largest = matrix.flat[np.abs(matrix).argmax()]
    turned = matrix / (phase := largest / abs(largest))
    is_real = np.abs(turned.imag) <= _PHASE_ROUNDING * np.abs(turned).max(axis=1, keepdims=True)
    return (phase, turned.real.copy()) if is_real.all() else None


def _equilibration(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Scales for the rows and the columns of a pencil on pieces of very different widths."""
    ratios = np.abs(stiffness).max(axis=1) / np.abs(mass).max(axis=1)
    least = ratios[ratios > 0].min() if ratios.any() else 1.0
    sizes = np.abs(stiffness) + least * np.abs(mass)
    rows, columns = np.ones((2, len(sizes)))
    for _ in range(_EQUILIBRATION_SWEEPS):  # Ruiz's iteration
        scaled = rows[:, None] * sizes * columns
        rows, columns = rows / np.sqrt(scaled.max(axis=1)), columns / np.sqrt(scaled.max(axis=0))
    return rows, columns


def _reduced(stiffness: Array, mass: Array, method: str) -> ReducedPencil:
    parts = [invert_pencil(*part) for part in _split_by_parity(stiffness, mass)]
    is_diagonal, reason = _choose_form(parts, method)
    if len(parts) > 1:
        reason += ", split into even and odd halves"
    forward, backward, form = _join(
        [p.diagonal_decomposition() if is_diagonal else p.schur_decomposition() for p in parts]
    )
    sensitivity = max(_sensitivity(part) for part in parts)
    return ReducedPencil(
        forward, backward, form, _eigenvalues_of(form), is_diagonal, reason, sensitivity
    )


def _split_by_parity(stiffness: Array, mass: Array) -> list[tuple[Array, Array]]:
    """Return the pencils of the even and of the odd indices if they decouple, or else the whole."""
    if len(stiffness) == 1 or _couples_parities(stiffness) or _couples_parities(mass):
        return [(stiffness, mass)]
    return [(stiffness[p::2, p::2], mass[p::2, p::2]) for p in (0, 1)]


def _couples_parities(matrix: Array) -> bool:
    return bool(matrix[0::2, 1::2].any() or matrix[1::2, 0::2].any())


def _choose_form(parts: Sequence[InvertedPencil], method: str) -> tuple[bool, str]:
    """Return whether to diagonalize, and the reason in words."""
    if method == "recursive":
        return False, "as asked"
    condition = max(part.condition_numbers.max() for part in parts)
    finding = f"eigenvalue condition number {condition:.2g}"
    if method == "diagonal":
        if condition >= _USELESS_CONDITION:
            raise ProblemError(
                f"-pc_laplace_method diagonal cannot work with an {finding}; use auto or recursive"
            )
        return True, f"as asked, {finding}"
    size = sum(len(part.eigenvalues) for part in parts)
    limit = _CONDITION_PER_ROOT_SIZE * np.sqrt(size) + _CONDITION_ALLOWANCE
    if condition > limit and max(map(_sensitivity, parts)) <= _HARMLESS_SENSITIVITY:
        limit = max(limit, _HIGH_MODES_ALLOWANCE * size**1.5)
    if condition <= limit:
        return True, f"{finding} <= {limit:.0f}"
    return False, f"{finding} > {limit:.0f}"


def _join(parts: Sequence[Decomposition]) -> Decomposition:
    """Return the whole pencil's decomposition, with the modes of one part after the other."""
    size = sum(len(part.form) for part in parts)
    forward, backward, form = np.zeros((3, size, size), np.result_type(*parts[0]))
    first_mode = 0
    for parity, part in enumerate(parts):
        modes = slice(first_mode, first_mode + len(part.form))
        indices = slice(parity, None, len(parts))
        forward[modes, indices] = part.forward
        backward[indices, modes] = part.backward
        form[modes, modes] = part.form
        first_mode = modes.stop
    return Decomposition(forward, backward, form)


def _eigenvalues_of(form: Array) -> Array:
    """Return the eigenvalues of a quasi-triangular matrix, in the order of its diagonal."""
    eigenvalues = np.diag(form).astype(complex)
    for k in np.flatnonzero(np.diag(form, -1)):
        eigenvalues[k : k + 2] = eigvals(form[k : k + 2, k : k + 2])
    return eigenvalues


def _sensitivity(part: InvertedPencil) -> float:
    """Return the largest condition number among the pencil's lowest eigenvalues."""
    lowest = np.argsort(-np.abs(part.eigenvalues))[:_SENSITIVITY_MODES]
    return float(part.condition_numbers[lowest].max())
