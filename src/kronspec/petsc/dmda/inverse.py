"""The Laplace-like solver for an assembled matrix on a grid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import ProblemError
from ...kronecker.operators import TensorMap
from ...laplace.inverse import ApproximateInverse
from ...parallel.collective import collective_errors
from ...parallel.messages import global_sum
from ..runtime import PETSc
from ..vectors import keeping_real, real_if_it_is, vec_sizes
from .layout import GridLayout
from .stencil import Stencil
from .stencil_fit import StencilFit, Symmetry, fit_stencil

_ASSEMBLED_FAMILIES = ("aij", "sell", "dense")  # parts of the names of types with rows to read
# A matrix is symmetric if ‖(A − Aᵀ) x‖ ≤ 1e-12 ‖A x‖, which allows for rounding in its assembly.
_SQUARED_SYMMETRY_TOLERANCE = 1e-24


def is_square_and_assembled(mat: Any) -> bool:
    """Return whether `AssembledInverse` can read a Mat."""
    rows, columns = mat.getSize()
    return rows == columns and any(family in mat.getType() for family in _ASSEMBLED_FAMILIES)


class AssembledInverse:
    """An approximate inverse of an assembled matrix, from a Kronecker sum fitted to its stencil.

    Fixed rows, which have only a diagonal entry, are solved on their own. The others are free, and
    go to the solver that `invert` makes of the fitted sum. Everything is collective.
    """

    def __init__(
        self, pmat: Any, layout: GridLayout, invert: Callable[[TensorMap], ApproximateInverse]
    ) -> None:
        self._comm = pmat.comm.tompi4py()
        self._grid_shape = layout.shape
        stencil = _read_stencil(pmat, layout)
        self._fixed_rows = np.flatnonzero(stencil.is_fixed)
        self._fixed_diagonal = stencil.diagonal[self._fixed_rows]
        self._fixed_count = int(global_sum(self._comm, len(self._fixed_rows)))
        with collective_errors(self._comm):
            if not self._fixed_diagonal.all():
                raise ProblemError("LaplaceLikePC needs a matrix with no row of zeros")
        self._work_in, self._work_out = pmat.createVecs()

        self._free_rows_use_fixed = False
        self._symmetry: Symmetry = None  # of the block of free rows and columns
        self._free_solver: _FreeRowSolver | None = None
        if self._fixed_count < pmat.getSize()[0]:
            free = (~stencil.is_fixed).astype(float)
            self._free_rows_use_fixed = self._has_fixed_columns(pmat, free)
            self._symmetry = self._symmetry_of_free_block(pmat, free)
            row_sums = self._product(pmat.mult, free)
            if not np.iscomplexobj(stencil.diagonal):
                row_sums = row_sums.real
            fit = fit_stencil(stencil, row_sums, self._symmetry)
            inverse = invert(fit.operator)
            self._free_solver = _FreeRowSolver(self._work_in, stencil, fit, inverse)

    @property
    def inverse(self) -> ApproximateInverse | None:
        """The solver of the fitted Kronecker sum, or None if all the rows are fixed."""
        return None if self._free_solver is None else self._free_solver.inverse

    def apply(self, pmat: Any, rhs: Array, out: Array, transposed: bool) -> None:
        """Set `out` to the inverse, or its transpose, times `rhs`, both this process's rows.

        With the fixed rows first the matrix is block lower triangular, and is solved as such.
        """
        fixed = self._fixed_rows
        fixed_values = rhs[fixed] / self._fixed_diagonal
        out[:] = 0
        if self._free_rows_use_fixed and not transposed:
            out[fixed] = fixed_values
            rhs = rhs - self._product(pmat.mult, out)
        if self._free_solver is not None:
            self._free_solver.solve(rhs, out, transposed)
            out[fixed] = 0
        if self._free_rows_use_fixed and transposed:
            fixed_values -= self._product(pmat.multTranspose, out)[fixed] / self._fixed_diagonal
        out[fixed] = fixed_values

    def describe(self) -> list[str]:
        """Return the lines of the PC's view."""
        grid = " x ".join(map(str, self._grid_shape[::-1]))
        lines = [f"assembled matrix on a {grid} grid, {self._fixed_count} diagonal rows set aside"]
        if self.inverse is not None:
            model = f"{self._symmetry} Kronecker sum" if self._symmetry else "Kronecker sum"
            lines.append(f"{model} fitted to the stencil; its last axis is x")
            lines += self.inverse.describe()
        return lines

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._free_solver is not None:
            self._free_solver.destroy()
        self._work_out.destroy()
        self._work_in.destroy()

    def _product(self, multiply: Callable[[Any, Any], None], values: Array) -> Array:
        """Return this process's rows of a product, by a Mat's `mult` or `multTranspose`."""
        self._work_in.setArray(values)
        multiply(self._work_in, self._work_out)
        return self._work_out.getArray(readonly=True).copy()

    def _has_fixed_columns(self, pmat: Any, free: Array) -> bool:
        """Return whether any free row has entries in the columns of the fixed rows."""
        if not self._fixed_count:
            return False
        sums_over_fixed = self._product(pmat.mult, 1 - free)
        return bool(global_sum(self._comm, free @ np.abs(sums_over_fixed)))

    def _symmetry_of_free_block(self, pmat: Any, free: Array) -> Symmetry:
        """Return whether the free block acts on a random vector as its transpose or adjoint."""
        probe = free * np.random.default_rng(self._comm.rank).standard_normal(len(free))
        image = free * self._product(pmat.mult, probe)
        mirrored = free * self._product(pmat.multTranspose, probe)
        vectors = image, image - mirrored, image - mirrored.conj()  # since the probe is real
        size, skew, skew_hermitian = global_sum(self._comm, [np.vdot(v, v).real for v in vectors])
        if skew <= _SQUARED_SYMMETRY_TOLERANCE * size:
            return "symmetric"
        return "Hermitian" if skew_hermitian <= _SQUARED_SYMMETRY_TOLERANCE * size else None


