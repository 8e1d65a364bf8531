"""The formats in which a solver can hold its tensors, behind one interface.

A `Tensor` offers what can be done with one that exists. A `Format` makes new ones, so that most
code need not ask which it is. The rest reads `Format.is_low_rank`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm
from ..parallel.collective import from_root
from .cp import CP
from .full import FullTensor
from .tensor import Tensor
from .trains.train import TensorTrain, train_sum
from .tucker import Tucker
from .tucker_sum import DEFAULT_MAX_RANK, rounded_sum, tucker_from_root

# Rounding a sum more finely than this, relative to its largest term, only keeps noise.
_SUM_NOISE = 20 * np.finfo(float).eps


class Format(ABC):
    """A way to store tensors.

    Attributes
    ----------
    name : str
        What users pass as ``format=``.
    is_low_rank : bool
        Whether a tensor is held as small factors, which every process has in full.
    max_rank : int
        The rank past which a low-rank format gives up.
    """

    name: str
    is_low_rank: bool

    def __init__(self, max_rank: int = DEFAULT_MAX_RANK) -> None:
        self.max_rank = max_rank

    def with_max_rank(self, max_rank: int) -> Self:
        return type(self)(max_rank)

    @abstractmethod
    def default_max_degree(self, dim: int) -> int:
        """Where raising the degree stops on a box of some dimension, unless the user says."""

    @abstractmethod
    def from_cp(self, terms: CP, comm: Comm) -> Tensor:
        """The tensor that equals a sum of outer products."""

    @abstractmethod
    def converted(self, tensor: Tensor) -> Tensor:
        """The same entries in this format, with no truncation."""

    @abstractmethod
    def expanded(self, small: Tensor, matrices: Sequence[Array | None], comm: Comm) -> Tensor:
        """Mode products that enlarge a tensor which every process holds whole."""

    @abstractmethod
    def contracted(self, tensor: Tensor, matrices: Sequence[Array | None]) -> Tensor:
        """Mode products that shrink a tensor to one which every process holds whole."""

    @abstractmethod
    def exact_sum(self, terms: Sequence[Tensor]) -> list[Tensor]:
        """Tensors that add up to the same as `terms`, as few as need no truncation.

        The first term may be overwritten.
        """

    @abstractmethod
    def rounded_sum(self, terms: Sequence[Tensor]) -> Tensor:
        """The sum of `terms`, to rounding error. The first term may be overwritten."""

    def __repr__(self) -> str:
        return f"<format {self.name!r}>"


class FullFormat(Format):
    """All the entries, shared among the processes in slabs."""

    name = "full"
    is_low_rank = False

    def default_max_degree(self, dim: int) -> int:
        return {1: 16384, 2: 2048}.get(dim, 256)

    def from_cp(self, terms: CP, comm: Comm) -> Tensor:
        return terms.to_full(comm)

    def converted(self, tensor: Tensor) -> Tensor:
        return FullTensor(tensor.slab(), tensor.shape, tensor.comm)

    def expanded(self, small: Tensor, matrices: Sequence[Array | None], comm: Comm) -> Tensor:
        return FullTensor.expanded(small.to_array(), matrices, comm)

    def contracted(self, tensor: Tensor, matrices: Sequence[Array | None]) -> Tensor:
        entries = tensor.contracted(matrices)
        return FullTensor(entries, entries.shape, MPI.COMM_SELF)

    def exact_sum(self, terms: Sequence[Tensor]) -> list[Tensor]:
        return [self.rounded_sum(terms)] if terms else []

    def rounded_sum(self, terms: Sequence[Tensor]) -> Tensor:
        # In place, since each term may take a good part of the memory.
        first, *others = terms
        entries = first.slab().astype(np.result_type(*(term.dtype for term in terms)), copy=False)
        for term in others:
            entries += term.slab()
        return FullTensor(entries, first.shape, first.comm)


class LowRankFormat(Format):
    """Small factors, which every process holds in full."""

    is_low_rank = True

    def expanded(self, small: Tensor, matrices: Sequence[Array | None], comm: Comm) -> Tensor:
        return small.mode_products(matrices)

    def contracted(self, tensor: Tensor, matrices: Sequence[Array | None]) -> Tensor:
        return tensor.mode_products(matrices)

    def exact_sum(self, terms: Sequence[Tensor]) -> list[Tensor]:
        return list(terms)


class TuckerFormat(LowRankFormat):
    """A small core, with one tall factor for each axis."""

    name = "tucker"

    def default_max_degree(self, dim: int) -> int:
        return 16384

    def from_cp(self, terms: CP, comm: Comm) -> Tensor:
        return Tucker.from_cp(terms, comm)

    def converted(self, tensor: Tensor) -> Tensor:
        if isinstance(tensor, Tucker):
            return tensor
        if isinstance(tensor, TensorTrain):
            return tensor.to_tucker()
        return Tucker(tensor.to_array(), [np.eye(n) for n in tensor.shape], tensor.comm)

    def rounded_sum(self, terms: Sequence[Any]) -> Tensor:
        if len(terms) == 1:
            return terms[0]
        error = _SUM_NOISE * max(term.norm() for term in terms)
        return tucker_from_root(terms[0].comm, lambda: rounded_sum(terms, error))


class TrainFormat(LowRankFormat):
    """A chain of small cores, one for each axis."""

    name = "tt"

    def default_max_degree(self, dim: int) -> int:
        return 512  # since each axis has dense matrices

    def from_cp(self, terms: CP, comm: Comm) -> Tensor:
        columns = zip(*(factor.T for factor in terms.factors))
        return train_sum([TensorTrain.of_vectors(vectors, comm) for vectors in columns])

    def converted(self, tensor: Tensor) -> Tensor:
        assert isinstance(tensor, TensorTrain), "other tensors become trains by interpolation"
        return tensor

    def rounded_sum(self, terms: Sequence[Any]) -> Tensor:
        return from_root(terms[0].comm, lambda: train_sum(terms)).on(terms[0].comm)


FULL, TUCKER, TRAIN = FullFormat(), TuckerFormat(), TrainFormat()
FORMATS: dict[str, Format] = {format.name: format for format in (FULL, TUCKER, TRAIN)}


def format_of(tensor: Tensor) -> Format:
    """The format in which a tensor is held."""
    return FORMATS[tensor.format_name]
