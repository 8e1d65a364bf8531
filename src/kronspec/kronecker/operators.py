"""Linear maps between tensors that are distributed in slabs of axis 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Matrix, Shape
from ..errors import counted
from ..formats.slab_product import SlabProduct
from .terms import add_up, is_identity, map_matrices, scale_terms, transposed_matrix

Pencil = tuple[Matrix, Matrix]  # an axis's stiffness matrix A and mass matrix M


class WeakPencil(NamedTuple):
    """The pencil of an axis in weak form, whose pieces may differ in width by many digits."""

    stiffness: Matrix
    mass: Matrix


def pencil_like(model: Pencil, stiffness: Matrix, mass: Matrix) -> Pencil:
    """A pencil of the same kind as another."""
    return WeakPencil(stiffness, mass) if isinstance(model, WeakPencil) else (stiffness, mass)


class TensorMap(ABC):
    """A linear map between tensors that are in slabs of `Slabs.even`.

    As a matrix, it acts on the entries in C order, so each process has consecutive rows.

    Attributes
    ----------
    shape_in, shape_out : tuple of int
        The shapes of a whole tensor and of its image.
    dtype : dtype
        The scalar type of its entries.
    """

    shape_in: Shape
    shape_out: Shape
    dtype: np.dtype[Any]

    @abstractmethod
    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        """This process's slab of the image of the tensor whose slab is `local`.

        `out` must not overlap `local`. Collective.
        """

    @abstractmethod
    def transposed(self) -> "TensorMap":
        """The transposed map, with no complex conjugation."""

    @abstractmethod
    def rows(self, planes: slice) -> Matrix:
        """The matrix's rows for some planes of axis 0, as a sparse matrix."""

    @abstractmethod
    def diagonal(self, planes: slice) -> Array:
        """The matrix's diagonal for this process's planes, in the shape of its slab. Collective."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines of text that tell a user how the map is held."""

    def scaled(self, factor: complex) -> "TensorMap":
        """The map times a number."""
        return LinearCombination([(factor, self)])


class KroneckerProducts(TensorMap):
    """A sum of Kronecker products, Σ A⊗B⊗C, applied as mode products.

    Attributes
    ----------
    terms : list of tuple
        For each term, a dense or CSR matrix for each axis. Terms share a matrix by holding the
        same object. The first `apply` plans the products, so do not change the matrices after it.
    """

    def __init__(self, terms: Sequence[Sequence[Matrix]]) -> None:
        self.terms = [tuple(term) for term in terms]
        self.shape_out = tuple(matrix.shape[0] for matrix in self.terms[0])
        self.shape_in = tuple(matrix.shape[1] for matrix in self.terms[0])
        self.dtype = np.result_type(float, *{m.dtype for term in self.terms for m in term})
        self._plan: SlabProduct | None = None
        self._plan_comm: Comm = None

    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        if self._plan is None or self._plan_comm != comm:
            terms = self.map_matrices(lambda _, matrix: None if is_identity(matrix) else matrix)
            self._plan = SlabProduct(terms, self.shape_in, self.shape_out, comm)
            self._plan_comm = comm
        return self._plan(local, out)

    def map_matrices(self, change: Callable[[int, Matrix], Matrix]) -> list[tuple[Matrix, ...]]:
        """The terms with each matrix replaced by ``change(axis, matrix)``, and still shared."""
        return map_matrices(self.terms, change)

    def transposed(self) -> "KroneckerProducts":
        return KroneckerProducts(self.map_matrices(lambda _, matrix: transposed_matrix(matrix)))

    def scaled(self, factor: complex) -> "KroneckerProducts":
        return KroneckerProducts(scale_terms(self.terms, factor))

    def composed_with(self, matrices: Sequence[Matrix]) -> "KroneckerProducts":
        """The map that applies the Kronecker product of `matrices`, and then this one."""
        return KroneckerProducts(self.map_matrices(lambda axis, matrix: matrix @ matrices[axis]))

    def rows(self, planes: slice) -> Matrix:
        kron = partial(sp.kron, format="csr")
        return add_up(
            reduce(kron, others, sp.csr_matrix(first[planes])) for first, *others in self.terms
        )

    def diagonal(self, planes: slice) -> Array:
        def diagonal_of(term: Sequence[Matrix]) -> Array:
            first, *others = (matrix.diagonal() for matrix in term)
            return reduce(np.multiply.outer, others, first[planes])

        return add_up(diagonal_of(term) for term in self.terms)

    def describe(self) -> list[str]:
        terms = counted(len(self.terms), "Kronecker term")
        shape = " x ".join(map(str, self.shape_in))
        return [f"{terms} on a {shape} tensor"]


