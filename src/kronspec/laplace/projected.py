"""Operators and equations projected onto a basis for each axis, where the unknown is a core.

The core has the coordinates of orthonormal bases. The equations have those in which each axis's
pencil is reduced: transformed afterwards, the rounding errors of a core, which are of one size in
all its entries, would be magnified beyond use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._types import Array, Comm, Matrix
from ..formats.full import FullTensor
from ..formats.tucker import Tucker
from ..formats.tucker_sum import TuckerSum
from ..kronecker.operators import KroneckerProducts, Pencil
from ..kronecker.terms import map_matrices
from ..parallel.collective import distribute_jobs
from ..parallel.slabs import Slabs
from .banded import BandedPencil
from .pencil import ReducedPencil, reduce_pencil
from .reduced_sum import ReducedSum


@dataclass
class ProjectedAxis:
    """One axis's pencil, projected onto a basis of r vectors."""

    basis: Array  # (n, r), orthonormal
    test: Array  # (r, n): takes an equation's factor to the coordinates of the reduced form
    pencil: Pencil  # (r, r): test @ A @ basis and test @ M @ basis
    reduction: ReducedPencil  # of that pencil, with the identity as its forward transform

    @classmethod
    def of(cls, pencil: BandedPencil, shift: complex, basis: Array, method: str) -> "ProjectedAxis":
        """The projection of a pencil for which A + shift M is far from singular."""
        # Projecting (A + σM)⁻¹M keeps the smooth modes accurate, as it does in the full format.
        # If that gives K, the projected pencil is (I − σK, K).
        test_basis = pencil.solve_transposed(shift, basis.conj())
        mass = test_basis.T @ (pencil.mass @ basis)
        identity = np.eye(len(mass))
        stiffness = identity - shift * mass
        stiffness[:, ~(pencil.stiffness @ basis).any(axis=0)] = 0  # a null vector stays exact
        reduction = reduce_pencil(stiffness, mass, method)
        modes = np.linalg.inv(reduction.backward)
        return cls(
            basis,
            reduction.forward @ test_basis.T,
            (reduction.form @ modes, modes),
            replace(reduction, forward=identity),
        )


class Projection:
    """The projection onto the tensor product of the axes' bases. Its methods are collective.

    Every process holds the bases. A core is a full tensor, which they share in slabs.
    """

    def __init__(self, axes: Sequence[ProjectedAxis], comm: Comm) -> None:
        self.axes, self.comm = axes, comm
        self.bases = [axis.basis for axis in axes]
        self.shape = tuple(basis.shape[1] for basis in self.bases)

    def laplace_like(self, shift: complex) -> ReducedSum:
        """The sum of the axes' own pencils, with a shift."""
        reductions = [axis.reduction for axis in self.axes]
        return ReducedSum(reductions, [axis.pencil for axis in self.axes], shift)

    def operator(self, terms: Sequence[Sequence[Matrix]]) -> KroneckerProducts:
        """The projection of a sum of Kronecker products."""

        def project(axis: ProjectedAxis, matrix: Matrix) -> Array:
            return axis.test @ (matrix @ axis.basis)

        distinct = {(k, id(matrix)): matrix for term in terms for k, matrix in enumerate(term)}
        jobs = [partial(project, self.axes[k], matrix) for (k, _), matrix in distinct.items()]
        projected = dict(zip(distinct, distribute_jobs(self.comm, jobs)))
        return KroneckerProducts(map_matrices(terms, lambda k, matrix: projected[k, id(matrix)]))

    def equations(self, rhs: TuckerSum) -> FullTensor:
        """The projection of a right-hand side, of which each process computes its own slab."""
        first, *others = (axis.test for axis in self.axes)
        layout = Slabs.even(self.shape, self.comm)
        if layout.local_shape[0]:
            slab = rhs.contracted([first[layout.owned], *others])
        else:
            slab = np.empty(layout.local_shape, np.result_type(rhs.dtype, first, *others))
        return FullTensor(slab, self.shape, self.comm)

    def tensor(self, slab: Array) -> Tucker:
        """The tensor of whose core each process has a slab."""
        core = FullTensor(slab, self.shape, self.comm).to_array()
        return Tucker(core, self.bases, self.comm)


def orthonormal_basis(size: int, factors: Sequence[Array]) -> Array:
    """Return an orthonormal basis that spans some factors, and whose first vector is ±e₀.

    e₀ is the first basis function, which is the constant where that is a null vector or nearly one.
    """
    return np.linalg.qr(np.hstack([np.eye(size, 1), *factors]))[0]
