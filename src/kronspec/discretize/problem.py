"""An equation with its box and its conditions: all that does not depend on the degree."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._types import Shape
from ..equations.conditions import Constraint, assign_constraints
from ..equations.operators import Operator
from ..errors import Caution, ProblemError
from ..fields.box import axis_name
from ..fields.grid import Grid
from ..fields.request import Request
from ..fields.sampling.data import as_data, at_time, depends_on_time, refuse_misread_time
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.sampler import Sampler
from ..formats.scaling import power_of_two_near
from ..parallel.collective import collective_errors, require_same
from .binding import Binder
from .coefficients import Coefficient, Coefficients, Orders
from .operator_checks import orders_of, outline, require_lower_orders
from .scales import Scales
from .source import Source
from .timing import Timing
from .varying_weights import with_mean_weights
from .weak.form import WeakForm, needs_weak_form
from .weak.terms import frozen_coefficients
from .weak.waves import has_undamped_flux_axis
from .weak.weight import divergence_weight
from .weight import ProductWeight, divided, find_weight, leading_coefficients, scaled
from .well_posedness.degeneracy import find_degeneracies
from .well_posedness.eigenproblem import check_eigenproblem
from .well_posedness.equation import BoundEquation
from .well_posedness.evolution import check_evolution
from .well_posedness.poles import pole_cautions
from .well_posedness.stationary import check_stationary

# An operator whose unit lies outside this range is rescaled, so that squares stay in range.
SAFE_UNITS = 1e-40, 1e40
# The coefficients of exp(−κx) fall like exp(−k² / 2κ), and so to 3e-4 at this many times √κ.
_LAYER_DEGREES = 4
_SURVEY_POINTS = 8  # along each axis


class Problem:
    """The equation B u̇ + L u = f on a box, checked, bound to it and divided by a weight.

    Creating one is collective.

    Parameters
    ----------
    operator : Operator
        L.
    bc
        The conditions, as `solve` takes them.
    request : Request
    source : data
        f.
    mass : Operator, optional
        B, which multiplies the time derivative or the eigenvalue.
    preconditioner : Operator, optional
        The user's approximation of L.
    initial : list of data
        The state at the start of a run, and any velocity.
    timing : Timing, optional
        That of a run. Only with it is a parameter named t the time.
    safe_units : pair of float
        A constant in the weight brings the operator's unit to 1 if it lies outside these.

    Attributes
    ----------
    orders : tuple
        The order of L along each axis.
    constraints : list of list of Constraint
        For each axis, as many as its order.
    is_degenerate : bool
        Whether a leading coefficient has a zero inside the box.
    time : float or None
        That at which the coefficients are taken, if it is a run's.
    has_moving_data, has_moving_operator : bool
        Whether the boundary data depends on the time, and whether a coefficient or a weight does.
    is_complex : bool
        Whether a survey shows an operator, or the weights of a condition, to be complex.
    weak : WeakForm or None
        The divergence form, for a problem on pieces. Its three `Coefficients` below then leave
        out the derivatives of data, and serve only for sizes and signs.
    weight : GridFunction or None
    coefficients, mass, preconditioner : Coefficients
        Those of the three operators, over the weight. The last two may be None.
    undivided : Coefficients
        Those of L itself.
    scales : Scales
    source : Source
    cautions : list of Caution
        Doubts about the problem and its data, the same on every process.
    """

    def __init__(
        self,
        operator: Any,
        bc: Any,
        request: Request,
        *,
        source: Any = 0,
        mass: Any = None,
        preconditioner: Any = None,
        initial: Sequence[Any] = (),
        timing: Timing | None = None,
        safe_units: tuple[float, float] = SAFE_UNITS,
    ) -> None:
        self.box, self.comm, self.dim = request.box, request.comm, len(request.box)
        self.timing, self.has_time = timing, timing is not None
        self.time = None if timing is None else timing.survey_times[1]
        self._request = request
        self.cautions: list[Caution] = []
        self._boundary_samplers: dict[int, Sampler] = {}
        with collective_errors(self.comm):
            self.orders = orders_of(operator, self.dim, "L")
            self._moving = operator if timing is not None and operator._moves else None
            with self._naming_default_box(request):
                self.constraints = assign_constraints(bc, self.orders)
                if self.time is not None:
                    factors = (f.data for term in operator._monomials for f in term.factors)
                    on_faces = (
                        d for c in self.all_constraints for d in (c.data, *(c.varying or ()))
                    )
                    refuse_misread_time([*factors, source, *on_faces], self.dim)
                    operator = operator._at(self.time) if self._moving else operator
                self._check_arguments(operator, preconditioner)
        require_same(
            self.comm,
            L=outline(operator),
            B=outline(mass),
            preconditioner=outline(preconditioner),
            bc=[
                (c.place, c.row, callable(c.data) or c.data, not c.varying)
                for c in self.all_constraints
            ],
        )
        self.constraints = [
            [with_mean_weights(c, self.box, self.comm, self.time) for c in own]
            for own in self.constraints
        ]
        self._boundary_samplers.clear()
        self.weak: WeakForm | None = None
        has_waves = (
            timing is not None
            and not request.format.is_low_rank  # whose runs are in Galerkin's form anyway
            and has_undamped_flux_axis(
                operator, self.orders, self.constraints, timing.order, self.box, self.comm
            )
        )
        with collective_errors(self.comm):
            if needs_weak_form(request, self.all_constraints, [source, *initial]) or has_waves:
                self.weak = WeakForm(self.orders, self.constraints, request, self.cautions)
                for data in initial:
                    self.require_room_for(data)
        require_same(self.comm, breaks=request.breaks)
        rates = (c.varying[0] for c in self.all_constraints if c.varying)
        self.has_moving_operator = self.has_time and bool(
            self._moving or any(map(depends_on_time, rates))
        )
        self.has_moving_data = self.has_time and any(
            depends_on_time(constraint.data) for constraint in self.all_constraints
        )

        self._binder = Binder(request, self.cautions)
        self.undivided = bound = self._bound(operator, "L")
        equation = self._equation(bound)
        self.is_degenerate = bool(equation.degeneracies)
        self._check_well_posed(equation, has_mass=mass is not None)
        if self.weak is None:
            self.weight = self._choose_weight(equation, preconditioner, request.format.is_low_rank)
        else:
            self.weight = divergence_weight(self.weak.terms["L"], equation, self.all_constraints)
        self.coefficients, self.scales = self._weighted(bound)
        if not safe_units[0] < self.scales.unit < safe_units[1]:
            self.weight = scaled(self.weight, power_of_two_near(self.scales.unit))
            self.coefficients, self.scales = self._weighted(bound)
        self.preconditioner = self._bind_operator(preconditioner, "the preconditioner")
        self.mass = self._bind_operator(mass, "B")
        self.is_complex = self._shows_complex()
        if self.is_complex:
            request.dtype = np.dtype(complex)
        with self._naming_default_box(request):
            self.source = Source(source, self)
        for time in timing.survey_times[2:] if timing and self._moving else ():
            later = self.at(time).undivided
            if later.keys() == bound.keys():  # or else a term vanishes at just that time
                self._check_well_posed(self._equation(later), True)

    def at(self, time: float) -> "Problem":
        """The problem with the operator that this one has at a time, and its weight. Collective."""
        if not self.has_moving_operator:
            return self
        other = copy.copy(self)
        other.time, other.has_moving_operator = time, False
        if self._moving is not None:
            other._binder = Binder(self._request, self.cautions)
            other.weak = self.weak and self.weak.unbound()
            with collective_errors(self.comm):
                operator = self._moving._at(time)
            other.undivided = bound = other._bound(operator, "L")
            other.coefficients = {key: divided(c, self.weight) for key, c in bound.items()}
        return other

    def robin_rate(self, constraint: Constraint) -> Sampler:
        """The κ of a condition κ u + ∂ₙu = g whose weights vary."""
        assert constraint.varying is not None
        rate = at_time(constraint.varying[0], self.time)
        return Sampler(
            rate,
            self.dim,
            f"Robin's a/b on {constraint.place}, where b must not vanish,",
            self.cautions,
        )

    @property
    def forgets_detail(self) -> bool:
        """Whether it is a run that only diffuses, so that no detail comes and goes unseen."""
        is_even = all(order and order % 2 == 0 for order in self.orders)
        is_plain = self.timing is not None and self.timing.order == 1
        return is_plain and is_even and self.scales.is_real_led and not self.has_moving_operator

    def _equation(self, bound: dict[Orders, Coefficient]) -> BoundEquation:
        return BoundEquation(bound, self.orders, self.constraints, self.box, self.comm)

    @property
    def all_constraints(self) -> list[Constraint]:
        return [constraint for axis in self.constraints for constraint in axis]

    def _shows_complex(self) -> bool:
        survey = Grid.scattered(self.box, _SURVEY_POINTS, self.comm)
        others = [*(self.mass or {}).values(), *(self.preconditioner or {}).values()]
        values = [c.all_values(survey) if c.constant is None else c.constant for c in others]
        weights = [w for constraint in self.all_constraints for _, w in constraint.row.weights]
        return any(map(np.iscomplexobj, [*self.scales.means.values(), *values, *weights]))

    @property
    def coefficient_error(self) -> float:
        """The relative error of the roughest data that had to be differentiated."""
        return self._binder.error

    def boundary_data(self, constraint: Constraint, time: float = 0.0) -> Sampler:
        """The data of one constraint at a time."""
        data = at_time(constraint.data, time) if self.has_time else constraint.data
        key = id(constraint)
        if key not in self._boundary_samplers or self._boundary_samplers[key].data is not data:
            sampler = Sampler(data, self.dim, constraint.data_label, self.cautions)
            self._boundary_samplers[key] = sampler
        return self._boundary_samplers[key]

    def require_room_for(self, data: Any) -> None:
        """Raise `ProblemError` if the data is a `Delta` that this problem cannot take."""
        if self.weak is None:
            raise ProblemError("a Solver takes a Delta only if it is made with breaks")
        self.weak.require_room_for(data, self.box)

    def has_flux_condition(self, axis: int) -> bool:
        """Whether a condition on this axis involves a derivative."""
        return any(constraint.row.order for constraint in self.constraints[axis])

    @property
    def surface_mode_degree(self) -> Shape:
        """For each axis, the degree that sees the mode which a Robin condition binds to its face.

        That is exp(−κ · distance), where the condition is ∂ₙu = κ u with κ > 0.
        """
        degree = [0] * self.dim
        for constraint in self.all_constraints:
            weights, face = dict(constraint.row.weights), constraint.face
            if weights.keys() == {0, 1}:
                rate = -face.side * (weights[0] / weights[1]).real * self.box[face.axis].half_width
                seen = math.ceil(_LAYER_DEGREES * math.sqrt(max(rate, 0)))
                degree[face.axis] = max(degree[face.axis], seen)
        return tuple(degree)

    @contextmanager
    def _naming_default_box(self, request: Request) -> Iterator[None]:
        """Begin a refusal with its likely cause, if L lacks an axis of a box that was not given."""
        try:
            yield
        except ProblemError as error:
            absent = [axis_name(axis) for axis, order in enumerate(self.orders) if not order]
            if absent and not request.is_box_given:
                used = max((k + 1 for k, order in enumerate(self.orders) if order), default=1)
                error.args = (
                    "no box was given, and the default box has three dimensions, but L has no "
                    f"derivative along {' or '.join(absent)}; for fewer dimensions give a box, "
                    f"such as box={[(-1, 1)] * min(used, self.dim - 1)}. In three, {error}",
                )
            raise

    def _check_well_posed(self, equation: BoundEquation, has_mass: bool) -> None:
        """Refuse a problem that is ill-posed, or note the doubts about it."""
        if self.timing is not None:
            self.cautions += check_evolution(equation, self.timing.order)
        elif has_mass:
            check_eigenproblem(equation)
        else:
            self.cautions += check_stationary(equation)
        self.cautions[:] = dict.fromkeys([*self.cautions, *pole_cautions(equation)])

    def _check_arguments(self, operator: Operator, preconditioner: Any) -> None:
        if preconditioner is not None:
            orders = orders_of(preconditioner, self.dim, "the preconditioner")
            if orders != self.orders:
                raise ProblemError(f"the preconditioner must have the orders of L, {self.orders}")
        for term in operator._monomials:
            for factor in term.factors:
                as_data(factor.data, self.dim, "a coefficient")
        for constraint in self.all_constraints:
            self.boundary_data(constraint)

    def _choose_weight(
        self, equation: BoundEquation, preconditioner: Any, is_low_rank: bool
    ) -> GridFunction | None:
        leading, degeneracies = equation.leading, equation.degeneracies
        if preconditioner is not None:
            # Its own weight keeps it Laplace-like, and leaves the preconditioned operator as given.
            leading = leading_coefficients(self._binder.bind(preconditioner), self.orders)
            degeneracies = find_degeneracies(leading, self.orders, self.box, self.comm)
            for axis, degeneracy in degeneracies.items():
                if axis not in equation.degeneracies:
                    raise degeneracy.refusal("the preconditioner's may do so only if L's does")
        if self.has_moving_data or self.has_moving_operator or (self.has_time and is_low_rank):
            return None  # the moving lift, or a core, needs a mass matrix with no coefficient in it
        if self.timing is not None and not self.timing.has_step and self.dim == 1:
            return None  # and so do the modes, where the operator is Laplace-like as it is
        divisors = {axis: c for axis, c in leading.items() if axis not in degeneracies}
        weight = find_weight(divisors, self.box, self.comm, self.has_time or is_low_rank)
        if weight is not None and is_low_rank:
            return ProductWeight(weight, self.box, self.comm)
        return weight

    def _weighted(self, bound: dict[Orders, Coefficient]) -> tuple[Coefficients, Scales]:
        coefficients = {orders: divided(c, self.weight) for orders, c in bound.items()}
        return coefficients, Scales(coefficients, self.orders, self.box, self.comm)

    def _bind_operator(self, operator: Any, label: str) -> Coefficients | None:
        """The coefficients of another operator in the same equation, if there is one."""
        if operator is None:
            return None
        with collective_errors(self.comm):
            orders = orders_of(operator, self.dim, label)
        require_lower_orders(orders, self.orders, label)
        return {key: divided(c, self.weight) for key, c in self._bound(operator, label).items()}

    def _bound(self, operator: Operator, label: str) -> dict[Orders, Coefficient]:
        if self.weak is None:
            return self._binder.bind(operator)
        with collective_errors(self.comm):
            self.weak.terms[label] = self.weak.binder.bind(operator)
        return frozen_coefficients(self.weak.terms[label])
