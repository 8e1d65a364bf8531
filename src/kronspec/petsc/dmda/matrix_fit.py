"""The Kronecker sum that fits a host's matrix, with its scalings and its misfit in each row.

The matrix is never copied. Its diagonal and one product show the fixed rows, a sample of its rows
gives the model, and a second product measures that against every row. The products are with an
outer product of random vectors, whose image under the model costs next to nothing.
"""

import math
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Comm
from ...errors import ProblemError
from ...parallel.collective import from_root
from ...parallel.messages import allgather, global_max
from ...stencils.boxes import Boxes, outer_sum
from ...stencils.fit import NEGLIGIBLE
from ...stencils.lines import choose_lattice, line_points, sample_lines
from ...stencils.model import StencilModel, fit_model
from .host_matrix import HostMatrix
from .layout import GridLayout

# A fit is exact if it misses no row by more than this share of the row's size. That is rounding,
# which a stretched mesh's medians and square roots multiply.
_EXACT_MISFIT = 1e-11
# Smooth coefficients on a grid that resolves them stay below this, and a hole or a jump does not.
POOR_MISFIT = 0.01
# A diagonal entry is a penalty if it is so many times those of all the ordinary rows, whose other
# entries are at least this share of it.
_PENALTY, _DOMINANT = 1e5, 1e-4
_MOST_PINS = 64  # each costs a solve in the set-up


