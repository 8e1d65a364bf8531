"""A − σM in Tucker format: its equations, and its projection onto a basis for each axis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ProblemError
from ...kronecker.operators import (
    KroneckerProducts,
    KroneckerSum,
    LinearCombination,
    TensorMap,
    kronecker_terms,
)
from ...kronecker.terms import scale_terms
from ...laplace.axis_modes import axis_modes
from ...laplace.banded import BandedPencil
from ...laplace.projected import ProjectedAxis, Projection
from ...laplace.projection import KroneckerSystem
from ...parallel.collective import distribute_jobs
from ...petsc import krylov
from ..stationary.low_rank_solver import eigenvalue_ranges, required_preconditioning_operator

# How far below an axis's spectrum its pencil is inverted, and how far below the whole spectrum a
# definite system lies, in spacings of the eigenvalues. It is a value that no usual problem hits.
_CLEARANCE = 0.37


class LowRankPencil:
    """The operator A − shift M of a discrete problem. Creation and methods are collective.

    Attributes
    ----------
    modes : list of AxisModes
        Each axis's part in the `count` modes of the preconditioning operator nearest to the shift.
    mass_mean : number
        The multiple of the axes' masses that stands for M in that operator.
    rounding : float
        About the relative error that rounding leaves in an eigenvector.
    """

    def __init__(self, discrete: DiscreteProblem, shift: complex, count: int) -> None:
        self.discrete, self.shift = discrete, shift
        self._operator = discrete.jacobian(-shift)
        nearby = required_preconditioning_operator(self._operator)
        self.mass_mean = required_preconditioning_operator(discrete.mass).shift
        units, highest = zip(*eigenvalue_ranges(discrete))
        self.modes = axis_modes(nearby, units, count, discrete.has_constant_mass, discrete.comm)
        if any(own.is_out_of_reach for own in self.modes):
            raise ProblemError(
                "the target is too high in the spectrum for format='tucker': the modes around it "
                "have many hundreds of half-waves along an axis. Use the full format"
            )
        # A potential has mean zero along its axis, whose spectrum may so begin far below zero.
        pencils = [(a - own.lowest * m, m) for (a, m), own in zip(nearby.pencils, self.modes)]
        self._nearby = KroneckerSum(pencils, nearby.shift + sum(own.lowest for own in self.modes))
        clearances = [_CLEARANCE * own.spacing * u / abs(u) for own, u in zip(self.modes, units)]
        # A wide potential's terms cancel, and leave their rounding errors in the eigenvectors.
        terms = abs(nearby.shift + shift * self.mass_mean) + sum(
            abs(own.lowest) for own in self.modes
        )
        self.rounding = EPS * terms / min(map(abs, clearances))
        self._ranges = [(low, high + abs(low)) for low, high in zip(clearances, highest)]

    def system(self, kept: Sequence[Array] = ()) -> KroneckerSystem:
        """The equation with this operator, for bases that always span `kept`."""
        return KroneckerSystem(
            KroneckerProducts(kronecker_terms(self._operator)[0]),
            self._nearby,
            self._ranges,
            self.discrete.trial.recombinations,
            krylov.is_laplace_like(self._operator),
            kept=kept,
            is_rough=True,
        )

    def definite_system(self, values: Sequence[complex]) -> KroneckerSystem:
        """The equation with its shift just below some eigenvalues, and below all the PC's."""
        clearance = min((low for low, _ in self._ranges), key=abs)
        heights = [self._nearby.shift, *((value - self.shift) * self.mass_mean for value in values)]
        amount = clearance * (1 - min((height / clearance).real for height in heights))
        system, masses = self.system(), [mass for _, mass in self._nearby.pencils]
        operator = KroneckerProducts([*system.operator.terms, *scale_terms([masses], amount)])
        return replace(
            system, operator=operator, preconditioning_operator=self._nearby.shifted(amount)
        )

    def projected(self, bases: Sequence[Array], method: str) -> "ProjectedPencil":
        """The eigenproblem on orthonormal bases. `method` is as in `reduce_pencil`."""
        jobs = [
            partial(ProjectedAxis.of, BandedPencil(*pencil), clearance, basis, method)
            for pencil, (clearance, _), basis in zip(self._nearby.pencils, self._ranges, bases)
        ]
        projection = Projection(distribute_jobs(self.discrete.comm, jobs), self.discrete.comm)
        return ProjectedPencil(self, projection, self._nearby.shift + self.shift * self.mass_mean)


class ProjectedPencil:
    """The operators A and M on cores, as a `DiscreteProblem` has them on its unknowns.

    `ground` is the shift of A's preconditioning operator. Creation is collective.
    """

    def __init__(self, pencil: LowRankPencil, projection: Projection, ground: complex) -> None:
        discrete = pencil.discrete
        self.projection, self._mass_mean = projection, pencil.mass_mean
        self._is_laplace_like = discrete.has_constant_mass
        self._nearby = projection.laplace_like(ground if ground.imag else ground.real)
        self._stiffness: TensorMap = self._nearby
        if self._is_laplace_like:
            masses = [mass for _, mass in self._nearby.pencils]
            self.mass = KroneckerProducts(scale_terms([masses], self._mass_mean))
        else:
            self._stiffness = projection.operator(kronecker_terms(discrete.stiffness)[0])
            self.mass = projection.operator(kronecker_terms(discrete.mass)[0])
        self.stiffness = self.jacobian(0.0)

    def jacobian(self, shift: complex) -> LinearCombination:
        """A + shift M, with its preconditioning operator."""
        nearby = self._nearby.shifted(shift * self._mass_mean)
        if self._is_laplace_like:
            return LinearCombination([(1.0, nearby)], nearby)
        parts = [(1.0, self._stiffness), (shift, self.mass)]
        return LinearCombination(parts if shift else parts[:1], nearby)