class KroneckerSum(KroneckerProducts):
    """A Laplace-like operator, scale · (Σ_k M₀⊗…⊗A_k⊗…⊗M_d + shift · M₀⊗…⊗M_d).

    Attributes
    ----------
    pencils : sequence of Pencil
        (A_k, M_k) for each axis k. Shifting and scaling keep this very list, so that a solver can
        keep its decompositions.
    shift, scale : float
        As in the formula.
    """

    def __init__(
        self, pencils: Sequence[Pencil], shift: complex = 0.0, scale: complex = 1.0
    ) -> None:
        self.pencils = pencils
        self.shift = shift
        self.scale = scale
        masses = [mass for _, mass in pencils]
        terms = [
            [*masses[:axis], stiffness, *masses[axis + 1 :]]
            for axis, (stiffness, _) in enumerate(pencils)
        ]
        if shift:
            # The first term has the masses on all other axes, so the shift needs no term.
            terms[0][0] = terms[0][0] + shift * masses[0]
        self._adjust(terms)
        super().__init__(terms if scale == 1 else scale_terms(terms, scale))

    def _adjust(self, terms: list[list[Matrix]]) -> None:
        """Change the terms of the formula to those of a subclass."""

    def with_pencils(self, pencils: Sequence[Pencil], shift: complex, scale: complex = 1.0) -> Self:
        """An operator of the same kind with other pencils of the same shapes."""
        return type(self)(pencils, shift, scale)

    def shifted(self, amount: complex) -> "KroneckerSum":
        """The operator plus `amount` times the Kronecker product of its mass matrices."""
        return self.with_pencils(self.pencils, self.shift + amount / self.scale, self.scale)

    def scaled(self, factor: complex) -> "KroneckerSum":
        return self.with_pencils(self.pencils, self.shift, factor * self.scale)

    def transposed(self) -> "KroneckerSum":
        pencils = [pencil_like(one, *map(transposed_matrix, one)) for one in self.pencils]
        return KroneckerSum(pencils, self.shift, self.scale)

    def composed_with(self, matrices: Sequence[Matrix]) -> "KroneckerSum":
        # Equal axes share their matrices, and go on doing so.
        pairs = {(id(m), id(r)): (m, r) for one, r in zip(self.pencils, matrices) for m in one}
        products = {key: matrix @ right for key, (matrix, right) in pairs.items()}
        pencils = [
            pencil_like(one, *(products[id(matrix), id(right)] for matrix in one))
            for one, right in zip(self.pencils, matrices)
        ]
        return KroneckerSum(pencils, self.shift, self.scale)


class NestedSum(KroneckerSum):
    """A `KroneckerSum` but for the term of one `axis`, which has another mass on an `inner_axis`.

    The Laplacian in cylindrical or spherical coordinates is such, with the angle φ as that axis,
    and so are layers whose conductivity differs by direction. That axis's pencil is symmetric.

    Attributes
    ----------
    density : matrix
        The other mass matrix.
    """

    def __init__(self, plain: KroneckerSum, axis: int, inner_axis: int, density: Matrix) -> None:
        self._plain, self.axis, self.inner_axis, self.density = plain, axis, inner_axis, density
        super().__init__(plain.pencils, plain.shift, plain.scale)

    def _adjust(self, terms: list[list[Matrix]]) -> None:
        if self.axis == 0 and self.shift:  # the shift must go to a term that has all the masses
            (stiffness, _), (other, mass) = self.pencils[:2]
            terms[0][0], terms[1][1] = stiffness, other + self.shift * mass
        terms[self.axis][self.inner_axis] = self.density

    def with_pencils(self, pencils: Sequence[Pencil], shift: complex, scale: complex = 1.0) -> Self:
        plain = KroneckerSum(pencils, shift, scale)
        return type(self)(plain, self.axis, self.inner_axis, self.density)

    def transposed(self) -> "NestedSum":
        density = transposed_matrix(self.density)
        return NestedSum(self._plain.transposed(), self.axis, self.inner_axis, density)

    def composed_with(self, matrices: Sequence[Matrix]) -> "NestedSum":
        density = self.density @ matrices[self.inner_axis]
        return NestedSum(self._plain.composed_with(matrices), self.axis, self.inner_axis, density)


