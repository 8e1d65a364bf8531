"""Mode products of a tensor that is distributed in slabs of axis 0, and sums of them.

Products along axes 1, 2, … need no communication, and are made on a few planes at a time, which
stay in cache. A product along axis 0 needs a *halo* of other processes' planes if its matrix is a
narrow band, and two parallel transposes otherwise.

A result has the common scalar type of the tensor and the matrices, in at least double precision.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Comm, Matrix, Shape
from ..parallel.slabs import Slabs, cache_chunks, redistribute
from .matrix_structure import column_spans, dense_block
from .mode_product import PreparedMatrix, dense, is_small

Term = tuple[Matrix | None, ...]  # a matrix for each axis, where None is the identity

# A matrix whose typical row spans more columns goes through the transposes. Empirical.
_MAX_BAND_WIDTH = 24
_THIN = 4  # a matrix that shortens the last axis by this factor leaves less work if it goes first
_LEAST_PLANE = 1024  # smaller planes count as this, since a tall strip of a band is mostly zeros
# A halo may have half the planes of the thickest slab, or this many if that is more, so that thin
# slabs do not send every narrow band through the transposes.
_HALO_ALWAYS_ALLOWED = _MAX_BAND_WIDTH // 2


def first_axis_product(factor: PreparedMatrix, local: Array, comm: Comm) -> Array:
    """This process's slab of the mode product along axis 0, as a new array.

    The tensor is transposed so that each process has whole fibres, multiplied, and transposed
    back. `local` and the result are slabs of `Slabs.even`. Collective.
    """
    rows, columns = factor.shape
    plane_shape = local.shape[1:]
    plane_size = math.prod(plane_shape)
    shape_in, shape_out = (columns, plane_size), (rows, plane_size)

    planes = local.reshape(len(local), plane_size)
    fibres = Slabs.even(shape_in, comm).transpose_to(Slabs.even(shape_in, comm, axis=1), planes)
    product = np.empty((rows, fibres.shape[1]), np.result_type(factor.dtype, local.dtype))
    for chunk in cache_chunks(fibres.shape[1], columns):
        factor.apply(fibres[:, chunk], 0, product[:, chunk])
    del fibres  # makes room for the result
    result = Slabs.even(shape_out, comm, axis=1).transpose_to(Slabs.even(shape_out, comm), product)
    return result.reshape(len(result), *plane_shape)


def local_products(
    factors: Sequence[PreparedMatrix | None], planes: Array, out: Array | None
) -> Array:
    """The mode products of some planes along axes 1, 2, …, which need no communication.

    ``factors[k]`` belongs to axis k + 1, and None is the identity. `out` may be `planes`.
    """
    if len(factors) == 2 and factors[0] is not None and factors[1] is not None:
        first, second = factors[0], factors[1]
        if first.folds and second.folds:
            return first.apply_folding_both(second, planes, out)
        sides = first.strided_side(), second.strided_side()
        if sides == ("columns", "columns"):
            return second.apply_and_swap(first.apply_and_swap(planes), out)
        if sides == ("rows", "rows"):
            return first.apply_and_swap(second.apply_and_swap(planes), out)

    steps = [(axis, factor) for axis, factor in enumerate(factors, start=1) if factor is not None]
    if len(steps) == 2 and _THIN * steps[1][1].shape[0] < steps[1][1].shape[1]:
        steps.reverse()
    for axis, factor in steps:
        is_last = axis == steps[-1][0]
        if is_last and out is not None and not np.may_share_memory(planes, out):
            return factor.apply(planes, axis, out)
        planes = factor.apply(planes, axis)
    return _stored(planes, out)


class _Strip(NamedTuple):
    """The rows of a banded matrix that give one chunk of planes, cut to the columns they use."""

    columns: slice
    block: Array


class _Run(NamedTuple):
    """Consecutive planes of a tensor, and the index of the first within the whole."""

    start: int
    planes: Array


class SlabProduct:
    """A plan for applying a sum of Kronecker products, Σ A⊗B⊗C, to tensors in slabs.

    Terms share a matrix by holding the same object. A shared matrix is applied once along axis 0,
    and along the other axes wherever it can be factored out of a sum.

    Parameters
    ----------
    terms : sequence of Term
        For each term, a dense or CSR matrix for each axis, or None for the identity.
    shape_in, shape_out : tuple of int
        The shapes of the whole tensor and of its image. Both are in slabs of `Slabs.even`.
    comm : communicator
        All its processes must give the same terms.
    """

    def __init__(self, terms: Sequence[Term], shape_in: Shape, shape_out: Shape, comm: Comm):
        self._comm = comm
        self._source = Slabs.even(shape_in, comm)
        self._target = Slabs.even(shape_out, comm)
        dtypes = {matrix.dtype for term in terms for matrix in term if matrix is not None}
        self._dtype = np.result_type(float, *dtypes)
        largest_plane = math.prod(map(max, shape_in[1:], shape_out[1:]))
        self._chunks = list(
            cache_chunks(self._target.local_shape[0], max(largest_plane, _LEAST_PLANE))
        )

        # Both are keyed by the id of a matrix. A band has a strip for each chunk.
        self._factors: dict[int, PreparedMatrix] = {}
        self._strips: dict[int, list[_Strip]] = {}
        # The planes that each process reads: its own, and the halo of all the bands.
        self._read_start = np.array(self._source.edges[:-1])
        self._read_stop = np.array(self._source.edges[1:])

        self._banded_terms: list[Term] = []
        self._transposed_groups: list[list[Term]] = []
        for group in _grouped_by_matrix(terms, axis=0):
            matrix = group[0][0]
            if matrix is None or self._plan_band(matrix):
                self._banded_terms += group
            else:
                self._transposed_groups.append(group)

    def _plan_band(self, matrix: Matrix) -> bool:
        """Plan the halo and the strips for a matrix of axis 0, or return False if it is too wide.

        All processes come to the same answer, since each looks at the halos of all.
        """
        if self._comm.size == 1 and is_small(matrix):
            whole, columns = dense(matrix), slice(0, matrix.shape[1])
            self._strips[id(matrix)] = [_Strip(columns, whole[chunk]) for chunk in self._chunks]
            return True
        start, stop = column_spans(matrix)
        if max(np.median(stop - start), np.mean(stop - start)) > _MAX_BAND_WIDTH:
            return False
        read_start, read_stop = self._read_start.copy(), self._read_stop.copy()
        for process in range(self._comm.size):
            rows = slice(self._target.edges[process], self._target.edges[process + 1])
            read_start[process] = start[rows].min(initial=read_start[process])
            read_stop[process] = stop[rows].max(initial=read_stop[process])
        halo_planes = read_stop - read_start - np.diff(self._source.edges)
        if halo_planes.max() > max(self._source.thickest // 2, _HALO_ALWAYS_ALLOWED):
            return False
        self._read_start, self._read_stop = read_start, read_stop
        self._strips[id(matrix)] = self._cut_into_strips(matrix, start, stop)
        return True

    def _cut_into_strips(self, matrix: Matrix, start: Array, stop: Array) -> list[_Strip]:
        """The strip for each of this process's chunks, given the matrix's `column_spans`."""
        offset = self._target.owned.start
        strips = []
        for chunk in self._chunks:
            rows = slice(offset + chunk.start, offset + chunk.stop)
            right = int(stop[rows].max())
            left = min(int(start[rows].min()), right)  # empty rows use no columns
            columns = slice(left, right)
            strips.append(_Strip(columns, dense_block(matrix, rows, columns)))
        return strips

    def __call__(self, local: Array, out: Array | None = None) -> Array:
        """This process's slab of the image of the tensor whose slab is `local`.

        `out` must not overlap `local`. Collective.
        """
        # Every partial sum then has the type of the result, and can be added to in place.
        local = local.astype(np.result_type(self._dtype, local.dtype), copy=False)
        if self._banded_terms:
            out = self._write_banded_terms(local, out)
            groups_to_add = self._transposed_groups
        else:
            out = self._write_transposed_group(self._transposed_groups[0], local, out)
            groups_to_add = self._transposed_groups[1:]
        for group in groups_to_add:
            self._add_transposed_group(group, local, out)
        return out

    def _write_banded_terms(self, local: Array, out: Array | None) -> Array:
        """The sum of the terms that are a narrow band or the identity along axis 0."""
        if out is None:
            out = np.empty(self._target.local_shape, local.dtype)
        runs = self._with_halo(local)
        for index, chunk in enumerate(self._chunks):
            started = {id(None): local[chunk]}
            for key, strips in self._strips.items():
                started[key] = _strip_product(strips[index], runs)
            self._finish_terms(self._banded_terms, started, out[chunk])
        return out

    def _write_transposed_group(self, group: list[Term], local: Array, out: Array | None) -> Array:
        """The sum of terms that share one wide matrix along axis 0."""
        matrix = group[0][0]
        product = first_axis_product(self._factor(matrix), local, self._comm)
        if out is None:
            # Overwriting the product chunk by chunk saves the memory of one slab.
            can_overwrite = product.shape == self._target.local_shape
            out = product if can_overwrite else np.empty(self._target.local_shape, local.dtype)
        for chunk in self._chunks:
            planes = product[chunk].copy() if out is product else product[chunk]
            self._finish_terms(group, {id(matrix): planes}, out[chunk])
        return out

    def _add_transposed_group(self, group: list[Term], local: Array, out: Array) -> None:
        """Add to `out` the terms that share one wide matrix along axis 0."""
        matrix = group[0][0]
        product = first_axis_product(self._factor(matrix), local, self._comm)
        for chunk in self._chunks:
            out[chunk] += self._finish_terms(group, {id(matrix): product[chunk]}, None)

    def _with_halo(self, local: Array) -> list[_Run]:
        """The planes that this process reads: its slab, and any halo below and above it."""
        runs = [_Run(self._source.owned.start, local)]
        if self._comm.size == 1:
            return runs
        held = self._source.blocks()
        other_axes = held[0][1:]
        below = list(map(range, self._read_start, self._source.edges[:-1]))
        above = list(map(range, self._source.edges[1:], self._read_stop))
        for halos in (below, above):
            if any(len(halo) > 0 for halo in halos):
                wanted = [(halo, *other_axes) for halo in halos]
                planes = redistribute(self._comm, local, held, wanted)
                runs.append(_Run(halos[self._comm.rank].start, planes))
        return runs

    def _finish_terms(
        self, terms: Sequence[Term], started: Mapping[int, Array], out: Array | None
    ) -> Array:
        """The sum of some terms on one chunk of planes.

        `started` holds the chunk's products along axis 0, by the id of their matrix.
        """
        return self._sum_up_to_axis(len(terms[0]) - 1, terms, started, out)

    def _sum_up_to_axis(
        self, axis: int, terms: Sequence[Term], started: Mapping[int, Array], out: Array | None
    ) -> Array:
        """The sum of the terms' products along axes 0, …, `axis`.

        A matrix that terms share along `axis` is factored out, as in A⊗C + B⊗C = (A + B)⊗C, and
        the sum in brackets is the same problem with one axis less. With no `out`, the result may
        be one of the arrays in `started`, which other terms still need.
        """
        groups = _grouped_by_matrix(terms, axis) if axis > 0 else [[term] for term in terms]
        total = None
        can_overwrite_total = False
        for group in groups:
            matrix = group[0][axis]
            if axis == 0:
                summand = started[id(matrix)]
            else:
                summand = self._sum_up_to_axis(axis - 1, group, started, None)
                if matrix is not None:
                    destination = out if total is None else None
                    summand = self._factor(matrix).apply(summand, axis, destination)

            if total is None:
                total = summand
                can_overwrite_total = axis > 0 and matrix is not None
            else:
                total = np.add(total, summand, out=total if can_overwrite_total else out)
                can_overwrite_total = True
        assert total is not None
        return _stored(total, out)

    def _factor(self, matrix: Matrix) -> PreparedMatrix:
        """The matrix prepared for mode products, on its first use."""
        if id(matrix) not in self._factors:
            self._factors[id(matrix)] = PreparedMatrix(matrix)
        return self._factors[id(matrix)]


def _grouped_by_matrix(terms: Sequence[Term], axis: int) -> list[list[Term]]:
    """The terms in groups that hold the same matrix object along an axis."""
    groups: dict[int, list[Term]] = {}
    for term in terms:
        groups.setdefault(id(term[axis]), []).append(term)
    return list(groups.values())


def _strip_product(strip: _Strip, runs: Sequence[_Run]) -> Array:
    """One chunk of a band's product along axis 0, summed over the runs that its columns reach."""
    columns, block = strip
    slab = runs[0].planes
    shape = len(block), *slab.shape[1:]
    total = None
    for start, planes in runs:
        low, high = max(columns.start, start), min(columns.stop, start + len(planes))
        if low >= high:
            continue
        weights = block[:, low - columns.start : high - columns.start]
        product = weights @ planes[low - start : high - start].reshape(high - low, -1)
        if total is None:
            total = product
        else:
            total += product
    return np.zeros(shape, slab.dtype) if total is None else total.reshape(shape)


def _stored(result: Array, out: Array | None) -> Array:
    """`out` holding the result, or the result itself if there is no `out`."""
    if out is None:
        return result
    if result is not out:
        out[...] = result
    return out
