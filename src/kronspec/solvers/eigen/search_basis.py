"""The eigenvectors that SLEPc has found so far, in the problem's own scalar type."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array, Shape
from ...parallel.messages import broadcast, global_sum
from ...petsc.vectors import held_type, is_in_pairs, slab_of, writing
from .schur import ROUNDING_SPLIT

# A vector is added to the subspace if this share of it is new. With less, a new search does better.
_NEW_ENOUGH = 0.03


class SearchBasis:
    """An orthonormal basis of an invariant subspace, which is real for a real problem. Collective.

    Attributes
    ----------
    slabs : list of ndarray
    vecs : list of Vec
        A basis of the same subspace over PETSc's scalars, for deflation.
    width : int
        The Vecs for each slab: two if PETSc holds complex numbers in pairs, and else one.
    """

    def __init__(self, mat: Any, shape: Shape, dtype: np.dtype[Any], cleanup: ExitStack) -> None:
        self._mat, self._shape, self._cleanup = mat, shape, cleanup
        self._comm, self._is_real = mat.comm.tompi4py(), dtype.kind == "f"
        self.width = 2 if is_in_pairs(dtype) else 1
        self.slabs: list[Array] = []
        self.vecs: list[Any] = []

    def __len__(self) -> int:
        return len(self.slabs)

    def add_eigenvector(self, eps: Any, index: int) -> list[complex]:
        """Take in what is new in one of an EPS's vectors, and return an eigenvalue for each."""
        value = complex(eps.getEigenvalue(index))
        if held_type().kind == "f" and value.imag < 0:
            return []  # its conjugate brings the vectors of both
        with ExitStack() as cleanup:
            parts = [self._mat.createVecRight() for _ in range(2)]
            for vec in parts:
                cleanup.callback(vec.destroy)
            eps.getEigenvector(index, *parts)
            first, second = (slab_of(vec, self._shape).copy() for vec in parts)
        if not self._is_real:
            # In pairs, a vector mixes eigenvectors of the value and of its conjugate.
            found = [(value, first + 1j * second), (value.conjugate(), first - 1j * second)]
            return [own for own, z in found[: self.width] if self._extend(z, _NEW_ENOUGH)]
        if np.iscomplexobj(first):
            first, second = self._real_parts(first)
        if abs(value.imag) > ROUNDING_SPLIT * abs(value - eps.getTarget()):
            # A complex PETSc gives the conjugate as well, which then has nothing new.
            if not self._extend(first, _NEW_ENOUGH * (held_type().kind == "c")):
                return []
            self._extend(second, 0.0)
            return [value, value.conjugate()]
        # Rounding made a pair of a repeated value, or it is plainly real.
        return [value.real for part in (first, second) if self._extend(part, _NEW_ENOUGH)]

    def _real_parts(self, vector: Array) -> tuple[Array, Array]:
        """The parts of the multiple of a vector whose real part is largest."""
        turned = vector * np.exp(-0.5j * np.angle(global_sum(self._comm, np.sum(vector**2))))
        return turned.real.copy(), turned.imag.copy()

    def _extend(self, slab: Array, least_norm: float) -> bool:
        """Add what is new in a vector if it has more than that norm, and return whether it has."""
        for _ in range(2 if self.slabs else 0):  # twice is enough for Gram–Schmidt
            parts = global_sum(self._comm, [np.vdot(other, slab) for other in self.slabs])
            for part, other in zip(parts, self.slabs):
                slab -= part * other
        square = global_sum(self._comm, np.vdot(slab, slab).real)
        if (norm := broadcast(self._comm, float(np.sqrt(square)))) <= least_norm:
            return False
        self.slabs.append(slab / norm)
        for factor in (1, 1j)[: self.width]:
            self.vecs.append(vec := self._mat.createVecRight())
            self._cleanup.callback(vec.destroy)
            with writing(vec, self._shape) as entries:
                entries[...] = factor * self.slabs[-1]
        return True
