"""An invariant subspace, as a search for eigenvalues leaves it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._types import Array, Comm
from ...formats.tensor import Tensor
from ...kronecker.operators import LinearCombination, TensorMap
from ...parallel.messages import global_sum


class Matrices(Protocol):
    """A and M of an eigenproblem on full tensors: a `DiscreteProblem`, or its projection."""

    @property
    def stiffness(self) -> LinearCombination: ...

    @property
    def mass(self) -> TensorMap: ...

    def jacobian(self, shift: complex) -> LinearCombination:
        """A + shift M, with its preconditioning operator."""


@dataclass
class Subspace:
    """An invariant subspace of some matrices, and how it was found.

    Attributes
    ----------
    basis : list of ndarray
        Slabs of the tensors that the matrices take, orthonormal as vectors.
    unknowns : callable
        From such a slab to the discrete problem's tensor of unknowns. Collective.
    shift : number
        The one that was inverted, which is clear of the eigenvalues.
    is_direct : bool
        Whether the shifted solves were direct.
    axis_spectra : list of ndarray
        The eigenvalues of each axis of the preconditioning operator. Where that is a poor one,
        stand-ins whose sum, with its shift, is the floor of the operator's own reaction.
    sensitivity : float
        The condition number of the lowest eigenvalues, as the PC has them.
    bases : sequence of ndarray
        In low rank, each axis's basis, onto which the matrices are projected.
    error : float
        In low rank, the relative error that the bases and truncation leave in a vector.
    rounding : float
        In low rank, that which rounding leaves where the operator's terms cancel.
    """

    matrices: Matrices
    basis: list[Array]
    unknowns: Callable[[Array], Tensor]
    method: str
    iterations: int
    shift: complex
    is_direct: bool
    axis_spectra: list[Array]
    sensitivity: float
    bases: Sequence[Array] = ()
    error: float = 0.0
    rounding: float = 0.0


def inner_products(comm: Comm, left: Sequence[Array], right: Iterable[Array]) -> Array:
    """The matrix of the inner products of tensors, from this process's slabs. Collective."""
    columns = [[np.vdot(a, b) for a in left] for b in right]
    return global_sum(comm, np.transpose(columns))


def combination(basis: Sequence[Array], weights: Array) -> Array:
    """The slab with these coordinates in a basis of slabs; real if both are."""
    first, *others = weights if weights.imag.any() else weights.real
    return sum((weight * z for weight, z in zip(others, basis[1:])), first * basis[0])
