"""A host's assembled Mat, as seen through arrays of this process's rows."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Array
from ...parallel.messages import global_max, global_sum
from ..runtime import PETSc

_ASSEMBLED_FAMILIES = ("aij", "sell", "dense")  # parts of the names of types with rows to read


def is_square_and_assembled(mat: Any) -> bool:
    """Return whether a Mat can be a `HostMatrix`."""
    rows, columns = mat.getSize()
    return rows == columns and any(family in mat.getType() for family in _ASSEMBLED_FAMILIES)


class HostMatrix:
    """A Mat of type AIJ, which is the given one or else a copy. All its methods are collective."""

    def __init__(self, mat: Any, is_own: bool = False) -> None:
        self.block_size: int = mat.getBlockSize()
        self.comm = mat.comm.tompi4py()
        is_aij = mat.getType() in ("seqaij", "mpiaij")
        self.mat = mat if is_aij else mat.convert("aij", PETSc.Mat())
        self._owned = [self.mat] if is_own or not is_aij else []
        self._parts: list[HostMatrix] = []
        self.first_row, stop = self.mat.getOwnershipRange()
        self.local_size: int = stop - self.first_row

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal entries, as reals if all are."""
        diagonal = np.empty(self.local_size, PETSc.ScalarType)
        vec = self._vec(diagonal, 0)
        self.mat.getDiagonal(vec)
        vec.destroy()
        is_real = np.iscomplexobj(diagonal) and not self.any(diagonal.imag)
        return diagonal.real.copy() if is_real else diagonal

    def product(self, values: Array, transposed: bool = False) -> Array:
        """Return the matrix, or its transpose, times a vector."""
        side = int(transposed)
        image = np.empty(self.mat.getLocalSize()[side], PETSc.ScalarType)
        x = self._vec(np.require(values, PETSc.ScalarType, ["C", "W"]), 1 - side)
        y = self._vec(image, side)
        (self.mat.multTranspose if transposed else self.mat.mult)(x, y)
        x.destroy()
        y.destroy()
        return image

    def read_rows(self, rows: Array) -> sp.csr_matrix:
        """Return the stored entries of some rows, whose global numbers must rise."""
        size, alone = self.mat.getSize()[1], PETSc.COMM_SELF
        chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=alone)
        every = PETSc.IS().createStride(size, 0, 1, comm=alone)
        (part,) = self.mat.createSubMatrices([chosen], [every])
        pointers, indices, entries = part.getValuesCSR()
        for made in (part, every, chosen):
            made.destroy()
        return sp.csr_matrix((entries, indices, pointers), (len(rows), size))

    def part(self, rows: Array, is_square: bool = True) -> "HostMatrix":
        """Return the matrix of some local rows, with the same columns or else with all of them."""
        chosen = PETSc.IS().createGeneral(
            (rows + self.first_row).astype(PETSc.IntType), comm=self.mat.comm
        )
        self._parts.append(
            HostMatrix(self.mat.createSubMatrix(chosen, chosen if is_square else None), True)
        )
        chosen.destroy()
        return self._parts[-1]

    def moduli_times(self, values: Array) -> Array:
        """Return the matrix of the entries' moduli times a real vector."""
        pointers, indices, entries = self.mat.getValuesCSR()
        csr = pointers, indices, np.abs(entries).astype(PETSc.ScalarType)
        mat = PETSc.Mat().createAIJ(self.mat.getSizes(), csr=csr, comm=self.mat.comm)
        image = HostMatrix(mat).product(values).real
        mat.destroy()
        return image

    def reordered(self, order: Array) -> "HostMatrix":
        """Return the matrix, on one process, with its rows and columns in another order."""
        chosen = PETSc.IS().createGeneral(order.astype(PETSc.IntType), comm=self.mat.comm)
        self._parts.append(HostMatrix(self.mat.permute(chosen, chosen), True))
        chosen.destroy()
        return self._parts[-1]

    def random_vector(self) -> Array:
        """Return the same random numbers between 1 and 2 at each call."""
        return np.random.default_rng(self.comm.rank).uniform(1, 2, self.local_size)

    def dot(self, one: Array, other: Array) -> Any:
        """Return the inner product of two vectors, of which the first is conjugated."""
        return global_sum(self.comm, complex(np.vdot(one, other))).item()

    def norm(self, values: Array) -> float:
        """Return a vector's 2-norm."""
        return float(np.sqrt(self.dot(values, values).real))

    def any(self, values: Array) -> bool:
        """Return whether any process has a value that is not zero."""
        return bool(global_max(self.comm, values.any()))

    def destroy(self) -> None:
        """Free the copy, if there is one, and the parts."""
        for made in (*self._parts, *self._owned):
            made.destroy()
        self._parts, self._owned = [], []

    def _vec(self, values: Array, side: int) -> Any:
        return PETSc.Vec().createWithArray(values, self.mat.getSizes()[side], comm=self.mat.comm)
