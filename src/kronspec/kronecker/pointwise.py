"""Multiplication by a function of high rank: to a grid, point by point, and back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Comm, Matrix
from ..errors import ProblemError, counted
from ..formats.full import FullTensor
from ..formats.mode_product import PreparedMatrix
from ..formats.slab_product import first_axis_product, local_products
from ..parallel.slabs import cache_chunks
from .operators import TensorMap
from .terms import map_matrices

# Mode products along the first few axes, by the ids of the matrices that have been applied.
_PartialProducts = dict[tuple[int, ...], Array]


class GridTerm(NamedTuple):
    """The map (⊗ left) diag(values) (⊗ right): a coefficient times a derivative.

    Attributes
    ----------
    left : sequence of array
        For each axis, the dense matrix from values on the grid to coefficients of the image.
    values : array
        This process's slab of the coefficient on the grid. Axes other than 0 may have length 1.
    right : sequence of array
        For each axis, the dense matrix from coefficients to a derivative's values on the grid.
    """

    left: Sequence[Array]
    values: Array
    right: Sequence[Array]


class Pointwise(TensorMap):
    """A sum of `GridTerm`s on one grid.

    Terms share a matrix by holding the same object. Those whose `right` begins alike share those
    products, and those with the same `left` are added on the grid and transformed back together.
    An image has the common scalar type of the tensor, the matrices and the values.
    """

    def __init__(self, terms: Sequence[GridTerm], comm: Comm) -> None:
        self.terms = terms
        self.shape_out = tuple(matrix.shape[0] for matrix in terms[0].left)
        self.shape_in = tuple(matrix.shape[1] for matrix in terms[0].right)
        self._grid_shape = tuple(matrix.shape[0] for matrix in terms[0].right)
        self._comm = comm
        dtypes = {array.dtype for term in terms for array in (*term.left, term.values, *term.right)}
        self.dtype = np.result_type(float, *dtypes)
        self._factors: dict[int, PreparedMatrix] = {}

        groups: dict[tuple[int, ...], list[GridTerm]] = {}
        for term in terms:
            groups.setdefault(_ids(term.left), []).append(term)
        self._groups = list(groups.values())  # the terms of a group have the same `left`

    def apply(self, local: Array, comm: Comm, out: Array | None = None) -> Array:
        # Every partial sum then has the type of the result, and can be added to in place.
        local = local.astype(np.result_type(self.dtype, local.dtype), copy=False)
        sums = self._group_sums(local, comm)
        # Each sum is as large as a slab, and is let go as soon as it has been used.
        first_factors = [self._factor(group[0].left[0]) for group in self._groups]
        result = first_axis_product(first_factors[0], sums.pop(0), comm)
        for factor in first_factors[1:]:
            result += first_axis_product(factor, sums.pop(0), comm)
        if out is None:
            return result
        out[...] = result
        return out

    def _group_sums(self, local: Array, comm: Comm) -> list[Array]:
        """For each group, the sum of its terms' images, but still on the grid along axis 0.

        Only axis 0 needs communication. Along the others, a few planes at a time go to the grid
        and back while they are in cache.
        """
        started: _PartialProducts = {}
        for term in self.terms:
            key = _ids(term.right[:1])
            if key not in started:
                started[key] = first_axis_product(self._factor(term.right[0]), local, comm)

        own_planes = len(self.terms[0].values)
        shape, spent = (own_planes, *self.shape_out[1:]), started[key]
        sums = [np.empty(shape, local.dtype) for _ in self._groups[1:]]
        # A chunk's last sum may take the place of a product that is no longer needed.
        sums.append(spent if spent.shape == shape else np.empty(shape, local.dtype))
        for chunk in cache_chunks(own_planes, math.prod(self._grid_shape[1:])):
            products = {key: slab[chunk] for key, slab in started.items()}
            for (first, *others), group_sum in zip(self._groups, sums):
                on_grid = self._to_grid(first.right, products) * first.values[chunk]
                for term in others:
                    on_grid += self._to_grid(term.right, products) * term.values[chunk]
                from_grid = [self._factor(matrix) for matrix in first.left[1:]]
                local_products(from_grid, on_grid, group_sum[chunk])
        return sums

    def _to_grid(self, right: Sequence[Array], products: _PartialProducts) -> Array:
        """A chunk's mode products with `right`, reusing and adding to those in `products`."""
        key = _ids(right)
        if key not in products:
            all_but_last = self._to_grid(right[:-1], products)
            products[key] = self._factor(right[-1]).apply(all_but_last, axis=len(right) - 1)
        return products[key]

    def _factor(self, matrix: Array) -> PreparedMatrix:
        """The matrix prepared for mode products, on its first use."""
        if id(matrix) not in self._factors:
            self._factors[id(matrix)] = PreparedMatrix(matrix)
        return self._factors[id(matrix)]

    def transposed(self) -> "Pointwise":
        transposes = {id(m): m.T for term in self.terms for m in (*term.left, *term.right)}
        terms = [
            GridTerm(
                left=[transposes[id(matrix)] for matrix in term.right],
                values=term.values,
                right=[transposes[id(matrix)] for matrix in term.left],
            )
            for term in self.terms
        ]
        return Pointwise(terms, self._comm)

    def composed_with(self, matrices: Sequence[Matrix]) -> "Pointwise":
        """The map that applies the Kronecker product of `matrices`, and then this one."""
        rights = map_matrices(
            [term.right for term in self.terms],
            lambda axis, matrix: np.ascontiguousarray(matrix @ matrices[axis]),
        )
        terms = [term._replace(right=right) for term, right in zip(self.terms, rights)]
        return Pointwise(terms, self._comm)

    def rows(self, planes: slice) -> Matrix:
        raise ProblemError(
            "a coefficient that is applied on a grid cannot be assembled; "
            "use -kronspec_coefficients kronecker"
        )

    def diagonal(self, planes: slice) -> Array:
        result = np.zeros((planes.stop - planes.start, *self.shape_out[1:]), self.dtype)
        for left, values, right in self.terms:
            # Along one axis, diag(L diag(v) R)ᵢ = Σ_p L[i, p] R[p, i] v[p]: a mode product of v.
            weights = [from_grid * to_grid.T for from_grid, to_grid in zip(left, right)]
            slab = np.broadcast_to(values, (len(values), *self._grid_shape[1:]))
            result += FullTensor(slab, self._grid_shape, self._comm).mode_products(weights).local
        return result

    def describe(self) -> list[str]:
        coefficients = counted(len(self.terms), "coefficient")
        shape = " x ".join(map(str, self._grid_shape))
        return [f"{coefficients} applied on a {shape} grid"]


def _ids(matrices: Sequence[Array]) -> tuple[int, ...]:
    return tuple(map(id, matrices))
