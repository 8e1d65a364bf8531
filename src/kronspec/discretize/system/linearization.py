"""The Jacobian of a system at a state, which is applied without being assembled."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array, Shape
from ...equations.expression import Expression
from ...equations.jets import Jet, Level, Mapped, OnFace, Rate
from ...fields.box import Face
from .evaluation import Evaluation, Jets, mapped_values
from .stacks import mixed

# An unknown is measured against at least this share of what the others would drive it to, and
# below the second share it is taken for zero. Without a floor, one that is zero is never resolved.
_LEAST_SHARE, _ZERO_SHARE = 1e-2, 1e-6


class Linearization:
    """The derivative of a form at the states of an evaluation. Its methods are collective.

    Where a slope is not finite, as that of √u at 0, it is taken as zero.
    """

    def __init__(self, form: Sequence[Expression], at: Evaluation) -> None:
        self.form, self.at, self.system = form, at, at.system
        self._slopes = at.system.problem.slopes
        self._factors: dict[tuple[Expression, Face | None], Any] = {}

    def factor(self, slope: Expression, face: Face | None = None) -> Any:
        """The values of a slope."""
        if (slope, face) not in self._factors:
            values = self.at(slope, face)
            is_finite = np.isfinite(values)
            self._factors[slope, face] = (
                values if is_finite.all() else np.where(is_finite, values, 0)
            )
        return self._factors[slope, face]

    def apply(
        self, changes: Mapping[int, Array], rows: Iterable[int], is_analytic: bool = False
    ) -> list[Array]:
        """Some equations' images of a stack for some unknowns, where the others are zero.

        If it `is_analytic`, the terms in the conjugate are left out.
        """
        system, jets = self.system, Jets(self.system, changes, are_unknowns=True)
        known: dict[tuple[Expression, Face | None], Array | None] = {}

        def of_leaf(leaf: Any, face: Face | None) -> Array | None:
            if isinstance(leaf, Mapped):
                return mapped_values(leaf, face, system.quadrature, change)
            if leaf.index not in changes:
                return None
            if isinstance(leaf, Jet):
                return jets(leaf.index, leaf.orders, face)
            if isinstance(leaf, Level):
                return jets.level(leaf.index)
            matrix = self.at.instant.matrix
            return None if matrix is None else mixed(matrix, jets(leaf.index))

        def change(expression: Expression, face: Face | None) -> Array | None:
            if not (expression.unknowns and expression.operands):
                if (expression, face) not in known:
                    known[expression, face] = (
                        of_leaf(expression, face) if expression.unknowns else None
                    )
                return known[expression, face]
            terms = []
            for leaf, factor, mirror in self._slopes(expression):
                if (own := change(leaf, face)) is not None:
                    terms.append((self.factor(factor, face), own))
                    if mirror.value != 0 and not is_analytic:
                        terms.append((self.factor(mirror, face), own.conj()))
            return _combined(terms) if terms else None

        count = next(iter(changes.values())).shape[1]
        images = []
        for row in rows:
            unknown, values = system.unknowns[row], change(self.form[row], None)
            is_zero = values is None
            images.append(
                unknown.zeros(count) if is_zero else unknown.tested(system.quadrature.full(values))
            )
        known.clear()  # the closures refer to each other, and would keep these until a collection
        jets.clear()
        return images

    @cached_property
    def terms(self) -> list[dict[tuple[int, Shape], Any]]:
        """For each equation, the values of the coefficients of `Slopes.terms`."""
        return [
            {key: self.factor(slope) for key, slope in self._slopes.terms(one).items()}
            for one in self.form
        ]

    def face_terms(self, row: int) -> list[tuple[Face, Shape, complex]]:
        """The mean coefficient of each jet of an equation's own unknown on a face."""
        mean, found = self.system.quadrature.mean, []
        for leaf, _, _ in self._slopes(self.form[row]):
            for (j, orders), slope in (
                self._slopes.terms(leaf.inner).items() if isinstance(leaf, OnFace) else ()
            ):
                if j == row:
                    found.append(
                        (leaf.face, orders, mean(self.factor(slope, leaf.face), leaf.face))
                    )
        return found

    def mass(self, row: int) -> Any:
        """The values of what multiplies the time derivative in an equation."""
        slopes = self._slopes(self.form[row])
        return sum(self.factor(factor) for leaf, factor, _ in slopes if isinstance(leaf, Rate))

    @cached_property
    def _magnitudes(self) -> tuple[Array, Array]:
        quadrature, count = self.system.quadrature, len(self.form)
        sizes = np.zeros((count, count))
        for row, terms in enumerate(self.terms):
            for (column, orders), values in terms.items():
                sizes[row, column] += quadrature.mean(np.abs(values)) * quadrature.wave_factor(
                    orders
                )
        return sizes, np.diag([quadrature.mean(np.abs(self.mass(row))) for row in range(count)])

    def magnitudes(self, rate: float) -> Array:
        """About each block's size, on smooth functions that change at a relative `rate`."""
        sizes, masses = self._magnitudes
        return sizes + rate * masses

    def scales(self, sizes: Array, rate: float = 0.0) -> Array:
        """What the errors of unknowns of these sizes are measured against.

        For a multiplier, or an unknown that is zero, that is the whole of what it balances.
        """
        magnitudes, is_multiplier = (
            self.magnitudes(rate),
            self.system.problem.structure.is_multiplier,
        )
        driven = _driven(magnitudes, sizes)
        driven = _driven(magnitudes, np.where(sizes > _ZERO_SHARE * driven, sizes, driven))
        return np.maximum(
            sizes,
            np.where(is_multiplier | (sizes < _ZERO_SHARE * driven), 1.0, _LEAST_SHARE) * driven,
        )


def _driven(magnitudes: Array, sizes: Array) -> Array:
    """For each unknown, the size at which its terms would balance the other unknowns'."""
    result = np.zeros(len(sizes))
    for i, column in enumerate(magnitudes.T):
        others = np.delete(magnitudes * sizes, i, axis=1).max(axis=1, initial=0.0)
        rows = [i] if column[i] else np.flatnonzero(column)
        result[i] = max((others[row] / column[row] for row in rows), default=0.0)
    return result


def _combined(terms: list[tuple[Any, Array]]) -> Array:
    """Σ factor · stack, where stacks with the same constant factor are added first."""
    groups: dict[Any, tuple[Any, Array]] = {}
    for factor, stack in terms:
        key = ("array", id(factor)) if np.ndim(factor) else factor
        groups[key] = factor, groups[key][1] + stack if key in groups else stack
    first, *others = (s if key == 1 else f * s for key, (f, s) in groups.items())
    return sum(others, first)