class MatrixFit:
    """The approximation A ≈ diag(left) K diag(right) of a matrix's free rows. Collective.

    *Fixed* rows have only a diagonal entry, or a penalty that dwarfs the others. Those that are not
    on a whole plane of their kind are *holes*. Arrays have the shape of this process's box. With
    `is_flat`, K has a constant reaction.

    Attributes
    ----------
    fixed, penalties : array of bool
    pins : array
        The coordinates [axis, point] of the holes if they are few, and else of none.
    model : StencilModel or None
        K, which a matrix of fixed rows alone lacks, as it does the rest.
    inverse_left, inverse_right : array
        They are zero at fixed points within the kept planes, and may be broadcast constants.
    misfit : array
        How far the fit is from each row, as a share of the row's size.
    """

    def __init__(self, matrix: HostMatrix, layout: GridLayout, is_flat: bool = False) -> None:
        self.matrix, self.layout, self.boxes = matrix, layout, layout.boxes(matrix.comm)
        edges = np.cumsum([0, *(math.prod(map(len, block)) for block in self.boxes.blocks)])
        self._box_rows = _runs_of_rows(edges, matrix.comm)
        self._host_rows = _runs_of_rows(matrix.mat.getOwnershipRanges(), matrix.comm)
        generator = np.random.default_rng(0)
        self._probe = [
            generator.uniform(0.5, 1, n) * generator.choice([-1, 1], n) for n in layout.shape
        ]
        self._diagonal = self.to_box(matrix.diagonal)
        self.fixed, self.penalties = self._fixed_points()
        counts = self.boxes.plane_counts(self.fixed)
        self.fixed_count = int(counts[0].sum())
        self.is_free = [count < self.boxes.size // len(count) for count in counts]
        self.hole_count = (
            self.fixed_count - self.boxes.size + math.prod(int(f.sum()) for f in self.is_free)
        )
        self.pins = self._find_pins()
        self.model: StencilModel | None = None
        self.largest_misfit = 0.0
        if self.fixed_count < self.boxes.size:
            self.model = self._fit_model(is_flat)
            self.inverse_left, self.inverse_right = self._inverse_scalings(self.model)
            self.misfit = self._misfit(self.model)
            self.largest_misfit = float(global_max(matrix.comm, self.misfit.max(initial=0)))

    @property
    def is_exact(self) -> bool:
        """Whether the model, with its pins, is the matrix."""
        return self.largest_misfit <= _EXACT_MISFIT

    def to_box(self, rows: Array) -> Array:
        """Return the array on this process's box of a vector. It may share its memory."""
        return self._host_rows.moved(rows, self._box_rows).reshape(self.boxes.local_shape)

    def to_rows(self, box: Array) -> Array:
        """Return this process's rows of an array on the boxes. They may share its memory."""
        return self._box_rows.moved(box.reshape(-1), self._host_rows)

    def mask_of_rows(self, mask: Array) -> Array:
        """As `to_rows`, for booleans, which are sent as bytes."""
        return self.to_rows(mask.view(np.uint8)).view(bool)

    def product(self, box: Array, transposed: bool = False) -> Array:
        """Return the matrix, or its transpose, times an array on the boxes."""
        return self.to_box(self.matrix.product(self.to_rows(box), transposed))

    def _fixed_points(self) -> tuple[Array, Array]:
        probe = self.boxes.outer(self._probe)
        image = self.product(probe)
        if self.matrix.any(~np.isfinite(image.sum())):
            raise ProblemError("the matrix has entries that are not finite")
        own = np.multiply(
            probe, self._diagonal, out=None if np.iscomplexobj(self._diagonal) else probe
        )
        image -= own
        others, own = _moduli(image), _moduli(own)
        own *= NEGLIGIBLE
        fixed = others <= own
        if self.matrix.any(self._diagonal[fixed] == 0):
            raise ProblemError("LaplaceLikePC needs a matrix with no row of zeros")
        own *= _DOMINANT / NEGLIGIBLE
        is_ordinary = others > own
        sizes = np.abs(self._diagonal, out=own)
        ordinary = global_max(self.matrix.comm, sizes.max(initial=0, where=is_ordinary))
        penalties = sizes > (_PENALTY * ordinary or np.inf)
        return fixed | penalties, penalties

    def _find_pins(self) -> Array:
        if not 0 < self.hole_count <= _MOST_PINS:
            return np.zeros((len(self.is_free), 0), int)
        holes = np.argwhere(self.fixed & self.boxes.outer(self.is_free))
        return np.vstack(
            allgather(self.matrix.comm, holes + [span.start for span in self.boxes.own])
        ).T

    def _fit_model(self, is_flat: bool) -> StencilModel:
        layout, matrix = self.layout, self.matrix
        lattice = choose_lattice(self.is_free)
        points = [line_points(layout.shape, lattice, axis) for axis in range(len(lattice))]
        flat = np.hstack([along_axis.reshape(len(lattice), -1) for along_axis in points])
        rows, numbers = np.unique(layout.rows(flat), return_inverse=True)
        is_own = (rows >= matrix.first_row) & (rows < matrix.first_row + matrix.local_size)
        parts = allgather(matrix.comm, matrix.read_rows(rows[is_own]))
        is_fixed = self.boxes.values_at(self.fixed, flat) > 0
        if self.hole_count > _MOST_PINS:
            # A row beside a hole has lost an entry, and tells as little of the operator.
            holes, shape = self.fixed & self.boxes.outer(self.is_free), np.array(layout.shape)
            for step in np.eye(len(shape), dtype=int)[layout.spatial_axes]:
                for beside in (flat.T + step, flat.T - step):
                    is_fixed |= self.boxes.values_at(holes, (beside % shape).T) > 0
        # In one dimension the components are the only other axis, and must tell the rows' scales.
        spatial = layout.spatial_axes if len(layout.spatial_axes) > 1 else range(len(lattice))

        def fit() -> StencilModel:
            entries = sp.vstack(parts, "csr")[numbers].tocoo()
            values = entries.data if entries.data.imag.any() else entries.data.real
            columns = layout.coordinates(entries.col)
            sample = sample_lines(
                points, (entries.row, columns, values), self.is_free, is_fixed, self.pins
            )
            with np.errstate(all="ignore"):  # the misfit and the growth show what went wrong
                return fit_model(sample, self.is_free, list(spatial), is_flat)

        return from_root(matrix.comm, fit)

    def _inverse_scalings(self, model: StencilModel) -> tuple[Array, Array]:
        """Return 1/left and 1/right, which give the fit the matrix's diagonal and symmetry."""
        boxes = self.boxes
        ratios = boxes.outer_sum(
            [(a.diagonal(), m.diagonal()) for a, m in model.pencils], model.shift
        )
        is_plain = all(np.all(scales == 1) for scales in model.column_scales)
        right = np.ones(()) if is_plain else 1 / boxes.outer(model.column_scales)
        diagonal = self._diagonal
        if model.symmetry == "Hermitian":
            ratios, diagonal = ratios.real, diagonal.real
        ratios = ratios.astype(np.result_type(ratios, diagonal), copy=False)
        with np.errstate(all="ignore"):
            ratios /= diagonal
        if model.symmetry == "Hermitian":
            np.abs(ratios, out=ratios)
        if (constant := self._constant_of(ratios, model)) is not None:
            ratios = constant
        else:
            ratios[~np.isfinite(ratios) | (ratios == 0)] = 1
        if model.symmetry == "Hermitian":
            right = np.sqrt(ratios)
            left = right if model.phase == 1 else -right
        elif model.symmetry == "symmetric":
            right = right * np.sqrt(ratios * model.phase / right**2 + 0j)
            left = ratios / right
        else:
            left = ratios / right
        if self.fixed_count > boxes.size - math.prod(self._outer_sizes()):
            left, right = left * ~self.fixed, right * ~self.fixed
        return np.broadcast_to(left, boxes.local_shape), np.broadcast_to(right, boxes.local_shape)

    def _outer_sizes(self) -> list[int]:
        """Return how many planes each axis has from its first free one to its last."""
        return [int(np.ptp(np.flatnonzero(free))) + 1 for free in self.is_free]

    def _constant_of(self, ratios: Array, model: StencilModel) -> Array | None:
        """Return the value of real ratios, if they are one constant on all the free planes."""
        if np.iscomplexobj(ratios) or tuple(map(len, model.kept)) != tuple(self._outer_sizes()):
            return None
        inner = ratios[self.boxes.within(model.kept)[1]]
        with np.errstate(all="ignore"):
            ends = np.nan_to_num(
                [inner.max(initial=-np.inf), -inner.min(initial=np.inf)], nan=np.inf
            )
        highest, lowest = global_max(self.matrix.comm, ends) * [1, -1]
        return np.array(highest) if lowest > 0 and highest * (1 - NEGLIGIBLE) <= lowest else None

    def _misfit(self, model: StencilModel) -> Array:
        boxes, vectors = (
            self.boxes,
            [probe * free for probe, free in zip(self._probe, self.is_free)],
        )
        misfit = self.product(boxes.outer(vectors) * self.inverse_right)
        misfit *= self.inverse_left
        misfit -= boxes.outer_sum(
            [(a @ v, m @ v) for (a, m), v in zip(model.pencils, vectors)], model.shift
        )
        for pin in self.pins.T:
            self._add_column(misfit, model, pin, math.prod(v[at] for v, at in zip(vectors, pin)))
        sizes = [
            tuple(abs(matrix) @ np.abs(v) for matrix in pencil)
            for pencil, v in zip(model.pencils, self._probe)
        ]
        misfit = _moduli(misfit)
        with np.errstate(all="ignore"):
            misfit /= boxes.outer_sum(sizes, abs(model.shift))
        misfit[self.fixed] = 0
        is_massless = [m.diagonal() == 0 for _, m in model.pencils]
        if sum(map(np.any, is_massless)):
            # The model has no rows where one-sided faces meet.
            misfit[
                boxes.outer_sum([(1.0 * one, np.ones(len(one))) for one in is_massless], 0) > 1
            ] = 0
        if not np.isfinite(misfit.sum()):
            misfit[~np.isfinite(misfit)] = 1
        return misfit

    def _add_column(self, box: Array, model: StencilModel, point: Array, factor: float) -> None:
        """Add a multiple of the model's column for a point to an array on the boxes."""
        columns = [
            self.boxes.parts(
                [pencil[k][:, [at]].toarray()[:, 0] for pencil, at in zip(model.pencils, point)]
            )
            for k in (0, 1)
        ]
        places = [np.flatnonzero((a != 0) | (m != 0)) for a, m in zip(*columns)]
        pairs = [(a[near], m[near]) for a, m, near in zip(*columns, places)]
        box[np.ix_(*places)] += factor * outer_sum(pairs, model.shift)


def _runs_of_rows(edges: Array, comm: Comm) -> Boxes:
    """Return the rows as a grid of one axis, which the processes share at these edges."""
    return Boxes((int(edges[-1]),), tuple((range(*two),) for two in pairwise(edges)), comm)


def _moduli(values: Array) -> Array:
    """Return the moduli of an array, in its place if it is real."""
    return np.abs(values, out=None if np.iscomplexobj(values) else values)