class LinearCombination(TensorMap):
    """A weighted sum of maps, Σ weight · map.

    Attributes
    ----------
    parts : sequence of (float, TensorMap)
        The weights and the maps, which all have the same shapes.
    preconditioning_operator : KroneckerSum or None
        A Laplace-like operator that is known to be near the sum. It is known to equal the sum if
        the same object is the only part, with weight 1.
    notes : sequence of str
        Further lines for `describe`.
    """

    def __init__(
        self,
        parts: Sequence[tuple[complex, TensorMap]],
        preconditioning_operator: KroneckerSum | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.parts = parts
        self.preconditioning_operator = preconditioning_operator
        self.notes = notes
        _, first = parts[0]
        self.shape_in = first.shape_in
        self.shape_out = first.shape_out
        maps = [part for _, part in parts] + [preconditioning_operator or first]
        self.dtype = np.result_type(*(one.dtype for one in maps), *(weight for weight, _ in parts))

    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        local = local.astype(np.result_type(self.dtype, local.dtype), copy=False)

        def weighted_image(weight: complex, part: TensorMap, out: Array | None = None) -> Array:
            image = part.apply(local, comm, out)
            if weight != 1:
                image *= weight
            return image

        total = weighted_image(*self.parts[0], out)
        for weight, part in self.parts[1:]:
            total += weighted_image(weight, part)
        return total

    def scaled(self, factor: complex) -> "LinearCombination":
        nearby = self.preconditioning_operator
        scaled_nearby = None if nearby is None else nearby.scaled(factor)
        parts: list[tuple[complex, TensorMap]] = []
        for weight, part in self.parts:
            if scaled_nearby is not None and part is nearby:
                parts.append((weight, scaled_nearby))  # the two must stay the same object
            else:
                parts.append((factor * weight, part))
        return LinearCombination(parts, scaled_nearby, self.notes)

    def transposed(self) -> "LinearCombination":
        nearby = self.preconditioning_operator
        transposed_nearby = None if nearby is None else nearby.transposed()
        parts: list[tuple[complex, TensorMap]] = []
        for weight, part in self.parts:
            if transposed_nearby is not None and part is nearby:
                parts.append((weight, transposed_nearby))  # the two must stay the same object
            else:
                parts.append((weight, part.transposed()))
        return LinearCombination(parts, transposed_nearby, self.notes)

    def rows(self, planes: slice) -> Matrix:
        return add_up(weight * part.rows(planes) for weight, part in self.parts)

    def diagonal(self, planes: slice) -> Array:
        return add_up(weight * part.diagonal(planes) for weight, part in self.parts)

    def describe(self) -> list[str]:
        lines = [line for _, part in self.parts for line in part.describe()]
        return [*lines, *self.notes]


class Pinned(TensorMap):
    """A singular map made regular, by replacing its first equation with weight · x₀.

    Here x₀ is the entry at index (0, …, 0), the constant mode, which process 0 holds.

    Attributes
    ----------
    free : TensorMap
        The singular map. Its first column is zero.
    weight : float
        The first diagonal entry of the regular one.
    """

    def __init__(self, free: TensorMap, weight: complex) -> None:
        self.free = free
        self.weight = weight
        self.shape_in = free.shape_in
        self.shape_out = free.shape_out
        self.dtype = np.result_type(free.dtype, weight)

    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        constant_mode = local.flat[0] if comm.rank == 0 else 0.0
        if constant_mode != 0:
            # The first column of a transposed map is not zero, and must not contribute.
            local = local.copy()
            local.flat[0] = 0
        out = self.free.apply(local, comm, out)
        if comm.rank == 0:
            out.flat[0] = self.weight * constant_mode
        return out

    def scaled(self, factor: complex) -> "Pinned":
        return Pinned(self.free.scaled(factor), factor * self.weight)

    def transposed(self) -> "Pinned":
        return Pinned(self.free.transposed(), self.weight)

    def rows(self, planes: slice) -> Matrix:
        rows = self.free.rows(planes)
        if planes.start == 0 and rows.shape[0] > 0:
            first_row = sp.csr_matrix(([self.weight], ([0], [0])), shape=(1, rows.shape[1]))
            rows = sp.vstack([first_row, rows[1:]], format="csr")
        return rows

    def diagonal(self, planes: slice) -> Array:
        diagonal = self.free.diagonal(planes)
        if planes.start == 0 and diagonal.size > 0:
            diagonal.flat[0] = self.weight
        return diagonal

    def describe(self) -> list[str]:
        return [*self.free.describe(), "singular: the first equation pins the constant mode"]


def kronecker_terms(operator: TensorMap) -> tuple[list[tuple[Matrix, ...]], bool]:
    """The Kronecker terms within an operator, with their weights, and whether they are all of it.

    A coefficient that is applied on a grid has no such terms, and neither has a `Pinned` map.
    """
    if isinstance(operator, KroneckerProducts):
        return operator.terms, True
    if not isinstance(operator, LinearCombination):
        return [], False
    terms = []
    is_whole = True
    for weight, part in operator.parts:
        part_terms, part_is_whole = kronecker_terms(part)
        terms += scale_terms(part_terms, weight)
        is_whole = is_whole and part_is_whole
    return terms, is_whole


def plus_identity(operator: TensorMap, amount: complex) -> TensorMap:
    """The operator plus `amount` times the identity matrix, which is not its mass matrix."""
    first, *others = (sp.identity(n, format="csr") for n in operator.shape_in)
    term = (amount * first, *others)
    if isinstance(operator, KroneckerProducts):
        return KroneckerProducts([*operator.terms, term])
    return LinearCombination([(1.0, operator), (1.0, KroneckerProducts([term]))])
