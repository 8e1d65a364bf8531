"""The direct solver for a Laplace-like operator with one axis that is too long to decompose."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._types import Array, Comm, Matrix
from ..basis.complex_parts import by_parts
from ..errors import ProblemError
from ..formats.full import FullTensor
from ..kronecker.operators import Pencil, WeakPencil
from ..parallel.collective import collective_errors, from_root
from ..parallel.messages import allgather
from ..parallel.slabs import Slabs
from .pencil import ReducedPencil, reduce_pencil
from .solver import reduce_pencils
from .spectrum import Mode

# An axis is long from this size, if it is so many times longer than any other, and its matrices
# fill less than this share.
_LONG, _LONGER, _MOST_FILL = 600, 4, 1 / 4
_SECTION = 128  # the leading rows and columns, whose eigenvalues stand for the axis's
_INVERSE_ITERATIONS = 3  # near a resonance, where it matters, they converge at once
_OTHER_SHIFTS = 15  # whose factors are kept beside a complex one: those of a time step's stages
_NUDGE = 1e-15  # of the entries, to move a matrix that is exactly singular


def is_long(length: int, others: Sequence[int]) -> bool:
    """Whether an axis is solved in its bands, if it has any, beside others of these sizes."""
    return length >= max(_LONG, _LONGER * max(others, default=0))


def long_axis_solver(pencils: Sequence[Pencil], comm: Comm) -> "LongAxisSolver | None":
    """The solver for some pencils, if one is long and sparse and the rest have modes."""
    sizes = [stiffness.shape[0] for stiffness, _ in pencils]
    axis = int(np.argmax(sizes))
    length, others = sizes.pop(axis), [p for k, p in enumerate(pencils) if k != axis]
    if not is_long(length, sizes):
        return None
    if not all(sp.issparse(m) and m.nnz < _MOST_FILL * length**2 for m in pencils[axis]):
        return None
    reductions = reduce_pencils(others, "auto", comm)
    if not all(one.is_diagonal for one in reductions):
        return None
    return LongAxisSolver(pencils[axis], axis, [one.without_pairs() for one in reductions], comm)


def _reduced_section(stiffness: Matrix, mass: Matrix, is_weak: bool) -> ReducedPencil:
    try:
        return reduce_pencil(stiffness, mass, "auto", is_weak)
    except ProblemError:
        # At order 1 the first equations are not the first unknowns', and only a size can be told.
        sizes = (np.full((1, 1), abs(matrix).max()) for matrix in (stiffness, mass))
        return reduce_pencil(next(sizes), next(sizes), "auto")


class LongAxisSolver:
    """What `LaplaceLikeSolver` is to shorter axes. Its methods are collective.

    The other axes are diagonalized. That leaves a shifted pencil for each fibre along the long
    one, and these are factorized together, in their bands.

    Attributes
    ----------
    reductions : list of ReducedPencil
        That of the long axis is for its leading section alone.
    """

    block_size = 0

    def __init__(self, pencil: Pencil, axis: int, others: list[ReducedPencil], comm: Comm) -> None:
        self._pencil, self._axis, self._others, self._comm = pencil, axis, others, comm
        self.shift: complex = 0.0
        self.dropped: list[tuple[int, ...]] = []
        stiffness, mass = (matrix[:_SECTION, :_SECTION] for matrix in pencil)
        is_weak = isinstance(pencil, WeakPencil)
        leading = from_root(comm, partial(_reduced_section, stiffness, mass, is_weak))
        self.reductions = [*others[:axis], replace(leading, reason="in its bands"), *others[axis:]]
        shape = [len(one.form) for one in others]
        self._shape = (*shape[:axis], pencil[0].shape[0], *shape[axis:])
        # A single axis is given a second, of length 1, along which to share out its one fibre.
        padded, across = (*self._shape, 1)[: max(len(self._shape), 2)], int(axis == 0)
        self._slabs, self._by_fibres = Slabs.even(padded, comm), Slabs.even(padded, comm, across)
        values = [one.form.diagonal() for one in others] or [np.zeros(1)]
        values[0] = values[0][self._by_fibres.owned]
        self._sums = reduce(np.add.outer, values)
        self._moduli = reduce(np.add.outer, map(np.abs, values)).ravel()
        self._factors: dict[complex, Any] = {}

    def _matrix(self) -> Matrix:
        (stiffness, mass), shifts = self._pencil, self._sums.ravel() + self.shift
        return sp.kron(sp.identity(len(shifts)), stiffness) + sp.kron(sp.diags(shifts), mass)

    @property
    def _null_fibres(self) -> Array:
        """Those on which the constant is a null vector, whose equation is replaced by x₀ = b₀."""
        is_null = abs(self._pencil[0][:, [0]]).sum() == 0
        return np.flatnonzero((self._sums.ravel() + self.shift == 0) & is_null)

    def _factorization(self) -> Any:
        if self.shift not in self._factors:
            self._factors = dict(
                list(self._factors.items())[-_OTHER_SHIFTS:] if self.shift.imag else []
            )
            with collective_errors(self._comm, is_patient=True):
                self._factors[self.shift] = self._factorized() if self._sums.size else None
        return self._factors[self.shift]

    def _factorized(self) -> Any:
        matrix, is_pinned = self._matrix(), np.zeros(self._sums.size * self._shape[self._axis])
        is_pinned[self._null_fibres * self._shape[self._axis]] = 1
        matrix = (sp.diags(1 - is_pinned) @ matrix + sp.diags(is_pinned)).tocsc()
        ordering = "MMD_AT_PLUS_A" if isinstance(self._pencil, WeakPencil) else "NATURAL"
        try:
            return splu(matrix, ordering)
        except RuntimeError:  # a resonance, which `smallest_modes` then shows
            nudge = sp.diags(_NUDGE * abs(matrix).max(axis=1).toarray().ravel())
            return splu((matrix + nudge).tocsc(), ordering)

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.result_type(self._sums, self.shift, *(matrix.dtype for matrix in self._pencil))

    def _solved(self, factors: Any, fibres: Array, transposed: bool) -> Array:
        solve = partial(factors.solve, trans="T" if transposed else "N")
        flat = solve(fibres.ravel()) if self._dtype.kind == "c" else by_parts(solve, fibres.ravel())
        return flat.reshape(fibres.shape)

    def smallest_modes(self, count: int = 1) -> list[Mode]:
        """Return up to `count` eigenvalues near zero, at most two for each fibre."""
        factors, own = self._factorization(), []
        if factors is not None:
            (stiffness, mass), length = self._pencil, self._shape[self._axis]
            start = np.random.default_rng(0).standard_normal(length) / (1 + np.arange(length))
            x, null = np.tile(start, (self._sums.size, 1)), self._null_fibres
            for _ in range(_INVERSE_ITERATIONS):
                before = x / np.linalg.norm(x, axis=1, keepdims=True)
                images = np.ascontiguousarray((mass @ before.T).T)
                images[null, 0] = 0
                x = self._solved(factors, images, False)
            values = np.exp(-1j * np.angle(np.sum(x * before.conj(), axis=1))) / np.linalg.norm(
                x, axis=1
            )
            terms = np.linalg.norm(abs(stiffness) @ abs(x.T), axis=0) / np.linalg.norm(
                mass @ x.T, axis=0
            )
            scales = terms + self._moduli + abs(self.shift)
            own = [Mode((), 0.0, 0.0) for _ in null]
            own += [Mode((), values[k], scales[k]) for k in np.argsort(np.abs(values))[:count]]
        modes = [mode for some in allgather(self._comm, own) for mode in some]
        return sorted(modes, key=lambda mode: abs(mode.value))[:count]

    def solve(self, rhs: Array, out: Array | None = None, transposed: bool = False) -> Array:
        """Return this process's slab of the solution, or of the transposed equation's."""
        axis, factors = self._axis, self._factorization()
        others = [one.transposed() if transposed else one for one in self._others]

        def transformed(slab: Array, matrices: list[Array]) -> Array:
            tensor = FullTensor(slab.reshape(rhs.shape), self._shape, self._comm)
            return tensor.mode_products([*matrices[:axis], None, *matrices[axis:]]).slab()

        slab = transformed(rhs, [one.forward for one in others]).reshape(self._slabs.local_shape)
        fibres = np.moveaxis(self._slabs.transpose_to(self._by_fibres, slab), axis, -1).copy()
        fibres = fibres.astype(np.result_type(fibres, self._dtype), copy=False)
        if factors is not None:
            flat = fibres.reshape(math.prod(fibres.shape[:-1]), -1)
            flat[self._null_fibres, 0] = 0
            fibres = self._solved(factors, fibres, transposed)
        work = np.ascontiguousarray(np.moveaxis(fibres, -1, axis))
        slab = self._by_fibres.transpose_to(self._slabs, work)
        out = np.empty_like(rhs) if out is None else out
        slab = transformed(slab, [one.backward for one in others])
        out[...] = slab if np.iscomplexobj(out) else slab.real
        return out

    def solve_transposed(self, rhs: Array, out: Array | None = None) -> Array:
        return self.solve(rhs, out, transposed=True)
