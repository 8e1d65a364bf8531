"""The Kronecker sum that stands for a matrix on a grid, up to scalings of its rows and columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from .._types import Array
from ..parallel.slabs import Block
from . import pencils as axis
from .fit import NEGLIGIBLE, Pencil, fit_pencils
from .lines import Lines

Symmetry = Literal["Hermitian", "symmetric"] | None  # the second for complex matrices only

# Mirrored entries that differ by this share are equal but for the rounding of their assembly.
_SYMMETRY_TOLERANCE = 1e-11
# An axis of an unsymmetric matrix is made Hermitian by scalings within this ratio, which multiplies
# the rounding errors. Stronger convection needs more.
_WIDEST_BALANCING = 100


@dataclass
class StencilModel:
    """The sum K = Σ_k M⊗…⊗A_k⊗…⊗M + shift · M⊗…⊗M in the fit A ≈ diag(left) K diag(right).

    Attributes
    ----------
    pencils : list
        (A_k, M_k) on all the planes. A plane of fixed points is coupled to no other.
    symmetry
        That of the matrix, which the pencils then have too.
    phase : complex
        The constant of modulus 1 by which `left` exceeds `right`, if there is a symmetry.
    column_scales : list of arrays
        The factor of `right` along each axis that the pencils' balancing calls for.
    kept : Block
        The planes without those at the faces that are fixed or one-sided.
    kept_pencils : list
        The pencils on those planes, with the others eliminated.
    modes : list
        The lowest mode of each kept pencil, or None if it is not Hermitian with a definite mass.
    """

    pencils: list[Pencil]
    shift: complex
    symmetry: Symmetry
    phase: complex
    column_scales: list[Array]
    kept: Block
    kept_pencils: list[Pencil]
    modes: list[axis.Mode | None]

    @property
    def lowest(self) -> axis.Mode | None:
        """The lowest mode of the kept sum, with no vector, or None if the sum is not Hermitian."""
        modes = [mode for mode in self.modes if mode is not None]
        if len(modes) < len(self.modes) or isinstance(self.shift, complex):
            return None
        value = self.shift + sum(mode.value for mode in modes)
        scale = abs(self.shift) + sum(mode.scale for mode in modes)
        # An axis that couples nothing has no gap, and does not set the scale of the low modes.
        gaps = [mode.gap for mode in modes if NEGLIGIBLE * scale < mode.gap < math.inf]
        return axis.Mode(value, np.zeros(0), scale, min(gaps, default=scale or 1.0))

    @property
    def is_void(self) -> bool:
        """Whether the sum is zero or not finite, as it is if no row of the sample was usable."""
        sizes = [abs(self.shift), *(axis.largest(a) for a, _ in self.kept_pencils)]
        return not 0 < sum(sizes) < math.inf

    @property
    def annihilates_constants(self) -> bool:
        """Whether the rows of the matrix, or its columns, sum to zero as far as the model tells."""
        size = abs(self.shift) + sum(axis.largest(a) for a, _ in self.kept_pencils)
        for turned in (False, True):
            total, spread = self.shift, 0.0
            for pencil, mode in zip(self.kept_pencils, self.modes):
                if mode is not None:
                    total += mode.value
                    continue
                a, m = (np.asarray(one.sum(axis=int(not turned))).ravel() for one in pencil)
                level = np.vdot(m, a) / np.vdot(m, m)
                total, spread = total + level, spread + np.abs(a - level * m).max()
            if abs(total) + spread <= NEGLIGIBLE * size:
                return True
        return False


def fit_model(
    sample: Sequence[Lines], is_free: Sequence[Array], spatial: Sequence[int], is_flat: bool
) -> StencilModel:
    """Return the model of a matrix's lines, which leave out the planes that are not free.

    The last two arguments are those of `fit_pencils`.
    """
    symmetry = _symmetry_of(sample)
    fitted, shift = fit_pencils(sample, spatial, is_flat)
    phase = _sign_of(sample) if symmetry == "Hermitian" else _phase_of(fitted, shift)
    pencils, scales, kept = [], [], []
    for (stiffness, mass), free in zip(fitted, is_free):
        pencil = _without_planes((stiffness / phase, mass), free)
        planes = np.flatnonzero(free & (pencil[1].diagonal() != 0))
        kept.append(range(planes[0], planes[-1] + 1))
        pencil, column_scales = _balanced(pencil, symmetry)
        pencils.append(pencil)
        scales.append(column_scales)
    shift = complex(shift / phase)
    is_real = symmetry == "Hermitian" or abs(shift.imag) <= NEGLIGIBLE * abs(shift)
    kept_pencils = [axis.eliminated(pencil, planes) for pencil, planes in zip(pencils, kept)]
    modes = [_mode_of(pencil) for pencil in kept_pencils]
    shift = shift.real if is_real else shift
    return StencilModel(pencils, shift, symmetry, phase, scales, tuple(kept), kept_pencils, modes)


def _symmetry_of(sample: Sequence[Lines]) -> Symmetry:
    """Return the symmetry of the entries within the lines, which a symmetric matrix must show."""
    entries, images, sizes = map(np.concatenate, zip(*(lines.mirrored() for lines in sample)))
    if np.all(np.abs(entries - images.conj()) <= _SYMMETRY_TOLERANCE * sizes):
        return "Hermitian"
    return "symmetric" if np.all(np.abs(entries - images) <= _SYMMETRY_TOLERANCE * sizes) else None


def _sign_of(sample: Sequence[Lines]) -> float:
    """Return the commoner sign of the diagonal: that of a definite matrix, however poor the fit."""
    diagonals = np.concatenate([lines.inline[..., 0].real for lines in sample], axis=None)
    is_usable = np.concatenate([lines.is_usable for lines in sample], axis=None)
    return math.copysign(1, np.sign(diagonals[is_usable] if is_usable.any() else diagonals).sum())


def _phase_of(pencils: Sequence[Pencil], shift: complex) -> complex:
    """Return the constant factor of modulus 1 that keeps the sum from being positive."""
    diagonals = [stiffness.diagonal()[stiffness.shape[0] // 2] for stiffness, _ in pencils]
    typical = max(diagonals, key=abs) or shift or 1.0
    if not np.iscomplexobj(typical):
        return math.copysign(1, np.real(typical))
    return complex(typical / abs(typical))


def _without_planes(pencil: Pencil, is_free: Array) -> Pencil:
    """Return a pencil in which each plane that is not free stands alone, with a typical row."""
    if is_free.all():
        return pencil
    free = is_free.astype(float)
    sizes = axis.largest(pencil[0]) or 1.0, 1.0
    first, second = (
        (axis.scaled(m, free, free) + sp.diags(s * (1 - free))).tocsr()
        for m, s in zip(pencil, sizes)
    )
    return first, second


def _balanced(pencil: Pencil, symmetry: Symmetry) -> tuple[Pencil, Array]:
    """Return an equivalent pencil with that symmetry, and the scales of its columns.

    With no symmetry it is Hermitian if it can be. The diagonal of a Hermitian one's mass is 1.
    """
    pencil = axis.real_if_nearly(pencil[0]), axis.real_if_nearly(pencil[1])
    ones = np.ones(pencil[0].shape[0])
    conjugates = symmetry != "symmetric"
    scales = ones if symmetry == "Hermitian" else axis.balancing_scales(pencil, conjugates)
    if symmetry is None:
        if not np.abs(scales).max() <= _WIDEST_BALANCING * np.abs(scales).min():
            return pencil, ones
        similar = [axis.scaled(matrix, scales, 1 / scales) for matrix in pencil]
        if not all(map(axis.is_hermitian, similar)):
            return pencil, ones
    stiffness, mass = (axis.balanced(matrix, conjugates) for matrix in pencil)
    diagonal = np.abs(mass.diagonal())
    if symmetry == "Hermitian" and not axis.is_definite(mass + sp.diags(1.0 * (diagonal == 0))):
        mass = sp.diags(diagonal, format="csr")
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    pencil = axis.scaled(stiffness, 1 / roots, 1 / roots), axis.scaled(mass, 1 / roots, 1 / roots)
    return pencil, (ones if symmetry == "Hermitian" else scales * roots)


def _mode_of(pencil: Pencil) -> axis.Mode | None:
    is_definite = all(map(axis.is_hermitian, pencil)) and axis.is_definite(pencil[1])
    return axis.lowest_mode(pencil) if is_definite else None
