"""The interface of a tensor, whether it is held in full on slabs or in low rank."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from .._types import Array, Comm, Matrix, Shape

AxisMap = Any  # a matrix, a linear function of an array's columns, or None for the identity


def apply_to_columns(axis_map: AxisMap, columns: Array) -> Array:
    """The image of each column of a matrix under the map."""
    if axis_map is None:
        return columns
    return axis_map(columns) if callable(axis_map) else axis_map @ columns


def as_matrix(axis_map: AxisMap, size: int) -> Matrix | None:
    """The matrix of a map on vectors of length `size`. The identity stays None."""
    return axis_map(np.eye(size)) if callable(axis_map) else axis_map


class Tensor(ABC):
    """A multidimensional array that the processes of a communicator hold together.

    No method changes a tensor, and a result may share memory with it. Methods are collective, and
    what they return is the same on all processes, except for `slab`.

    Attributes
    ----------
    format_name : str
        The name of its `Format`.
    shape : tuple of int
        The shape of the whole tensor.
    comm : communicator
        The processes that hold it.
    """

    format_name: ClassVar[str]
    shape: Shape
    comm: Comm
    __array_ufunc__ = None  # NumPy must not treat a tensor as a scalar to broadcast

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]:
        """The scalar type of the entries."""

    @property
    @abstractmethod
    def ranks(self) -> Shape | None:
        """The ranks of a low-rank tensor, or None for a full one."""

    @abstractmethod
    def truncated(self, error: float) -> Self:
        """The tensor in as little storage as a Frobenius `error` allows."""

    @abstractmethod
    def mode_products(self, maps: Sequence[AxisMap]) -> Self:
        """The mode products with one map for each axis."""

    @abstractmethod
    def contracted(self, maps: Sequence[AxisMap]) -> Array:
        """The mode products with one map for each axis, as an array on every process.

        The result must be small enough for each to hold.
        """

    @abstractmethod
    def contracted_by_rows(self, matrices: Sequence[Array]) -> Array:
        """For each p, the contraction of the tensor with row p of every axis's matrix.

        ``matrices[k]`` has the shape (count, shape[k]), and the result (count,). This is how a
        series is evaluated at scattered points.
        """

    @abstractmethod
    def profiles(self) -> list[Array]:
        """For each axis, the Frobenius norms of the slices across it."""

    @abstractmethod
    def inner(self, other: Self) -> complex:
        """The Frobenius inner product, Σ conj(self) · other."""

    @abstractmethod
    def norm(self) -> float:
        """The Frobenius norm."""

    @abstractmethod
    def largest_entry(self) -> float:
        """The largest modulus of an entry. A low-rank tensor looks only where it is likely."""

    @abstractmethod
    def slab(self) -> Array:
        """The entries in this process's planes of axis 0, as `Slabs.even` shares them out."""

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    @abstractmethod
    def __mul__(self, factor: complex) -> Self: ...

    def __sub__(self, other: Self) -> Self:
        return self + other * -1.0

    def mode_product(self, axis: int, axis_map: AxisMap) -> Self:
        """The mode product along one axis."""
        return self.mode_products([axis_map if k == axis else None for k in range(len(self.shape))])

    def first_entry(self) -> Any:
        """The entry at index (0, …, 0)."""
        return self.contracted([np.eye(1, n) for n in self.shape]).item()

    def to_array(self) -> Array:
        """All the entries, as one array on every process."""
        return self.contracted([None] * len(self.shape))
