"""A system with its box and its conditions: all that does not depend on the degree."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...basis.pieces.galerkin import HIGHEST_ORDER
from ...basis.pieces.piecewise import PiecewiseBasis
from ...equations.calculus import directional_derivative, is_linear
from ...equations.conditions import Constraint
from ...equations.expression import (
    ONE,
    ZERO,
    Coordinate,
    Expression,
    Impulse,
    Operation,
    nodes,
    select,
)
from ...equations.jets import Datum, Level, Lowering, OnFace, Penalty, Rate, Slopes, leaves_of
from ...equations.system import System, refuse_time
from ...errors import Caution, ProblemError
from ...fields.box import Face, axis_name
from ...fields.grid import Grid
from ...fields.request import AUTO, Request
from ...fields.sampling.data import at_time, depends_on_time, refuse_misread_time
from ...fields.sampling.sampler import Sampler
from ...parallel.collective import collective_errors, require_same
from ..coefficients import pure_orders
from ..timing import Timing
from .hidden import Nonlinearities
from .structure import Structure, WeakCondition

_SURVEY_POINTS = 8  # along each axis, to see whether any data is complex
_KINKED = np.maximum, np.minimum, np.sign, np.heaviside, select


class SystemProblem:
    """The equations E = 0, or in a run u̇ = E, with their conditions. Creating one is collective.

    Parameters
    ----------
    states : list of data or None
        For each unknown its guess or initial state, and after those any velocities.
    mass : list of Expression, optional
        The B of an eigenproblem, with None for the default.

    Attributes
    ----------
    structure : Structure
    form : list of Expression
        The residual of each equation, with the conditions that are not in the trial spaces.
    mass : list of Expression
    misfits : list of (int, Face, Expression)
        For each such condition its unknown, and its error in that unknown's units.
    weight : Expression
        What multiplies every equation: the distance from each `Bounded` face.
    paired : dict
        In an eigenproblem, for each unknown with an equation λu = v, that v.
    free_levels : list of int
        The unknowns to which a constant could be added. `form` sets their means to zero.
    has_kinks : bool
        Whether a function of an unknown is not smooth.
    states : list of Sampler or None
    slopes : Slopes
    nonlinearities : Nonlinearities
    dtype : dtype
    is_rough, data_bases, data_degree, guess_degree
        What a survey has found: whether no degree resolves some data, the pieces or the degrees
        that the data needs, and the degrees that the guess needs.
    """

    def __init__(
        self,
        system: System,
        equations: Sequence[Expression],
        bc: Any,
        request: Request,
        *,
        states: Sequence[Any] = (),
        timing: Timing | None = None,
        mass: Sequence[Expression | None] | None = None,
        is_complex: bool = False,
    ) -> None:
        self.system, self.request, self.timing = system, request, timing
        self.box, self.comm, self.dim = request.box, request.comm, len(request.box)
        self.names, self.cautions = system.names, list[Caution]()
        self.is_rough, self.data_bases = False, list[PiecewiseBasis]()
        self.data_degree = self.guess_degree = [0] * self.dim
        self._steps: dict[Expression, list[Expression]] = {}
        self._samplers: dict[Any, Sampler] = {}
        with collective_errors(self.comm):
            request.require_full_format("nonlinear equations, systems or a Condition")
            has_start = timing and [state is not None for state in states[: len(self.names)]]
            self.structure = Structure(system, equations, bc, self.dim, has_start)
            if not (request.is_box_given or self.structure.orders.any(axis=0).all()):
                raise ProblemError(
                    "no box was given, and the default box has three dimensions, but the equations "
                    "do not differentiate along them all: give a box, such as box=[(-1, 1)]"
                )
            written = [*equations, *(one.expression for one in self.structure.weak)]
            self.is_linear = all(map(is_linear, written))
            self.has_kinks = any(
                isinstance(node, Operation) and node.function in _KINKED and node.unknowns
                for one in written
                for node in nodes(one)
            )
            self.sheets = self._sheets(written)
            self.has_pieces = request.breaks is not None
            self.free_levels = self._free_levels(written, timing is None and mass is None)
            whole = (a + (ZERO if b is None else b) for a, b in zip(equations, mass or ()))
            partners = [(i, self.structure.adopt_partner(i, one)) for i, one in enumerate(whole)]
            self._lower(equations, mass)
            self.paired = {i: j for i, j in partners if j is not None}
            for i, j in self.paired.items():
                # Each block then has its unknown's highest derivative, as the PC needs.
                for form in (self.form, self.mass):
                    form[i], form[j] = form[j], form[i]
            self.data = [one for one in leaves_of(self.form + self.mass) if isinstance(one, Datum)]
            given = [one.data for one in self.data] + [one.data for one in self.imposed]
            if timing is None:
                refuse_time(written)
            else:
                refuse_misread_time(given, self.dim)
            self.moves = timing is not None and any(map(depends_on_time, given))
            labels = ["the guess"] if timing is None else ["the initial state", "the velocity"]
            self.states = [
                None if state is None else self._sampler(state, labels[k // len(self.names)])
                for k, state in enumerate(states)
            ]
        require_same(
            self.comm,
            unknowns=self.names,
            equations=[[node.value for node in nodes(one)] for one in self.form + self.mass],
            bc=[(c.place, c.row, callable(c.data) or c.data) for c in self.imposed],
            states=[state and (state.constant,) for state in self.states],
        )
        self.dtype = np.dtype(complex if is_complex or self._shows_complex() else float)
        request.dtype = self.dtype
        self.nonlinearities = Nonlinearities(self.form)
        self.slopes = Slopes(self.dtype.kind == "c")

    @property
    def imposed(self) -> list[Constraint]:
        """The conditions that the trial functions meet."""
        axes = (axis for own in self.structure.constraints for axis in own)
        return [constraint for axis in axes for constraint in axis if constraint.row.weights]

    @property
    def survey_times(self) -> list[float]:
        return self.timing.survey_times if self.timing and self.moves else [0.0]

    @property
    def slowest_rate(self) -> float:
        """That of a change which takes the whole run, or 0 if there is none."""
        return 1 / (self.timing.end or 1.0) if self.timing else 0.0

    def steps(self, expression: Expression) -> list[Expression]:
        """The nodes of an expression in the order of evaluation."""
        if expression not in self._steps:
            self._steps[expression] = nodes(expression)
        return self._steps[expression]

    def is_plain(self, axis: int) -> bool:
        """Whether an axis has too high an order to be cut."""
        return bool(self.structure.orders[:, axis].max() > HIGHEST_ORDER)

    def boundary_data(self, constraint: Constraint, time: float = 0.0) -> Sampler:
        """The data of one constraint at a time."""
        return self._sampler(constraint.data, constraint.data_label, time)

    def sampler(self, datum: Datum, time: float) -> Sampler:
        """The data of one leaf at a time."""
        return self._sampler(datum.data, datum.label, time)

    def _sampler(self, data: Any, label: str, time: float | None = None) -> Sampler:
        if time is not None and self.timing is not None and depends_on_time(data):
            return Sampler(at_time(data, time), self.dim, label, self.cautions)
        if (key := (id(data), label)) not in self._samplers:
            self._samplers[key] = Sampler(data, self.dim, label, self.cautions)
        return self._samplers[key]

    def surveyed(self) -> list[tuple[Sampler, Face | None]]:
        """All the data but the states, at some times if it moves, each with any face."""
        found: dict[Sampler, Face | None] = {}
        for time in self.survey_times:
            found |= {self.sampler(datum, time): datum.face for datum in self.data}
            found |= {self.boundary_data(c, time): c.face for c in self.imposed if callable(c.data)}
        return list(found.items())

    def _shows_complex(self) -> bool:
        grid = Grid.scattered(self.box, _SURVEY_POINTS, self.comm)
        data = [*self.surveyed(), *((state, None) for state in self.states if state)]
        values: list[Any] = [sampler.all_values(grid.on_face(face)) for sampler, face in data]
        values += [leaf.value for leaf in leaves_of(self.form + self.mass)]
        values += [w for c in self.imposed for w in (c.data, *dict(c.row.weights).values())]
        return any(not callable(one) and np.iscomplexobj(one) for one in values)

    def _sheets(self, written: Sequence[Expression]) -> list[Impulse]:
        """The delta functions, which ask for cuts."""
        steps = [node for one in written for node in nodes(one, containing=Impulse.NAME)]
        for step in steps:
            is_product = isinstance(step, Operation) and step.function is np.multiply
            if is_product and all(Impulse.NAME in one.symbols for one in step.operands):
                raise ProblemError(
                    "in a nonlinear equation or a system a Delta must be a sheet, or a point in "
                    "1-D, since any other makes the solution infinite"
                )
        sheets = [step for step in steps if isinstance(step, Impulse)]
        for sheet in sheets:
            side = self.box[sheet.axis] if sheet.axis < self.dim else None
            if side is None or not side.low <= sheet.position <= side.high:
                place = f"{axis_name(sheet.axis)} = {sheet.position}"
                raise ProblemError(f"a Delta at {place} is outside the box")
        if sheets and self.request.breaks is None:
            self.request.breaks = AUTO
        for axis, cuts in enumerate(self.request.given_cuts):
            if self.is_plain(axis) and (cuts or any(sheet.axis == axis for sheet in sheets)):
                raise ProblemError(
                    f"{axis_name(axis)} can have no breaks and no Delta, since the order along it "
                    f"is above {HIGHEST_ORDER}"
                )
        return sheets

    def _free_levels(self, written: Sequence[Expression], is_stationary: bool) -> list[int]:
        structure, found = self.structure, []
        for i, unknown in enumerate(self.system.unknowns):
            rows = (c.row for axis in structure.constraints[i] for c in axis)
            is_held = any(dict(row.weights).get(0, 0) * (row.low + row.high) for row in rows)
            may_be_free = not is_held and (is_stationary or structure.is_multiplier[i])
            shifts = (directional_derivative(one, unknown, ONE) for one in written)
            if may_be_free and all(shift.value == 0 for shift in shifts):
                found.append(i)
        return found

    def _lower(
        self, equations: Sequence[Expression], mass: Sequence[Expression | None] | None
    ) -> None:
        structure, system = self.structure, self.system
        smoothness = [
            [self._smoothness(int(order), axis) for axis, order in enumerate(orders)]
            for orders in structure.orders
        ]
        lowering = Lowering(system.unknowns, self.dim, self.timing is not None, smoothness)
        weight: Expression = ONE
        for axis, side in structure.poles:
            weight *= (self.box[axis][side > 0] - Coordinate(axis)) * side
        self.weight = weight = lowering.lowered(weight, "the weight")
        self.form, self.mass = [], []
        for i, (name, equation) in enumerate(zip(self.names, equations)):
            residual = lowering.lowered(equation, f"the equation of {name}")
            if self.timing is not None:
                residual = (ZERO if structure.is_multiplier[i] else Rate(i)) - residual
            self.form.append(weight * (residual + (Level(i) if i in self.free_levels else ZERO)))
        for i, own in enumerate(mass or ()):
            own = ZERO if structure.is_multiplier[i] else system.unknowns[i] if own is None else own
            self.mass.append(weight * lowering.lowered(own, "B"))
        self.misfits: list[tuple[int, Face, Expression]] = []
        terms = [self._face_term(condition, lowering) for condition in structure.weak]
        for condition, term in zip(structure.weak, terms):
            self.form[condition.carrier] += term

    def _smoothness(self, order: int, axis: int) -> float:
        has_seam = self.structure.is_periodic[axis] and order <= HIGHEST_ORDER
        has_cuts = self.has_pieces and not self.is_plain(axis)
        return min(order, 1) if has_seam or has_cuts else math.inf

    def _face_term(self, condition: WeakCondition, lowering: Lowering) -> Expression:
        """The term that a condition adds to its equation.

        For a derivative it cancels the flux that integration by parts would leave on the face. For
        a value it is a penalty, which at order 1 is the upwind one.
        """
        face, unknown, slopes = condition.face, condition.unknown, Slopes(is_complex=False)
        order = int(self.structure.orders[unknown, face.axis])
        lowered = lowering.lowered(condition.expression, f"the condition on {face.name}", face)
        own, leading = (pure_orders(face.axis, k, self.dim) for k in (condition.order, order))
        error = lowered / slopes.terms(lowered)[unknown, own]
        width = self.box[face.axis].half_width
        self.misfits.append((unknown, face, error * width**condition.order))
        factor = Penalty(face) if order - condition.order > 1 else face.side
        flux = slopes.terms(self.form[condition.carrier]).get((unknown, leading), ZERO)
        return OnFace(-(flux * error * factor), face)
