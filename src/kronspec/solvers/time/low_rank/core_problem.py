"""Galerkin's equations for the core of a Tucker tensor whose factors are given."""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np
import scipy.sparse as sp

from ...._types import Array, Matrix
from ....discretize.discrete_problem import DiscreteProblem
from ....fields.field import Field
from ....fields.sampling.grid_function import GridFunction
from ....formats.tensor import Tensor
from ....kronecker.operators import KroneckerProducts, KroneckerSum, LinearCombination, WeakPencil
from ....kronecker.terms import map_matrices
from ....parallel.collective import from_root
from .separated import Instant, SeparatedEquation, is_identity
from .subspace import CoreSpace

# Quadrature leaves a self-adjoint operator this far from symmetric, relative to its diagonal.
_ASYMMETRY = 1e-12


class CoreProblem(DiscreteProblem):
    """ẏ + A y = b(t) for a core y, which any integrator of the full format can take.

    The projection is orthogonal in L², so it has no mode that grows faster than the equation's.
    The part of the lift that has moved since the start is made orthogonal to the trial functions.

    Parameters
    ----------
    starts : mapping
        The coefficients that stand for the state of a course, and for any velocity.

    Attributes
    ----------
    sampled : dict
        The `Instant`s that have been used, by time, until someone clears it.
    """

    is_projected = True
    trial: CoreSpace

    def __init__(
        self,
        equation: SeparatedEquation,
        trial: CoreSpace,
        start: float,
        starts: Mapping[GridFunction, Tensor],
    ) -> None:
        whole = equation.discrete
        self.problem, self.space, self.comm = whole.problem, whole.space, whole.comm
        self.trial, self.interpolator, self._source = trial, whole.interpolator, whole.source
        self._equation, self._starts = equation, starts
        self._forcings, self._frozen = {}, {}
        self.sampled: dict[float, Instant] = {}
        self._identities = [sp.identity(n, format="csr") for n in trial.shape]
        shift_alone = KroneckerSum([(0 * one, one) for one in self._identities], 1.0)
        self.mass = LinearCombination([(1.0, KroneckerProducts([self._identities]))], shift_alone)
        self._start = equation.at(start)
        self._first_core = trial.tested(self._start.lift_values)
        self._project(self._start)

    def at(self, time: float) -> Self:
        if not self.problem.has_moving_operator:
            return self
        if time not in self._frozen:
            other = copy.copy(self)
            other.problem, other._forcings = self.problem.at(time), {}
            other._project(self._equation.at(time))
            self._frozen = dict([*self._frozen.items()][-1:]) | {time: other}
            other._frozen = {}
        return self._frozen[time]

    def _project(self, instant: Instant) -> None:
        nearby, rate = instant.operator.preconditioning_operator, 1 / self._whole_mass
        assert nearby is not None
        self.is_laplace_like = instant.operator.is_laplace_like

        def matrices() -> tuple[list[Matrix], list[tuple[Matrix, ...]]]:
            own = [self._matrix(k, rate * symbol) for k, (symbol, _) in enumerate(nearby.pencils)]
            return own, [] if self.is_laplace_like else map_matrices(instant.terms, self._matrix)

        # How they are decomposed depends on their last bits.
        own, terms = from_root(self.comm, matrices)
        pencils = [
            WeakPencil(sp.csr_matrix(_symmetrized(matrix)), mass)
            for matrix, mass in zip(own, self._identities)
        ]
        laplace_like = KroneckerSum(pencils, rate * nearby.shift)
        part = laplace_like if self.is_laplace_like else KroneckerProducts(terms)
        self.stiffness = LinearCombination([(1.0, part)], laplace_like, instant.operator.notes)

    @property
    def _whole_mass(self) -> float:
        return self._equation.discrete.mass_size

    def _matrix(self, axis: int, symbol: Array) -> Matrix:
        if is_identity(symbol):
            return self._identities[axis]
        subspace = self.trial.subspaces[axis]
        return subspace.tests @ subspace.image(symbol)

    @property
    def has_laplace_like_jacobian(self) -> bool:
        return self.is_laplace_like

    def jacobian(self, shift: complex, keep_pencils: bool = False) -> LinearCombination:
        assert self.stiffness.preconditioning_operator is not None
        nearby = self.stiffness.preconditioning_operator.shifted(shift)
        parts = [*self.stiffness.parts, (shift, self.mass)]
        return LinearCombination([(1.0, nearby)] if self.is_laplace_like else parts, nearby)

    def forcing(self, time: float) -> Tensor:
        if (frozen := self.at(time)) is not self:
            return frozen.forcing(time)
        time = 0.0 if self.is_steady else time
        if time not in self._forcings:
            self.sampled[time] = instant = self._equation.at(time)
            forcing = self.trial.shared(self.trial.tested(instant.loads))
            if self.problem.has_moving_data:
                moved = self.trial.shared(self.moved_lift(instant)).slab()
                forcing += self.trial.tensor(self.stiffness.apply(moved, self.comm))
            self._forcings = dict([*self._forcings.items()][-1:]) | {time: forcing}
        return self._forcings[time]

    @property
    def is_steady(self) -> bool:
        return self._equation.discrete.is_steady

    def moved_lift(self, instant: Instant) -> Array:
        """The whole core of the projection of what the lift has gained since the start."""
        return self.trial.tested(instant.lift_values) - self._first_core

    def lift(self, time: float = 0.0) -> list[Tensor]:
        return self._equation.at(time).lift

    def coefficients(self, state: GridFunction) -> Tensor:
        return self._starts[state]

    def trial_part(self, unknowns: Tensor, time: float) -> Array:
        """The whole core of the solution less `lift`."""
        core = unknowns.to_array()
        is_moving = self.problem.has_moving_data
        return core - self.moved_lift(self._equation.at(time)) if is_moving else core

    def field(self, unknowns: Tensor, time: float = 0.0) -> Field:
        own = self.trial.coefficients(self.trial.shared(self.trial_part(unknowns, time)))
        return Field(self.space, self.space.format.rounded_sum([own, *self.lift(time)]))


def _symmetrized(matrix: Array) -> Array:
    """A real matrix that is symmetric but for rounding, as its lower triangle has it, or any other.

    Those entries apply the operator to the smoother function, and so are the more accurate.
    """
    sizes = np.abs(matrix).max(axis=1)
    is_symmetric = np.abs(matrix - matrix.T) <= _ASYMMETRY * np.maximum.outer(sizes, sizes)
    return np.tril(matrix) + np.tril(matrix, -1).T if is_symmetric.all() else matrix