class _FreeRowSolver:
    """The inverse of a `StencilFit`, with the scatter between the host's rows and kronspec's slabs.

    `host_vec` is a Vec in the matrix's layout. It is borrowed as work space.
    """

    def __init__(
        self, host_vec: Any, stencil: Stencil, fit: StencilFit, inverse: ApproximateInverse
    ) -> None:
        self.inverse, self._dtype, self._comm = inverse, fit.operator.dtype, stencil.comm
        self._inverse_left, self._inverse_right = 1 / fit.left, 1 / fit.right
        self._host_vec = host_vec
        comm, shape = host_vec.comm, fit.operator.shape_in
        rows = np.flatnonzero(~stencil.is_fixed)
        tensor_indices = [
            np.searchsorted(kept, points[rows]) for kept, points in zip(fit.kept, stencil.points)
        ]
        self._host_rows = _index_set(rows + host_vec.getOwnershipRange()[0], comm)
        self._slab_rows = _index_set(np.ravel_multi_index(tensor_indices, shape), comm)
        self._slab_vec = PETSc.Vec().createMPI(vec_sizes(shape, stencil.comm), comm=comm)
        self._scatter = PETSc.Scatter().create(
            host_vec, self._host_rows, self._slab_vec, self._slab_rows
        )

    def solve(self, rhs: Array, out: Array, transposed: bool) -> None:
        """Set the free rows of `out` to the solution. Its fixed rows are left meaningless."""
        before, after = self._inverse_left, self._inverse_right
        if transposed:
            before, after = after, before
        with self._host_vec as entries:
            np.multiply(rhs, before, out=entries)
        self._slab_vec.zeroEntries()  # fixed points within the kept planes get nothing scattered
        self._scatter.scatter(self._host_vec, self._slab_vec)
        with self._slab_vec as entries:
            slab = entries.reshape(-1, *self.inverse.shape[1:])
            solve = partial(self.inverse.apply, transposed=transposed)
            keeping_real(solve, self._dtype, self._comm, slab, slab)
        self._scatter.scatter(self._slab_vec, self._host_vec, mode=PETSc.ScatterMode.REVERSE)
        np.multiply(self._host_vec.getArray(readonly=True), after, out=out)

    def destroy(self) -> None:
        for owned in (self._slab_rows, self._host_rows, self._scatter, self._slab_vec):
            owned.destroy()


def _index_set(indices: Array, comm: Any) -> Any:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)


def _read_stencil(pmat: Any, layout: GridLayout) -> Stencil:
    """Return the stencil of this process's rows of a Mat. Collective."""
    pointers, indices, entries = _local_csr(pmat)
    first, stop = pmat.getOwnershipRange()
    row_count = stop - first
    # Number the owned columns first and the ghosts after them, so that only they need coordinates.
    ghost_entries = np.flatnonzero((indices < first) | (indices >= stop))
    ghosts, ghost_numbers = np.unique(indices[ghost_entries], return_inverse=True)
    indices -= first
    indices[ghost_entries] = row_count + ghost_numbers
    columns = layout.coordinates(np.concatenate([np.arange(first, stop), ghosts]))
    points = [along_axis[:row_count] for along_axis in columns]
    comm = pmat.comm.tompi4py()
    entries = real_if_it_is(entries, comm)  # real pencils are cheaper to decompose and to apply
    return Stencil(layout.shape, (pointers, indices, entries), points, columns, comm)


def _local_csr(mat: Any) -> tuple[Array, Array, Array]:
    """Return a copy of this process's rows as (pointers, global column indices, entries)."""
    if mat.getType() in ("seqaij", "mpiaij"):
        return mat.getValuesCSR()
    converted = mat.convert("aij", PETSc.Mat())
    csr = converted.getValuesCSR()
    converted.destroy()
    return csr
