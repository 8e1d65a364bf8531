"""A train of matrices, projected onto one core of a train."""

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Matrix
from ..formats.mode_product import unfolding
from ..formats.trains.matrices import projected_image
from .operators import KroneckerSum, TensorMap


class LocalOperator(TensorMap):
    """An operator projected onto the trains that differ in one core only. One process holds it."""

    def __init__(self, left: Array, matrix: Array, right: Array) -> None:
        self._parts = left, matrix, right
        self.shape_out = len(left), matrix.shape[1], len(right)
        self.shape_in = left.shape[2], matrix.shape[2], right.shape[2]
        self.dtype = np.result_type(*self._parts)

    def times(self, core: Array) -> Array:
        """The image of a core, or of a block of them."""
        return projected_image(*self._parts, core)

    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        if out is None:
            return self.times(local)
        out[...] = self.times(local)
        return out

    def transposed(self) -> "LocalOperator":
        left, matrix, right = self._parts
        return LocalOperator(left.T, matrix.transpose(0, 2, 1, 3), right.T)

    def rows(self, planes: slice) -> Matrix:
        left, matrix, right = self._parts
        entries = np.einsum("aAc,AijB,bBd->aibcjd", left[planes], matrix, right, optimize=True)
        return sp.csr_matrix(entries.reshape(-1, np.prod(self.shape_in)))

    def diagonal(self, planes: slice) -> Array:
        return np.einsum("aAa,AiiB,bBb->aib", *self._parts)[planes]

    def describe(self) -> list[str]:
        ranks = " and ".join(str(n) for n in self._parts[1].shape[::3])
        shape = " x ".join(map(str, self.shape_in))
        return [f"a train of matrices, of ranks {ranks}, projected onto a {shape} core"]

    def mean_field(self, core: Array) -> tuple[list[Array], complex]:
        """The A_k and the shift of a Laplace-like operator that is near this one about a core.

        Each A_k has the other two factors fixed at the core's leading ones. It is exact if this
        operator is Laplace-like itself.
        """
        left, matrix, right = self._parts
        p, q, s = (_leading_factor(core, axis) for axis in range(3))
        before = np.einsum("a,aAc,c->A", p.conj(), left, p)
        after = np.einsum("b,bBd,d->B", s.conj(), right, s)
        middle = np.tensordot(np.tensordot(matrix, q, (2, 0)), q.conj(), (1, 0))
        matrices = [
            np.tensordot(left, middle @ after, (1, 0)),
            np.tensordot(before, matrix @ after, 1),
            np.tensordot(right, before @ middle, (1, 0)),
        ]
        return matrices, -2 * (before @ middle @ after).item()


def laplace_like(matrices: list[Array], shift: complex) -> KroneckerSum:
    """The operator Σ I⊗…⊗A_k⊗…⊗I + shift."""
    return KroneckerSum([(matrix, np.eye(len(matrix))) for matrix in matrices], shift)


def _leading_factor(core: Array, axis: int) -> Array:
    fibres = unfolding(core, axis)
    return np.linalg.eigh(fibres @ fibres.conj().T)[1][:, -1]
