"""From terms in divergence form to Kronecker terms and coefficients on the grid."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from ...fields.sampling.grid_function import ComputedFunction
from ...fields.sampling.interpolator import Interpolator
from ...formats.mode_product import dense, unfolding
from ...kronecker.operators import (
    KroneckerProducts,
    KroneckerSum,
    LinearCombination,
    NestedSum,
    WeakPencil,
)
from ...kronecker.pointwise import GridTerm, Pointwise
from ...kronecker.terms import add_up, merge_terms
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from ...parallel.slabs import Slabs
from ..assembly import DiscreteOperator
from ..coefficients import pure_orders
from ..problem import Problem
from ..splitting import TabulatedCoefficient
from ..trial_space import TrialSpace
from . import fit
from .tables import Table, TabulatedTerm, tabulated
from .terms import WeakTerm

_SPLITTING_SHARE = 1 / 100  # of the tolerance, so that the splitting never limits the accuracy


class WeakAssembly:
    """The maker of a problem's discrete operators on one trial space. Its methods are collective.

    They all have the same mass matrices, so that a combination is Laplace-like if each is.

    Attributes
    ----------
    stiffness, mass, preconditioner : list of TabulatedTerm
        The terms of each operator, or none.
    contrast : pair of float
        The least and the greatest ratio of a leading coefficient to the preconditioner's.
    """

    def __init__(
        self,
        problem: Problem,
        trial: TrialSpace,
        interpolator: Interpolator,
        tol: float,
        route: str,
    ) -> None:
        assert problem.weak is not None
        self._problem, self._trial, self._interpolator = problem, trial, interpolator
        self._tol, self._route, self._comm = _SPLITTING_SHARE * tol, route, trial.space.comm
        self._dense: dict[int, Array] = {}
        self.stiffness, self.mass, self.preconditioner = (
            self._tabulated(problem.weak.terms.get(name, []))
            for name in ("L", "B", "the preconditioner")
        )
        leading = {
            term.axes[0]: term.table
            for term in self.preconditioner or self.stiffness
            if self._is_leading(term)
        }
        density = next((term.table for term in self.mass if not term.axes), None)
        # Such an axis has a symmetric term alone, and so real modes. φ is usually the last.
        may_nest = [
            axis
            for axis in reversed(leading)
            if all(
                t.outer == t.inner
                for t in self.preconditioner or self.stiffness
                if t.axes == [axis]
            )
            and trial.axes[axis].is_symmetric
            and not problem.is_complex
        ]
        densities = fit.densities(leading, density, trial.space.shape, may_nest)
        self._densities = broadcast(self._comm, densities)
        self.contrast = broadcast(self._comm, fit.contrast(leading, self._densities))
        self._masses = [self._matrix(k, 0, 0, line) for k, line in enumerate(self._densities.lines)]

    def _tabulated(self, terms: Sequence[WeakTerm]) -> list[TabulatedTerm]:
        return tabulated(terms, self._problem.weight, self._trial.space, self._interpolator.grid)

    def _is_leading(self, term: TabulatedTerm) -> bool:
        orders = tuple(a + b for a, b in zip(term.outer, term.inner))
        axes, problem = term.axes, self._problem
        return len(axes) == 1 and orders == pure_orders(
            axes[0], problem.orders[axes[0]], problem.dim
        )

    def _matrix(self, axis: int, outer: int, inner: int, values: Array) -> Matrix:
        own = self._trial.axes[axis]
        if (values == values[0]).all():
            plain = own.weak_matrix(outer, inner)
            return plain if values[0] == 1 else values[0] * plain
        return own.weak_matrix(outer, inner, values)

    def operator(
        self, terms: Sequence[TabulatedTerm], on_faces: Sequence[GridTerm] = ()
    ) -> DiscreteOperator:
        """The operator that some terms add up to. Every process has all the values `on_faces`."""
        nesting = self._densities.nesting if any(term.axes for term in terms) else None
        if nesting is not None:
            nesting = nesting._replace(
                density=self._matrix(nesting.inner_axis, 0, 0, nesting.density)
            )
        exact, nearby = _Pencils(self._masses, nesting), _Pencils(self._masses, nesting)
        products: list[Sequence[Matrix]] = []
        on_grid: list[GridTerm] = []
        for term in terms:
            if len(term.axes) <= 1:
                shift, stiffnesses, is_exact = self._laplace_like_part(term)
                for pencils in (nearby, exact)[: 1 + is_exact]:
                    pencils.add(shift, stiffnesses)
                if is_exact:
                    continue
            lines = None if self._route == "grid" else term.table.product_lines()
            if lines is not None or self._route == "kronecker":
                for product in [lines] if lines else self._split(term.table):
                    products.append([*map(self._matrix, itertools.count(), *term[:2], product)])
            else:
                on_grid += self._grid_terms(term)

        if self._route == "kronecker":
            products += [product for term in on_faces for product in self._face_products(term)]
        is_laplace_like = not (products or on_grid or on_faces)
        parts: list[KroneckerProducts | Pointwise] = []
        if products:
            own = exact.total().terms if exact.is_used else []
            parts.append(KroneckerProducts(merge_terms([*own, *products])))
        elif exact.is_used or is_laplace_like:
            parts.append(exact.total())
        if on_grid:
            parts.append(Pointwise(on_grid, self._comm))
        for left, values, right in on_faces if self._route != "kronecker" else ():
            slab = values[Slabs.even(values.shape, self._comm).owned]
            parts.append(Pointwise([GridTerm(left, slab, right)], self._comm))
        on_unknowns = [part.composed_with(self._trial.recombinations) for part in parts]
        preconditioning_operator = on_unknowns[0]
        if not (is_laplace_like and isinstance(preconditioning_operator, KroneckerSum)):
            preconditioning_operator = nearby.total().composed_with(self._trial.recombinations)
        names = (
            "pointwise on a grid" if isinstance(p, Pointwise) else "Kronecker terms" for p in parts
        )
        return DiscreteOperator(
            LinearCombination([(1.0, part) for part in parts]),
            [(1.0, part) for part in on_unknowns],
            preconditioning_operator,
            is_laplace_like,
            bool(on_faces) or any(not any(term.inner) for term in terms),
            [f"route: {' and '.join(dict.fromkeys(names))}, in weak form"],
        )

    def _laplace_like_part(self, term: TabulatedTerm) -> tuple[complex, dict[int, Matrix], bool]:
        """The shift and the matrices that stand for an unmixed term, and whether they are exact."""
        table, masses, nesting = term.table, self._densities.lines, self._densities.nesting
        shift: complex = 0.0
        if term.axes:
            (axis,) = term.axes
            masses = self._densities.for_term(axis)
            lines = {axis: fit.own_line(table, axis, masses, self._is_leading(term))}
        else:
            shift, own = fit.reaction_lines(table, masses)
            lines = {k: line * masses[k] for k, line in enumerate(own) if line is not None}
            lines.pop(nesting.axis if nesting else -1, None)  # it would get the other density
        shift, lines = broadcast(self._comm, (shift, lines))
        products = [[*masses[:k], line, *masses[k + 1 :]] for k, line in lines.items()]
        is_exact = table.equals([*products, [shift * masses[0], *masses[1:]]])
        matrices = {k: self._matrix(k, term.outer[k], term.inner[k], v) for k, v in lines.items()}
        return shift, matrices, is_exact

    def _split(self, table: Table) -> list[list[Array]]:
        """Products of lines whose sum is a coefficient."""
        values = TabulatedCoefficient(ComputedFunction(lambda _: table.slab), self._interpolator, 0)
        bases = self._trial.space.bases
        return [
            [basis.synthesis() @ basis.padded(series) for basis, series in zip(bases, term)]
            for term in values.split_at_any_rank(self._tol).terms
        ]

    def _face_products(self, term: GridTerm) -> list[list[Matrix]]:
        """Kronecker products whose sum is a term on a face, by an SVD of its values."""
        shape = term.values.shape
        rows = int(np.argmax(shape))
        plane = unfolding(term.values, rows)
        left, sizes, right = from_root(self._comm, lambda: np.linalg.svd(plane, False))
        products = []
        for r in np.flatnonzero(sizes > self._tol * sizes[0]):
            lines = [
                sizes[r] * left[:, r] if k == rows else right[r] if n > 1 else np.ones(1)
                for k, n in enumerate(shape)
            ]
            lines[rows] = lines[rows] * (right[r, 0] if right.shape[1] == 1 else 1)
            factors = zip(term.left, lines, term.right)
            products.append([sp.csr_matrix(a * line @ b) for a, line, b in factors])
        return products

    def _grid_terms(self, term: TabulatedTerm) -> list[GridTerm]:
        maps = (axis.grid_maps(*pair) for axis, *pair in zip(self._trial.axes, *term[:2]))
        return [
            GridTerm(
                [self._as_dense(one.from_grid) for one in choice],
                term.table.slab,
                [self._as_dense(one.to_grid) for one in choice],
            )
            for choice in itertools.product(*maps)
        ]

    def _as_dense(self, matrix: Matrix) -> Array:
        if id(matrix) not in self._dense:
            self._dense[id(matrix)] = dense(matrix)
        return self._dense[id(matrix)]

    def mass_lines(self) -> tuple[list[Array], bool]:
        """A positive line for each axis whose product is near the coefficient of u̇, or equal."""
        (term,) = self.mass
        if (lines := term.table.product_lines()) is not None:
            return lines, True
        return [np.ones(n) for n in self._trial.space.shape], False


class _Pencils:
    """The terms of a Laplace-like operator so far."""

    def __init__(self, masses: Sequence[Matrix], nesting: fit.Nesting | None) -> None:
        self._nesting = nesting
        self._masses, self.is_used = masses, False
        self._shift: complex = 0.0
        self._stiffnesses: list[list[Matrix]] = [[] for _ in masses]

    def add(self, shift: complex, stiffnesses: dict[int, Matrix]) -> None:
        self._shift, self.is_used = self._shift + shift, True
        for axis, matrix in stiffnesses.items():
            self._stiffnesses[axis].append(matrix)

    def total(self) -> KroneckerSum:
        pairs = zip(self._stiffnesses, self._masses)
        pencils = [WeakPencil(add_up(own or [0 * mass]), mass) for own, mass in pairs]
        plain = KroneckerSum(pencils, self._shift)
        return plain if self._nesting is None else NestedSum(plain, *self._nesting)
