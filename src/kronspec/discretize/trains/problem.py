"""An equation on a box of any dimension: all that does not depend on the degree."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._types import Shape
from ...basis.decay import EPS
from ...equations.conditions import Constraint, assign_constraints
from ...equations.operators import Operator
from ...equations.strong_form import DataFactor, orders_along
from ...errors import Caution, ProblemError, brief
from ...fields.box import MAX_GRID_DIMENSION
from ...fields.request import Request
from ...fields.sampling.delta import Delta
from ...fields.trains.arithmetic import product_of_trains
from ...fields.trains.interpolation import Interpolant, TrainData
from ...fields.trains.values import summed
from ...formats.trains.train import TensorTrain
from ...parallel.collective import collective_errors, from_root, require_same
from ..binding import ROUGHEST
from ..coefficients import Orders
from ..operator_checks import orders_of, outline, require_lower_orders
from .ellipticity import check_ellipticity
from .symbol import Symbol

_DATA_SHARE = 1 / 10  # of the tolerance, for the interpolation of each piece of data
_HIGHEST_DEGREE = 4096  # where the dense matrices of one axis take minutes


class TrainProblem:
    """L u = f or L u = λ B u on a box, checked, with its coefficients as trains.

    Creating one is collective. The arguments are those of `Problem`.

    Attributes
    ----------
    orders : tuple
        The order of L along each axis.
    constraints : list of list of Constraint
    symbol, mass : Symbol
        The coefficients of L and of B. The second is None if there is no B.
    sign : float
        That of the high eigenvalues: 1 for −Δ and for Δ².
    data_tol : float
        The tolerance that the source and the boundary data are for. A solver may lower it.
    source : TrainData
    boundary : list of list of TrainData
        That of each constraint.
    coefficient_error : float
        The relative error of the roughest coefficient.
    needs : list
        For each coefficient, its `Interpolant.needed_degree`.
    """

    def __init__(
        self, operator: Any, bc: Any, request: Request, *, source: Any = 0, mass: Any = None
    ) -> None:
        self.box, self.comm, self.dim = request.box, request.comm, len(request.box)
        self.finest, self.tol = request.space(request.max_degree), request.tol
        self.data_tol = request.tol
        self.cautions: list[Caution] = []
        with collective_errors(self.comm):
            self.orders = orders_of(operator, self.dim, "L")
            if mass is not None:
                require_lower_orders(orders_of(mass, self.dim, "B"), self.orders, "B")
            if self.orders[MAX_GRID_DIMENSION - 1 :][:2] == (2, 0) and not isinstance(bc, Mapping):
                raise ProblemError(
                    f"L has no derivative along axis {MAX_GRID_DIMENSION}: laplacian and div_grad "
                    f"take dim={self.dim}, and an axis that is a parameter takes [] in bc"
                )
            self.constraints = assign_constraints(bc, self.orders)
            self._refuse_what_trains_lack(request, source)
        rows = [(c.place, c.row) for own in self.constraints for c in own]
        require_same(self.comm, L=outline(operator), B=outline(mass), bc=rows)
        self.coefficient_error = 0.0
        self.needs: list[list[int | None]] = []
        self._interpolants: dict[int, Interpolant] = {}
        self.symbol = self._bound(operator)
        self.mass = None if mass is None else self._bound(mass)
        check = partial(check_ellipticity, self.symbol, self.mass, self.constraints)
        self.sign = from_root(self.comm, check)
        self.source = self.data(source, "the source")
        self.boundary = [[self._on_face(c) for c in own] for own in self.constraints]

    @property
    def interpolation_tol(self) -> float:
        """The relative error that is allowed in the source, and in each face's data."""
        return _DATA_SHARE * self.data_tol

    def source_up_to(self, limit: Shape) -> Interpolant:
        """The source's interpolant of at most these degrees. Collective."""
        return self.source.interpolant(limit, self.interpolation_tol)

    def data(self, data: Any, label: str) -> TrainData:
        """Some data on the whole box."""
        return TrainData(data, self.finest, label, self.cautions)

    def _on_face(self, constraint: Constraint) -> TrainData:
        label, face = constraint.data_label, constraint.face
        return TrainData(constraint.data, self.finest, label, self.cautions, face)

    def _refuse_what_trains_lack(self, request: Request, source: Any) -> None:
        if isinstance(source, Delta):
            request.require_full_format("a Delta")
        for constraint in (c for own in self.constraints for c in own):
            if constraint.is_bounded:
                request.require_full_format("Bounded()")
            if constraint.varying:
                request.require_full_format("Robin weights that vary")
        if max(request.degree or request.max_degree) > _HIGHEST_DEGREE:
            raise ProblemError(
                f"degree {brief(request.degree or request.max_degree)} is too high for "
                f"format='tt', whose limit is {_HIGHEST_DEGREE}"
            )

    def _bound(self, operator: Operator) -> Symbol:
        """The operator's coefficients."""
        one = TensorTrain.of_vectors([np.ones(1)] * self.dim)
        multiply = partial(product_of_trains, like=self.finest)
        terms: dict[Orders, list[TensorTrain]] = {}
        for scalar, factors, axes in operator._monomials:
            product = reduce(multiply, map(self._factor, factors)) if factors else one
            scalar = scalar if scalar.imag else scalar.real
            terms.setdefault(orders_along(axes, self.dim), []).append(product * scalar)

        def symbol() -> Symbol:
            sums = {key: summed(own) if own[1:] else own[0] for key, own in terms.items()}
            return Symbol(sums, self.orders, self.box)

        return from_root(self.comm, symbol)

    def _factor(self, factor: DataFactor) -> TensorTrain:
        if id(factor.data) not in self._interpolants:
            # It may be differentiated, here or in another term, which takes all the digits.
            found = self.data(factor.data, "a coefficient").interpolant(self.finest.degree, EPS)
            self._interpolants[id(factor.data)] = found
            self.coefficient_error = max(self.coefficient_error, found.relative_error)
            self.needs.append(found.needed_degree)
        found = self._interpolants[id(factor.data)]
        if factor.axes and found.relative_error > ROUGHEST:
            raise ProblemError(
                "a coefficient that the operator differentiates is not smooth: degree "
                f"{max(found.train.shape) - 1} leaves an error of {found.relative_error:.0e}"
            )
        train = found.train
        for axis in factor.axes:
            train = train.mode_product(axis, self.finest.bases[axis].derivative)
        return train
