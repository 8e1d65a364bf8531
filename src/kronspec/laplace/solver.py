"""The direct solver for a Laplace-like operator on slabs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from .._types import Array, Comm
from ..formats.mode_product import PreparedMatrix
from ..formats.slab_product import local_products
from ..kronecker.operators import Pencil, WeakPencil
from ..kronecker.terms import same_matrix
from ..parallel.collective import distribute_jobs
from ..parallel.slabs import Slabs, cache_chunks
from .form_block import FormBlock
from .pencil import ReducedPencil, reduce_pencil
from .recursive import TriangularSolver
from .settings import DEFAULT_BLOCK_SIZE
from .spectrum import Mode, smallest_modes


def same_pencils(some: Sequence[Pencil], others: Sequence[Pencil]) -> bool:
    """Return whether two lists of pencils are equal, entry for entry."""
    return len(some) == len(others) and all(map(_same_pencil, some, others))


def _same_pencil(one: Pencil, other: Pencil) -> bool:
    return all(map(same_matrix, one, other))


def reduce_pencils(pencils: Sequence[Pencil], method: str, comm: Comm) -> list[ReducedPencil]:
    """Return the reduction of each axis's pencil, one object for axes that are equal.

    Collective: the processes share out the distinct pencils, and all get every result.
    """
    first_equal = [
        next(k for k, other in enumerate(pencils) if _same_pencil(pencil, other))
        for pencil in pencils
    ]
    distinct = sorted(set(first_equal))
    jobs = [
        partial(reduce_pencil, *pencils[k], method, isinstance(pencils[k], WeakPencil))
        for k in distinct
    ]
    reductions = dict(zip(distinct, distribute_jobs(comm, jobs)))
    return [reductions[k] for k in first_equal]


class _PreparedAxis(NamedTuple):
    """The matrices of a `ReducedPencil`, in the shape in which the solver applies them."""

    forward: PreparedMatrix
    backward: PreparedMatrix
    block: FormBlock


def _prepare_axes(reductions: Sequence[ReducedPencil]) -> list[_PreparedAxis]:
    """Return each axis's matrices, shared among the axes that share a reduction."""
    prepared: dict[int, _PreparedAxis] = {}
    for reduction in reductions:
        if id(reduction) not in prepared:
            prepared[id(reduction)] = _PreparedAxis(
                PreparedMatrix(reduction.forward),
                PreparedMatrix(reduction.backward),
                FormBlock(reduction.form, reduction.is_diagonal),
            )
    return [prepared[id(reduction)] for reduction in reductions]


