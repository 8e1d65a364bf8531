"""Tensors as trains: a chain of small cores, one for each axis."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._types import Array, Comm, Shape
from ...errors import ProblemError
from ...parallel.slabs import Slabs
from ..scaling import scaled_norm
from ..tensor import AxisMap, Tensor, apply_to_columns
from ..tucker import Tucker, truncated_left_svd
from .rounding import Cores, reversed_cores, rounded_sum, stacked
from .search import Image, survey

_MOST_ARRAY_AXES = 32  # NumPy's limit before its version 2


class TensorTrain(Tensor):
    """A tensor whose entry (i, j, …) is the product of the matrices core₀[:, i], core₁[:, j], ….

    Every process holds all of it, so no method communicates.

    Attributes
    ----------
    cores : list of array
        For each axis k, an array of shape (ranks[k − 1], shape[k], ranks[k]), with 1 at the ends.
    """

    format_name = "tt"

    def __init__(self, cores: Sequence[Array], comm: Comm = MPI.COMM_SELF) -> None:
        self.cores, self.comm = list(cores), comm
        self.shape = tuple(core.shape[1] for core in cores)

    def __reduce__(self) -> tuple[type, tuple[Cores]]:
        # A communicator cannot be pickled. The receiver sets its own.
        return TensorTrain, (self.cores,)

    @classmethod
    def of_vectors(cls, vectors: Sequence[Array], comm: Comm = MPI.COMM_SELF) -> "TensorTrain":
        """The outer product of one vector for each axis."""
        return cls([vector.reshape(1, -1, 1) for vector in vectors], comm)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{core.dtype for core in self.cores})

    @property
    def ranks(self) -> Shape:
        """Those between each axis and the next, or (1,) for a single axis."""
        return tuple(core.shape[2] for core in self.cores[:-1]) or (1,)

    def on(self, comm: Comm) -> "TensorTrain":
        """The same tensor, as the processes of a communicator hold it."""
        return TensorTrain(self.cores, comm)

    def conj(self) -> "TensorTrain":
        return TensorTrain([core.conj() for core in self.cores], self.comm)

    def real_part(self) -> "TensorTrain":
        """The real part, at twice the ranks."""
        if self.dtype.kind != "c":
            return self
        cores = []
        for core in self.cores:  # a + ib multiplies as the matrix [[a, b], [−b, a]] does
            upper, lower = np.dstack([core.real, core.imag]), np.dstack([-core.imag, core.real])
            cores.append(np.concatenate([upper, lower]))
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., :1]
        return TensorTrain(cores, self.comm)

    def to_tucker(self) -> Tucker:
        """The same tensor in Tucker format, whose core is small only for a few axes."""
        factors = [np.linalg.qr(unfolded(core))[0] for core in self.cores]
        return Tucker(self.contracted([f.conj().T for f in factors]), factors, self.comm)

    def truncated(self, error: float) -> "TensorTrain":
        rights = _triangles(reversed_cores(self.cores))[::-1]
        cores, carried = [], np.ones((1, 1))
        for core, right in zip(self.cores[:-1], rights[1:]):
            rows = np.tensordot(carried, core, 1).reshape(-1, core.shape[2])
            basis, _ = truncated_left_svd(rows @ right.T, error / math.sqrt(len(self.cores)))
            cores.append(basis.reshape(len(carried), core.shape[1], -1))
            carried = basis.conj().T @ rows
        return TensorTrain([*cores, np.tensordot(carried, self.cores[-1], 1)], self.comm)

    def mode_products(self, maps: Sequence[AxisMap]) -> "TensorTrain":
        return TensorTrain([*map(along_mode, maps, self.cores)], self.comm)

    def contracted(self, maps: Sequence[AxisMap]) -> Array:
        """As for any tensor, but past NumPy's limit on axes those of length 1 are left out."""
        small, product = self.mode_products(maps), np.ones((1, 1))
        shape = small.shape
        if len(shape) > _MOST_ARRAY_AXES:
            shape = tuple(n for n in shape if n > 1)
        if len(shape) > _MOST_ARRAY_AXES:
            raise ProblemError(f"an array cannot have {len(shape)} axes")
        for core in small.cores:
            product = (product @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        return product.reshape(shape)

    def contracted_by_rows(self, matrices: Sequence[Array]) -> Array:
        """As for any tensor, but p may be several indices, over which the matrices broadcast."""
        # The two ends meet where the partial products, which need not span all of p, are least.
        from_left = _running_sizes(matrices)
        from_right = _running_sizes(matrices[::-1])[::-1]
        middle = int(np.argmin(from_left + from_right))
        left = _row_products(self.cores[:middle], matrices[:middle])
        right = _row_products(reversed_cores(self.cores[middle:]), matrices[middle:][::-1])
        return np.einsum("...a,...a->...", left, right)

    def profiles(self) -> list[Array]:
        lefts, rights = _triangles(self.cores), _triangles(reversed_cores(self.cores))[::-1]
        return [
            scaled_norm(unfolded(between(left, core, right)), axis=1)
            for left, core, right in zip(lefts, self.cores, rights[1:])
        ]

    def inner(self, other: "TensorTrain") -> complex:
        gram = np.ones((1, 1))
        for mine, its in zip(self.cores, other.cores):
            gram = np.tensordot(mine.conj(), np.tensordot(gram, its, 1), ([0, 1], [0, 1]))
        return gram.item()

    def norm(self) -> float:
        """The Frobenius norm, by QR, which unlike `inner` stays accurate when terms cancel."""
        return abs(_triangles(self.cores)[-1].item())

    def largest_entry(self) -> float:
        return survey([Image(self.cores)]).largest

    def first_entry(self) -> Any:
        return reduce(np.matmul, (core[:, 0] for core in self.cores)).item()

    def slab(self) -> Array:
        owned = Slabs.even(self.shape, self.comm).owned
        if owned.start == owned.stop:
            return np.zeros((0, *self.shape[1:]), self.dtype)
        return TensorTrain([self.cores[0][:, owned], *self.cores[1:]]).to_array()

    def pointwise(self, other: "TensorTrain") -> "TensorTrain":
        """The entrywise product, whose ranks are the products of the two tensors'."""
        cores = [
            np.einsum("aib,cid->acibd", p, q).reshape(len(p) * len(q), p.shape[1], -1)
            for p, q in zip(self.cores, other.cores)
        ]
        return TensorTrain(cores, self.comm)

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        cores = []
        for p, q in zip(self.cores, other.cores):
            shape = len(p) + len(q), p.shape[1], p.shape[2] + q.shape[2]
            cores.append(core := np.zeros(shape, np.result_type(p, q)))
            core[: len(p), :, : p.shape[2]], core[len(p) :, :, p.shape[2] :] = p, q
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return TensorTrain(cores, self.comm)

    def __mul__(self, factor: complex) -> "TensorTrain":
        return TensorTrain([self.cores[0] * factor, *self.cores[1:]], self.comm)


def train_sum(terms: Sequence[TensorTrain], tol: float = 0.0, error: float = 0.0) -> TensorTrain:
    """The sum, with each entry right to `error` or to `tol` times the largest, or to rounding."""
    by_shape: dict[tuple[Shape, ...], list[Cores]] = {}
    for term in terms:
        by_shape.setdefault(tuple(core.shape for core in term.cores), []).append(term.cores)
    return TensorTrain(rounded_sum([*map(stacked, by_shape.values())], tol, error), terms[0].comm)


def sum_cores(terms: Sequence[Array], units: Sequence[Array]) -> list[Array]:
    """The cores, of rank 2, of Σ_k units[0]⊗…⊗terms[k]⊗…⊗units[−1], for arrays of any shape."""
    cores = []
    for term, unit in zip(terms, units):
        core = np.zeros((2, *term.shape, 2), term.dtype)
        core[0, ..., 0] = core[1, ..., 1] = unit
        core[0, ..., 1] = term
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return cores


def unfolded(core: Array) -> Array:
    """The fibres of a core along its axis, as the columns of a matrix."""
    return core.transpose(1, 0, 2).reshape(core.shape[1], -1)


def along_mode(axis_map: AxisMap, core: Array) -> Array:
    """A core with a map applied to its fibres."""
    if axis_map is None:
        return core
    if isinstance(axis_map, np.ndarray):
        return axis_map @ core
    columns = np.asarray(apply_to_columns(axis_map, unfolded(core)))
    return columns.reshape(len(columns), len(core), core.shape[2]).transpose(1, 0, 2)


def between(left: Array, core: Array, right: Array) -> Array:
    """A core with a matrix applied to each of its rank indices."""
    return np.tensordot(left, core, 1) @ right.T


def _triangles(cores: Cores) -> list[Array]:
    """For each count of leading cores, the R in the QR decomposition of their product."""
    triangles = [np.ones((1, 1))]
    for core in cores:
        rows = np.tensordot(triangles[-1], core, 1).reshape(-1, core.shape[2])
        triangles.append(np.asarray(np.linalg.qr(rows, mode="r")))
    return triangles


def _running_sizes(matrices: Sequence[Array]) -> Array:
    """For each count of leading matrices, the rows in all the partial products up to theirs."""
    shape, sizes = np.ones(matrices[0].ndim - 1, int), [0]
    for matrix in matrices:
        shape = np.maximum(shape, matrix.shape[:-1])
        sizes.append(sizes[-1] + math.prod(shape.tolist()))
    return np.array(sizes)


def _row_products(cores: Cores, matrices: Sequence[Array]) -> Array:
    product = np.ones(1)
    for core, rows in zip(cores, matrices):
        picked = (rows @ unfolded(core)).reshape(*rows.shape[:-1], len(core), -1)
        product = (product[..., None, :] @ picked)[..., 0, :]
    return product
