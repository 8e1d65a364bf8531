"""The change of one axis to the eigenvectors of its Hermitian pencil, by FFT or by GEMM."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._types import Array
from .fit import Pencil
from .pencils import SAME_ENTRIES, Mode, largest, narrow_ordering

# The shortest axis on which a fast transform beats GEMM, if its length has only small factors, and
# the shortest on which any does. Measured.
_SHORTEST_FAST, _SHORTEST_ROUGH = 100, 600
# An inexact fit may take modes that miss its own by this share of their eigenvalues' distance from
# zero, which costs about a tenth of an iteration.
_LOOSE_MODES = 0.1


class _Waves(NamedTuple):
    """The waves of n uniform points. Wave j has the angle π (j + first) / (n + more)."""

    name: str
    kind: int
    first: float
    more: int


_WAVES = (
    _Waves("sine", 1, 1, 1),  # Dirichlet ends beyond the first and last points
    _Waves("cosine", 2, 0, 0),  # Neumann ends between points
    _Waves("sine", 2, 1, 0),  # Dirichlet ends between points
    _Waves("cosine", 1, 0, -1),  # Neumann ends at points
    _Waves("sine", 3, 0.5, 0),  # and the four mixtures that have a transform
    _Waves("cosine", 3, 0.5, 0),
    _Waves("sine", 4, 0.5, 0),
    _Waves("cosine", 4, 0.5, 0),
    _Waves("Fourier", 0, 0, 0),  # periodic
)


@dataclass
class DenseTransform:
    """The matrix V with Vᴴ A V = diag(stiffness) and Vᴴ M V = diag(mass), for a pencil (A, M)."""

    vectors: Array
    stiffness: Array
    mass: Array
    name = "dense eigenvectors"

    def forward(self, tensor: Array, axis: int) -> Array:
        """Return Vᴴ times a tensor along an axis."""
        return _mode_product(self.vectors.conj().T, tensor, axis)

    def backward(self, tensor: Array, axis: int) -> Array:
        """Return V times a tensor along an axis."""
        return _mode_product(self.vectors, tensor, axis)


@dataclass
class FastTransform:
    """As `DenseTransform`, for the waves of a uniform axis. It may overwrite the tensor."""

    waves: _Waves
    stiffness: Array
    mass: Array

    @property
    def name(self) -> str:
        """The transform's name in a view."""
        return f"fast {self.waves.name} transform"

    def forward(self, tensor: Array, axis: int) -> Array:
        """Return the amplitudes of the waves along an axis."""
        return self._transform(tensor, axis, "")

    def backward(self, tensor: Array, axis: int) -> Array:
        """Return the values of the waves with these amplitudes."""
        return self._transform(tensor, axis, "i")

    def _transform(self, tensor: Array, axis: int, prefix: str) -> Array:
        import scipy.fft  # slow to load, and small grids do without

        if not tensor.size:
            return tensor
        if self.waves.kind:
            transform = getattr(scipy.fft, prefix + ("dst" if self.waves.name == "sine" else "dct"))
            return transform(tensor, self.waves.kind, axis=axis, norm="ortho", overwrite_x=True)
        import scipy.fftpack  # its transform of reals has real output

        transform = getattr(scipy.fftpack, prefix + "rfft")
        if np.iscomplexobj(tensor):
            return transform(tensor.real, axis=axis) + 1j * transform(tensor.imag, axis=axis)
        return transform(tensor, axis=axis, overwrite_x=True)


Transform = DenseTransform | FastTransform


def fast_transform(pencil: Pencil, mode: Mode, floor: float | None) -> FastTransform | None:
    """Return the fast transform that diagonalizes a pencil, if one does and is faster than GEMM.

    With a `floor`, the sum's lowest eigenvalue, a transform that nearly does so is taken too.
    """
    size = pencil[0].shape[0]
    if size < _SHORTEST_FAST or any(map(np.iscomplexobj, pencil)):
        return None
    candidates = [_with_spectrum(waves, pencil) for waves in _WAVES if _is_fast(waves, size)]
    amplitudes = np.random.default_rng(0).standard_normal(size)
    for one in candidates:
        values = one.backward(amplitudes.copy(), 0)
        misses = [
            np.abs(one.forward(matrix @ values, 0) - diagonal * amplitudes).max()
            / (largest(matrix) or 1)
            for matrix, diagonal in zip(pencil, (one.stiffness, one.mass))
        ]
        if max(misses) <= SAME_ENTRIES:
            return one
    if floor is None or not candidates or not _is_nearly_uniform(pencil):
        return None

    def excess(one: FastTransform) -> float:
        """How far the lowest wave's Rayleigh quotient is above the lowest eigenvalue."""
        wave = one.backward(np.eye(1, size)[0], 0)
        return wave @ (pencil[0] @ wave) / (wave @ (pencil[1] @ wave)) - mode.value

    is_periodic = narrow_ordering(pencil)[0] is not None
    best = min(
        (one for one in candidates if is_periodic != bool(one.waves.kind)), key=excess, default=None
    )
    if best is None or excess(best) > _LOOSE_MODES * max(mode.gap, floor):
        return None
    best.stiffness += (mode.value - np.min(best.stiffness / best.mass)) * best.mass
    return best