class LaplaceLikeSolver:
    """The direct solver for (Σ_k M⊗…⊗A_k⊗…⊗M + shift M⊗…⊗M) x = b, from the reduced pencils.

    It transforms each axis to its reduced form, solves there, and transforms back. Tensors are
    distributed in slabs of axis 0. That axis is transformed, and the reduced equation solved, on
    slabs of axis 1.

    `shift` and `dropped` may be changed between solves at no cost. `dropped` has the indices of
    modes to leave out of the solution, which gives a generalized inverse of a singular operator.
    """

    def __init__(
        self, reductions: Sequence[ReducedPencil], comm: Comm, block_size: int = DEFAULT_BLOCK_SIZE
    ) -> None:
        self.reductions, self.block_size = reductions, block_size
        self.shift: complex = 0.0
        self.dropped: list[tuple[int, ...]] = []
        self.shape = tuple(len(reduction.form) for reduction in reductions)
        axes = _prepare_axes(reductions)
        self._forward = tuple(axis.forward for axis in axes)
        self._backward = tuple(axis.backward for axis in axes)

        blocks = [axis.block for axis in axes]
        if len(blocks) == 1:
            # A 1-D problem has to be given an axis 1.
            blocks.append(FormBlock(np.zeros((1, 1)), is_diagonal=True))
        shape = tuple(block.size for block in blocks)
        self._slabs = Slabs.even(shape, comm)
        self._triangular = TriangularSolver(blocks, Slabs.even(shape, comm, 1), block_size)

        # If all forms are plain diagonal: for each of this process's fibres along axis 0, the
        # sum of the other axes' eigenvalues.
        self._fibre_shifts: Array | None = None
        if all(block.is_plain_diagonal for block in blocks):
            diagonals = [block.form.diagonal() for block in blocks]
            owned = diagonals[1][self._triangular.slabs.owned]
            self._fibre_shifts = reduce(np.add.outer, diagonals[2:], owned).ravel()

    def smallest_modes(self, count: int = 1) -> list[Mode]:
        """Return up to `count` eigenvalues near zero at the present shift, the smallest first."""
        return smallest_modes([r.eigenvalues for r in self.reductions], self.shift, count)

    def solve(self, rhs: Array, out: Array | None = None) -> Array:
        """Return this process's slab of the solution. `out` may be `rhs`. Collective.

        Both must be complex if the pencils or the shift are.
        """
        out = np.empty_like(rhs, order="C") if out is None else out
        for chunk in cache_chunks(len(rhs), math.prod(self.shape[1:])):
            local_products(self._forward[1:], rhs[chunk], out[chunk])
        return self.finish(out, self._forward[0])

    def finish(self, planes: Array, first: PreparedMatrix) -> Array:
        """Return `solve`'s result in the memory of `planes`, a slab with only axis 0 to transform.

        `first` takes that axis to the reduced form, and may shorten it. Collective.
        """
        shape = first.shape[1], *self._slabs.shape[1:]
        whole, by_fibres = planes.reshape(len(planes), *shape[1:]), self._triangular.slabs
        work = Slabs.even(shape, by_fibres.comm).transpose_to(
            by_fibres._replace(shape=shape), whole
        )
        if self._fibre_shifts is not None and not self.dropped:
            self._solve_by_division(work, first, self._fibre_shifts)
        else:
            self._solve_by_recursion(work, first)
        own = self._slabs.local_shape[0]
        by_fibres.transpose_to(self._slabs, work[: self.shape[0]], whole[:own])
        out = planes if own == len(planes) else planes[:own]
        for chunk in cache_chunks(own, math.prod(self.shape[1:])):
            local_products(self._backward[1:], out[chunk], out[chunk])
        return out

    def solve_transposed(self, rhs: Array, out: Array | None = None) -> Array:
        """Return this process's slab of the transposed equation's solution. Collective."""
        solver = self._transposed
        solver.shift = self.shift
        solver.dropped = [
            tuple(reduction.transposed_index(i) for reduction, i in zip(self.reductions, index))
            for index in self.dropped
        ]
        return solver.solve(rhs, out)

    @cached_property
    def _transposed(self) -> "LaplaceLikeSolver":
        reductions = [reduction.transposed() for reduction in self.reductions]
        return LaplaceLikeSolver(reductions, self._slabs.comm, self.block_size)

    def _solve_by_division(self, work: Array, first: PreparedMatrix, fibre_shifts: Array) -> None:
        """Transform axis 0, divide, and transform back, each fibre while it is in cache."""
        fibres = work.reshape(len(work), len(fibre_shifts))
        eigenvalues = self.reductions[0].form.diagonal()[:, None] + self.shift
        for chunk in cache_chunks(fibres.shape[1], len(fibres)):
            modes = first.apply(fibres[:, chunk], 0)
            modes /= eigenvalues + fibre_shifts[chunk]
            self._backward[0].apply(modes, 0, fibres[: len(modes), chunk])

    def _solve_by_recursion(self, work: Array, first: PreparedMatrix) -> None:
        """Transform axis 0, solve the quasi-triangular equation, and transform back."""
        _transform_first_axis(first, work)
        work = work[: self.shape[0]]
        self._zero_dropped_modes(work)
        self._triangular.solve(work, self.shift, is_regular=not self.dropped)
        self._zero_dropped_modes(work)
        _transform_first_axis(self._backward[0], work)

    def _zero_dropped_modes(self, work: Array) -> None:
        owned = self._triangular.slabs.owned
        for index in self.dropped:
            first, second, *rest = index if len(index) > 1 else (*index, 0)
            if owned.start <= second < owned.stop:
                work[first, second - owned.start, *rest] = 0


def _transform_first_axis(factor: PreparedMatrix, work: Array) -> None:
    """Overwrite the first planes of work with work ×₀ factor, a few fibres at a time."""
    fibres = work.reshape(len(work), math.prod(work.shape[1:]))
    for chunk in cache_chunks(fibres.shape[1], len(fibres)):
        fibres[: factor.shape[0], chunk] = factor.apply(fibres[:, chunk], 0)
