"""The eigenvectors of each axis of which a Laplace-like operator's smallest modes are made.

The leading section of a banded pencil has its low eigenvalues. Inverse iteration on the whole axis
gives their vectors, whose tails show whether the section was long enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array, Comm
from ..formats.spans import outside_span
from ..formats.tucker import truncated_left_svd
from ..kronecker.operators import KroneckerSum, Pencil
from ..parallel.collective import distribute_jobs, from_root
from .banded import BandedPencil
from .solver import reduce_pencils
from .spectrum import smallest_modes

# The lengths of a section. Decomposing the longest takes a few seconds.
_SHORTEST_SECTION, _LONGEST_SECTION = 64, 1024
_TAIL = 1e-4  # a vector with more of its norm beyond the section has no eigenvalue in that
_NOISE = 1e12  # an eigenvalue so many times the low ones is the inverse of a rounding error
# An axis may have a double eigenvalue, so its third is the first that tells their spacing.
_LOWEST_MODES = 3
_CLUSTER = 1e-3  # of that spacing: inverse iteration cannot part closer eigenvalues
# Where the operator only stands for another, an axis gets all its lower modes, and so many times
# that number. Empirical.
_MARGIN = 1.5
_INVERSE_STEPS = 6  # each gains three digits or more, outside a cluster
_OFFSET = 1e-9  # of the eigenvalue and the spacing, which keeps the shifted matrix regular
_DEPENDENT = 1e-6  # what is left of the parts of a vector whose conjugate is there too


@dataclass
class AxisModes:
    """Some modes of one axis, and what its section tells of the others.

    Attributes
    ----------
    vectors : array
        An orthonormal basis of the modes, which is real if the pencil is.
    eigenvalues : array
        All those of the section.
    lowest : number
        The one at the foot of the spectrum, or its real part if the pencil is real.
    spacing : float
        About the distance between the lowest eigenvalues.
    sensitivity : float
        Their condition number.
    is_resolved : bool
        Whether the section holds the modes. If not, they may be others than were sought.
    is_out_of_reach : bool
        Whether they are so high that no section can hold them.
    """

    vectors: Array
    eigenvalues: Array
    lowest: complex
    spacing: float
    sensitivity: float
    is_resolved: bool
    is_out_of_reach: bool


def axis_modes(
    operator: KroneckerSum, units: Sequence[complex], count: int, is_exact: bool, comm: Comm
) -> list[AxisModes]:
    """Return each axis's part in the `count` modes that are nearest to zero. Collective.

    `units` has for each axis a number about as large as its lowest eigenvalues, which points along
    its spectrum. Unless the operator `is_exact`, there are more modes, as a margin.
    """
    longest = [min(n, _LONGEST_SECTION) for n in operator.shape_in]
    sizes = [min(most, _first_size(one)) for most, one in zip(longest, operator.pencils)]
    while True:
        sections = [(a[:n, :n], m[:n, :n]) for (a, m), n in zip(operator.pencils, sizes)]
        reductions = reduce_pencils(sections, "auto", comm)
        spectra = [_ascending(one.eigenvalues, unit) for one, unit in zip(reductions, units)]
        spacings = [abs(s[:_LOWEST_MODES][-1] - s[0]) or abs(u) for s, u in zip(spectra, units)]
        choose = partial(_chosen, spectra, spacings, operator.shift, count, is_exact)
        chosen = from_root(comm, choose)
        sensitivities = [one.sensitivity for one in reductions]
        axes = zip(operator.pencils, spectra, chosen, spacings, sizes, sensitivities)
        modes = distribute_jobs(comm, [partial(_modes, *axis) for axis in axes])
        doubled = [
            n if own.is_resolved else min(2 * n, most)
            for own, n, most in zip(modes, sizes, longest)
        ]
        if doubled == sizes:
            return modes
        sizes = doubled


def _first_size(pencil: Pencil) -> int:
    """Return a length that sees the coefficients' detail, whose degree is the bandwidth."""
    entries = pencil[0].tocoo()
    return int(np.abs(entries.row - entries.col).max(initial=_SHORTEST_SECTION))


def _ascending(eigenvalues: Array, unit: complex) -> Array:
    """Return the eigenvalues that are no noise, by their distance from the foot of the spectrum."""
    low = max(np.sort(np.abs(eigenvalues))[:_LOWEST_MODES][-1], abs(unit))
    values = eigenvalues[np.abs(eigenvalues) <= _NOISE * low]
    heights = (values / unit).real + np.abs((values / unit).imag)
    return values[np.argsort(np.abs(values - values[np.argmin(heights)]), kind="stable")]


def _chosen(
    spectra: Sequence[Array], spacings: Sequence[float], shift: complex, count: int, is_exact: bool
) -> list[Array]:
    """Return the indices of the modes that each axis needs."""
    # `smallest_modes` lists up to three modes of a fibre, and so these are in `count` fibres.
    listed = smallest_modes(spectra, shift, 3 * count)
    fibres = np.unique([mode.index[:-1] for mode in listed], axis=0)
    rests = shift + sum(values[indices] for values, indices in zip(spectra, fibres.T))
    moduli = np.abs(np.add.outer(rests, spectra[-1]))
    rows, last = np.unravel_index(np.argsort(moduli, axis=None)[:count], moduli.shape)
    ground = shift + sum(values[0] for values in spectra)
    chosen = []
    for values, spacing, indices in zip(spectra, spacings, [*fibres[rows].T, last]):
        # The highest mode that could take part is the one with the lowest of the other axes.
        highest = np.argmin(np.abs(ground + values - values[0]))
        indices = np.r_[indices, highest, highest + 1, :_LOWEST_MODES]
        if not is_exact:
            indices = np.arange(int(_MARGIN * (indices.max() + 1)))
        distances = np.abs(np.subtract.outer(values, values[indices[indices < len(values)]]))
        chosen.append(np.flatnonzero(distances.min(axis=1) <= _CLUSTER * spacing))
    return chosen


def _modes(
    pencil: Pencil, spectrum: Array, chosen: Array, spacing: float, size: int, sensitivity: float
) -> AxisModes:
    """Return the chosen modes of a section of some size, on the whole axis."""
    vectors = _schur_vectors(BandedPencil(*pencil), spectrum[chosen], spacing)
    is_real = not any(matrix.dtype.kind == "c" for matrix in pencil)
    if is_real and np.iscomplexobj(vectors):
        vectors = truncated_left_svd(np.hstack([vectors.real, vectors.imag]), _DEPENDENT)[0]
    is_resolved = bool(np.linalg.norm(vectors[size:]) <= _TAIL)
    # At best 2/π of a section's modes are right.
    is_out_of_reach = not is_resolved and 2 * chosen[-1] > size
    lowest = spectrum[0].real if is_real else spectrum[0]
    return AxisModes(
        vectors, spectrum, lowest.item(), spacing, sensitivity, is_resolved, is_out_of_reach
    )


def _schur_vectors(pencil: BandedPencil, eigenvalues: Array, spacing: float) -> Array:
    """Return an orthonormal basis of the invariant subspace of some approximate eigenvalues."""
    size, generator = pencil.mass.shape[0], np.random.default_rng(0)
    basis = np.empty((size, 0))
    for value in eigenvalues:
        shift = _OFFSET * (abs(value) + spacing) - value
        vector = generator.standard_normal((size, 1)) / np.arange(1, size + 1)[:, None]
        for _ in range(_INVERSE_STEPS):
            vector = outside_span(basis, pencil.span(shift, pencil.mass @ vector))
            vector /= np.linalg.norm(vector)
        basis = np.hstack([basis, vector])
    return basis