def kept_transform(
    previous: Any, pencil: Pencil, mode: Mode, floor: float | None
) -> DenseTransform | None:
    """Return an earlier dense transform with a pencil's eigenvalues, if it diagonalizes that too.

    `floor` is as for `fast_transform`.
    """
    if not isinstance(previous, DenseTransform) or len(previous.vectors) != pencil[0].shape[0]:
        return None
    vectors = previous.vectors
    images, weighted = (matrix @ vectors for matrix in pencil)
    stiffness, mass = (
        np.einsum("ij,ij->j", vectors.conj(), one).real for one in (images, weighted)
    )
    values = stiffness / mass
    misses = np.linalg.norm(images - weighted * values, axis=0)
    # A repeated eigenvalue could hide vectors that are no longer orthogonal.
    ones = np.ones(len(mass))
    skew = np.abs(vectors.conj().T @ (weighted @ ones) / mass - 1).max()
    if misses.max() <= SAME_ENTRIES * largest(pencil[0]) and skew <= SAME_ENTRIES * len(mass):
        return DenseTransform(vectors, stiffness, mass)
    if floor is None or skew > _LOOSE_MODES:
        return None
    is_near = np.all(misses <= _LOOSE_MODES * (values - mode.value + max(floor, 0)))
    return DenseTransform(vectors, stiffness, mass) if is_near else None


def dense_transform(pencil: Pencil) -> DenseTransform:
    """Return the eigenvectors of a pencil whose mass has ones on its diagonal."""
    stiffness, mass = pencil
    size = stiffness.shape[0]
    is_plain = mass.count_nonzero() == size and np.allclose(mass.diagonal(), 1, SAME_ENTRIES, 0)
    ordering, width = narrow_ordering(pencil)
    if is_plain and ordering is None and width == 1 and not np.iscomplexobj(stiffness):
        values, vectors = scipy.linalg.eigh_tridiagonal(stiffness.diagonal(), stiffness.diagonal(1))
    else:
        values, vectors = scipy.linalg.eigh(
            stiffness.toarray(), None if is_plain else mass.toarray()
        )
    return DenseTransform(vectors, values, np.ones(size))


def _is_fast(waves: _Waves, size: int) -> bool:
    length = size + waves.more
    for factor in (2, 3, 5):
        while length % factor == 0:
            length //= factor
    return length == 1 or size >= _SHORTEST_ROUGH


def _with_spectrum(waves: _Waves, pencil: Pencil) -> FastTransform:
    """Return a transform with the eigenvalues that it has for the pencil's typical row."""
    size = pencil[0].shape[0]
    numbers = np.arange(size) + waves.first if waves.kind else (np.arange(size) + 1) // 2 * 2
    angles = np.pi * numbers / (size + waves.more)
    spectra = []
    for matrix in pencil:
        # In this form the low eigenvalues have no cancellation.
        spectrum = np.full(size, np.median(matrix @ np.ones(size)))
        steps = matrix[size // 2].indices - size // 2
        for step in steps[steps > 0]:
            spectrum -= 4 * np.median(matrix.diagonal(step)) * np.sin(step * angles / 2) ** 2
        spectra.append(spectrum)
    return FastTransform(waves, *spectra)


def _is_nearly_uniform(pencil: Pencil) -> bool:
    """Return whether a pencil is tridiagonal or periodic, with inner rows that are alike."""
    ordering, width = narrow_ordering(pencil)
    inner = [m.diagonal(k)[1:-1] for m in pencil for k in (0, 1)]
    is_alike = all(np.ptp(entries) <= 2 * _LOOSE_MODES * np.abs(entries).min() for entries in inner)
    return is_alike and width == (1 if ordering is None else 2)


def _mode_product(matrix: Array, tensor: Array, axis: int) -> Array:
    shape = tensor.shape
    stacked = tensor.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    if np.iscomplexobj(tensor) and not np.iscomplexobj(matrix):
        pairs = np.ascontiguousarray(stacked).view(float)
        return (matrix @ pairs).view(tensor.dtype).reshape(shape)
    return (matrix @ stacked).reshape(shape)
