"""A problem on one space, as a residual and a Jacobian for PETSc's solvers to drive."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from .._types import Array
from ..errors import Caution
from ..fields.field import Field
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.interpolators import interpolator_for
from ..fields.space import Space
from ..fields.survey.aliasing_lines import AliasingLines
from ..fields.survey.faces import powers_at_faces
from ..formats.tensor import Tensor
from ..kronecker.images import images
from ..kronecker.operators import KroneckerSum, LinearCombination, NestedSum, TensorMap, pencil_like
from .assembly import DiscreteOperator, assemble
from .coefficients import Coefficients
from .lifting import Lifting
from .low_order.differences import Differences
from .low_order.differential_map import DifferentialMap
from .problem import Problem
from .source import Source
from .trial_space import TrialSpace

_REMEMBERED_TIMES = 2  # a time step may come back to its start and to its end


class DiscreteProblem:
    """The equations F(t, y, ẏ) = M ẏ + A y − b(t) = 0 for the unknowns y of a trial space.

    The solution is the trial function of y plus a lift of the boundary data. A stationary problem
    is A y = b, and an eigenproblem is A y = λ M y. Creation and methods are collective.

    The part of the lift that moves is chosen so that M annihilates it. No time derivative of the
    data is then needed, and a scheme keeps its order under moving boundary data.

    Attributes
    ----------
    problem : Problem
    space : Space
    trial : TrialSpace
    interpolator : Interpolator
    stiffness : LinearCombination
        A, with its preconditioning operator.
    is_laplace_like : bool
        Whether that is A itself, so that a solve is direct.
    contrast : pair of float
        About the least and the greatest eigenvalue of A over that operator, where materials set
        them far apart. A preconditioned residual is so far from the error.
    is_self_adjoint : bool
        Whether A is known to be symmetric.
    is_projected : bool
        Whether the unknowns are a Tucker core, and M is the identity.
    """

    contrast, is_self_adjoint, is_projected = (1.0, 1.0), False, False

    def __init__(self, problem: Problem, space: Space, tol: float, route: str = "auto") -> None:
        self.problem, self.space, self.comm = problem, space, space.comm
        self._tol, self._route = tol, route
        self._source = problem.source
        self._forcings: dict[float, Tensor] = {}
        self._frozen: dict[float, Self] = {}
        self.trial = TrialSpace(space, problem.constraints)
        self.interpolator = interpolator_for(space, tol)
        self._assemble_all()

    def at(self, time: float) -> Self:
        """The problem with the operator that this one has at a time. They share all else."""
        if not self.problem.has_moving_operator:
            return self
        if time not in self._frozen:
            self._first_lift  # noqa: B018  (computed once, for all the copies)
            other = copy.copy(self)
            other.problem, other._forcings, other._frozen = self.problem.at(time), {}, {}
            other._assemble_all()
            self._frozen = dict([*self._frozen.items(), (time, other)][-_REMEMBERED_TIMES:])
        return self._frozen[time]

    def _assemble_all(self) -> None:
        problem = self.problem
        vars(self).pop("mass", None)
        self._stiffness, nearby, self._mass = self._operators()
        self.is_laplace_like = nearby is None and self._stiffness.is_laplace_like
        self._differences = Differences(problem, self.trial)
        self.stiffness: LinearCombination = DifferentialMap(
            self._stiffness.parts,
            (nearby or self._stiffness).preconditioning_operator,
            self._stiffness.notes,
            self._differences,
        )
        # Only the weight is needed again, and each of the others is as large as the solution.
        grid = self.interpolator.grid
        grid.samples = {f: slab for f, slab in grid.samples.items() if f is problem.weight}

    def _operators(
        self,
    ) -> tuple[DiscreteOperator, DiscreteOperator | None, DiscreteOperator | None]:
        """The stiffness, the user's preconditioner and the mass, of which two may be None."""
        problem = self.problem
        others = problem.preconditioner, problem.mass
        stiffness = self._assemble(problem.coefficients)
        nearby, mass = (None if one is None else self._assemble(one) for one in others)
        return stiffness, nearby, mass

    def _assemble(self, coefficients: Coefficients) -> DiscreteOperator:
        return assemble(
            coefficients, self.problem, self.trial, self.interpolator, self._tol, self._route
        )

    # The Jacobian

    @cached_property
    def mass(self) -> LinearCombination:
        """M, with its preconditioning operator, for a problem that has one."""
        assert self._mass is not None
        return LinearCombination(self._mass.parts, self._mass.preconditioning_operator)

    @property
    def mass_size(self) -> float:
        """The mean of the function that multiplies u̇."""
        mass = self.mass.preconditioning_operator
        return abs(mass.shift) if mass else 1.0

    @property
    def has_laplace_like_jacobian(self) -> bool:
        """Whether both A and M are Laplace-like, with the same masses."""
        return self.is_laplace_like and self._mass is not None and self._mass.is_laplace_like

    @property
    def has_constant_mass(self) -> bool:
        """Whether A is Laplace-like, and M a multiple of the product of its masses."""
        mass = self.mass.preconditioning_operator
        return self.has_laplace_like_jacobian and mass is not None and _is_shift_alone(mass)

    @property
    def is_singular(self) -> bool:
        """Whether constants solve the homogeneous stationary problem."""
        return self.trial.holds_constants and not self._stiffness.has_zeroth_order

    def jacobian(self, shift: complex, keep_pencils: bool = False) -> LinearCombination:
        """∂F/∂y + shift ∂F/∂ẏ, which is A + shift M at any time and state.

        With `keep_pencils`, M enters the preconditioning operator through its mean alone, so that
        a new shift needs no new decomposition.
        """
        if self._mass is None:
            return self.stiffness
        notes = self._stiffness.notes
        parts = [*self._stiffness.parts]
        if shift:
            parts += [(shift * weight, part) for weight, part in self._mass.parts]
        a, m = self.stiffness.preconditioning_operator, self._mass.preconditioning_operator
        if a is None or m is None:
            return DifferentialMap(parts, None, notes, self._differences, shift)
        is_exact = self.has_laplace_like_jacobian
        is_constant_mass = _is_shift_alone(m)
        if keep_pencils or is_constant_mass:
            nearby, is_exact = a.shifted(shift * m.shift), is_exact and is_constant_mass
        else:
            pencils = [
                pencil_like(p, p[0] + shift * q[0], p[1]) for p, q in zip(a.pencils, m.pencils)
            ]
            nearby = a.with_pencils(pencils, a.shift + shift * m.shift)
            if isinstance(a, NestedSum) and m.pencils[a.axis][0].count_nonzero():
                nearby, is_exact = a.shifted(shift * m.shift), False  # that axis has no such term
        if is_exact:
            parts = [(1.0, nearby)]
        return DifferentialMap(parts, nearby, notes, self._differences, shift)

    # The residual

    @property
    def source(self) -> Source:
        """The problem's source, unless another has been set."""
        return self._source

    @source.setter
    def source(self, source: Source) -> None:
        self._source, self._forcings = source, {}

    @property
    def cautions(self) -> list[Caution]:
        """The doubts so far about the problem and the source."""
        return [*self.problem.cautions, *self._source.cautions]

    @property
    def is_steady(self) -> bool:
        """Whether A and b are the same at all times."""
        problem = self.problem
        return self._source.is_steady and not (
            problem.has_moving_data or problem.has_moving_operator
        )

    def rhs(self, time: float = 0.0) -> list[Tensor]:
        """New tensors whose sum is b(t): the source, less the operator applied to the lift."""
        source, lift = self._source.at(time), self.lift(time)
        terms = [self.interpolator.coefficients(source, then=self.trial.masses)]
        negated = self._negated_on_coefficients(0.0)
        terms += [image for term in lift for image in images(negated, term)]
        return self.space.format.exact_sum([*terms, *self._face_loads(time)])

    def _face_loads(self, time: float) -> list[Tensor]:
        """The part of b(t) from the conditions that the trial functions do not meet."""
        return []

    def balanced(self, rhs: list[Tensor]) -> tuple[list[Tensor], complex]:
        """For a singular problem, the right-hand side to solve for without its first equation.

        The second result is the first entry of that of a source of 1.
        """
        return rhs, 1.0

    def defect(
        self, u: Field, eigenvalue: complex = 0.0, shift: complex = 0.0, fits: bool = False
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The right-hand side and the lift of the equation for the error e of a coarser solution.

        That is (L − shift B) e = f − (L − eigenvalue B) u, where u + e meets the conditions. If u
        `fits` them already there is no lift, which spares half of the work.
        """
        coefficients = self.space.transferred(u._tensor, u._space)
        lift = [] if fits else self.lifting().lift(given=coefficients)
        format = self.space.format
        terms = format.exact_sum(images(self._negated_on_coefficients(0.0), coefficients))
        if eigenvalue:
            assert self._mass is not None
            image = images(self._mass.on_coefficients, coefficients)
            terms = format.exact_sum([*(term * eigenvalue for term in image), *terms])
        del coefficients
        if (source := self._source.at()).constant != 0:
            terms.append(self.interpolator.coefficients(source, then=self.trial.masses))
        terms += self._face_loads(0.0)
        # The flux that a grid misses of a source that is infinite on a face is no false one.
        tapers = [
            None if powers_at_faces(source, self.space, k).any() else axis.taper(basis)
            for k, (axis, basis) in enumerate(zip(self.trial.axes, u._space.bases))
        ]
        terms = [term.mode_products(tapers) for term in format.exact_sum(terms)]
        for term in lift:
            terms = format.exact_sum([*terms, *images(self._negated_on_coefficients(shift), term)])
        return terms, lift

    def _negated_on_coefficients(self, shift: complex) -> LinearCombination:
        """shift M − A, on all the coefficients of a function."""
        parts: list[tuple[complex, TensorMap]] = [(-1.0, self._stiffness.on_coefficients)]
        if shift and self._mass is not None:
            parts.append((shift, self._mass.on_coefficients))
        return LinearCombination(parts)

    def forcing(self, time: float) -> Tensor:
        """b(t) as one tensor, which is remembered for the latest times. Do not change it."""
        if (frozen := self.at(time)) is not self:
            return frozen.forcing(time)
        time = 0.0 if self.is_steady else time
        if time not in self._forcings:
            self._forcings[time] = self.space.format.rounded_sum(self.rhs(time))
            self._forcings = dict(list(self._forcings.items())[-_REMEMBERED_TIMES:])
        return self._forcings[time]

    def residual(self, time: float, y: Array, rate: Array | None, out: Array) -> None:
        """Write F(t, y, ẏ) to `out`. All three are slabs, and a `rate` of None is zero."""
        self.at(time).stiffness.apply(y, self.comm, out)
        out -= self.forcing(time).slab()
        if rate is not None:
            out += self.mass.apply(rate, self.comm)

    @cached_property
    def aliasing_lines(self) -> AliasingLines:
        """The lines that measure the errors of sampling a source, by their effect on a solution."""
        scales, orders = self.problem.scales, self.problem.orders
        lowest = scales.typical_lowest

        def response(k: int, modes: Array) -> Array:
            axis = self.trial.axes[k]
            direct = 1 / (lowest + scales.stiffness(k) * (1.0 * modes) ** orders[k])
            # A mode near the degree breaks a condition, and the mending reaches the whole box.
            return np.where(modes >= axis.unknowns, axis.row_gain * direct, direct)

        return AliasingLines(self.space, response)

    # Between unknowns and fields

    def lifting(self, time: float = 0.0) -> Lifting:
        """The boundary data at a time."""
        if time == 0 or not self.problem.has_moving_data:
            return self._first_lifting
        return Lifting(self.problem, self.trial, self.interpolator, time)

    def lift(self, time: float = 0.0) -> list[Tensor]:
        """Tensors whose sum takes the boundary data at a time. Do not change them."""
        if time == 0 or not self.problem.has_moving_data:
            return self._first_lift
        # There is none where the data is zero, or all in a weak form.
        first, now = self._first_lift, self.lifting(time).lift()
        if self.space.format.is_low_rank or not (first or now):
            return now  # a core has an M of its own, for which it makes the choice
        (start,), (lift,) = first or [now[0] * 0.0], now or [first[0] * 0.0]
        return [lift - self.trial.coefficients(self.projected(lift - start))]

    @cached_property
    def _first_lifting(self) -> Lifting:
        return Lifting(self.problem, self.trial, self.interpolator, 0.0)

    @cached_property
    def _first_lift(self) -> list[Tensor]:
        return self._first_lifting.lift()

    def field(self, unknowns: Tensor, time: float = 0.0) -> Field:
        """The function that unknowns stand for, with the boundary data."""
        terms = [self.trial.coefficients(unknowns), *self.lift(time)]
        return Field(self.space, self.space.format.rounded_sum(terms))

    def coefficients(self, state: GridFunction) -> Tensor:
        """Those of a state in the space."""
        return self.interpolator.coefficients(state)

    def unknowns(self, coefficients: Tensor, time: float = 0.0) -> Tensor:
        """The unknowns of the function with the boundary data that M cannot tell from this one."""
        for term in self.lift(time):
            coefficients = coefficients - term
        return self.projected(coefficients)

    def projected(self, coefficients: Tensor) -> Tensor:
        """The unknowns of the trial function that M cannot tell from this one."""
        return self.trial.projected(coefficients)


def _is_shift_alone(operator: KroneckerSum) -> bool:
    return not any(stiffness.count_nonzero() for stiffness, _ in operator.pencils)
