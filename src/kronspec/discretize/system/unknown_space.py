"""The trial and the test functions of one unknown of a system."""

from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import eval_jacobi

from ..._types import Array, Matrix
from ...basis.interface import ConstrainedBasis
from ...basis.pieces import hierarchy
from ...basis.pieces.galerkin import HIGHEST_ORDER, GalerkinBasis
from ...basis.polynomial import ChebyshevBasis
from ...equations.conditions import Constraint
from ...errors import ProblemError
from ...fields.sampling.interpolators import interpolator_for
from ...fields.space import Space
from ...formats.full import FullTensor
from ...formats.mode_product import dense
from ...formats.tensor import Tensor
from ...parallel.slabs import Slabs
from ..lifting import Lifting
from ..trial_space import TrialSpace
from .problem import SystemProblem
from .quadrature import Quadrature
from .stacks import AxisMatrix

LOST_DEGREES = 2  # of a multiplier, which leaves it no mode that the other unknowns cannot see


class UnknownSpace:
    """One unknown's functions, whose coefficients are in the quadrature's space.

    Up to order 2 they are those of `GalerkinBasis`. A multiplier's are broken, and of lower degree.

    Attributes
    ----------
    functions : list of matrix
        For each axis, the coefficients of the trial functions.
    shape : tuple
        How many there are.
    """

    def __init__(self, problem: SystemProblem, index: int, quadrature: Quadrature) -> None:
        self._problem, self._quadrature, self._comm = problem, quadrature, quadrature.comm
        self._constraints = constraints = problem.structure.constraints[index]
        self._trial: TrialSpace | None = None
        if problem.structure.is_multiplier[index]:
            if min(min(basis.degrees) for basis in quadrature.bases) < LOST_DEGREES:
                raise ProblemError(f"a multiplier needs a degree of at least {LOST_DEGREES}")
            self.functions = [hierarchy.local_functions(b, LOST_DEGREES) for b in quadrature.bases]
        else:
            bases = (
                ChebyshevBasis(basis.interval, basis.degree) if len(own) > HIGHEST_ORDER else basis
                for basis, own in zip(quadrature.bases, constraints)
            )
            self._trial = TrialSpace(Space(tuple(bases), self._comm), constraints)
            self.functions = self._trial.recombinations
        self.shape = tuple(matrix.shape[1] for matrix in self.functions)
        self.layout = Slabs.even(self.shape, self._comm)
        self._expansions = [AxisMatrix(m, k, self._comm) for k, m in enumerate(self.functions)]
        # Each object remembers its own results.
        for name in ("trials", "tests", "values"):
            setattr(self, name, cache(getattr(self, name)))

    def trials(self, axis: int, order: int = 0, side: int = 0) -> Array:
        """A derivative of the trial functions on the grid, or with a `side` at that end."""
        return dense(self._quadrature.synthesis(axis, order, side) @ self.functions[axis])

    def tests(self, axis: int, order: int = 0, side: int = 0) -> Array:
        """The same for the test functions."""
        if self._trial is None:
            return self.trials(axis, order, side)
        own = _test_functions(self._trial.axes[axis], self._constraints[axis])
        return dense(self._quadrature.synthesis(axis, order, side) @ own)

    def values(self, axis: int, order: int = 0, side: int = 0) -> AxisMatrix:
        """`trials`, for stacks."""
        return AxisMatrix(self.trials(axis, order, side), axis, self._comm)

    @cached_property
    def _integrals(self) -> list[AxisMatrix]:
        weights = (basis.weights for basis in self._quadrature.bases)
        return [AxisMatrix(self.tests(k).T * w, k, self._comm) for k, w in enumerate(weights)]

    def tested(self, values: Array) -> Array:
        """The integrals of a stack of values against the test functions. Collective."""
        for integrals in reversed(self._integrals):
            values = integrals(values)
        return values

    def expanded(self, unknowns: Array) -> Array:
        """The coefficients of the trial functions with a stack of unknowns. Collective."""
        for expansion in self._expansions:
            unknowns = expansion(unknowns)
        return unknowns

    def projected(self, coefficients: Array) -> Array:
        """The unknowns of a stack of trial functions, from their coefficients. Collective."""
        for axis, functions in enumerate(map(dense, self.functions)):
            scales = 1 / np.linalg.norm(functions, axis=0)
            reader = scales[:, None] * np.linalg.pinv(functions * scales)
            coefficients = AxisMatrix(reader, axis, self._comm)(coefficients)
        return coefficients

    def gram_product(self, unknowns: Array) -> Array:
        """The integrals of a stack of trial functions against each of them. Collective."""
        for gram in self._grams:
            unknowns = gram(unknowns)
        return unknowns

    @cached_property
    def _grams(self) -> list[AxisMatrix]:
        weights = enumerate(basis.weights for basis in self._quadrature.bases)
        return [
            AxisMatrix((self.trials(k).conj().T * w) @ self.trials(k), k, self._comm)
            for k, w in weights
        ]

    def zeros(self, count: int) -> Array:
        first, *others = self.layout.local_shape
        return np.zeros((first, count, *others), self._problem.dtype)

    def lifting(self, time: float) -> Lifting | None:
        """The data of the imposed conditions at a time. Collective."""
        if self._trial is None or not self._problem.moves:
            return self._first_lifting
        return self._new_lifting(self._trial, time)

    @cached_property
    def _first_lifting(self) -> Lifting | None:
        return None if self._trial is None else self._new_lifting(self._trial, 0.0)

    def _new_lifting(self, trial: TrialSpace, time: float) -> Lifting:
        interpolator = interpolator_for(trial.space, self._problem.request.tol)
        return Lifting(self._problem, trial, interpolator, time)

    def lift(self, slab: Array, time: float) -> Array:
        """What a function needs added to meet the imposed conditions at a time. Collective."""
        lifting = self.lifting(time)
        terms = lifting.lift(given=self._tensor(slab)) if lifting else []
        return sum((term.slab() for term in terms), np.zeros_like(slab))

    def conforming(self, slab: Array) -> Array:
        """A function near a given one that is as continuous as this unknown. Collective."""
        maps: list[Matrix | None] = []
        if self._trial is not None:
            maps = [axis.continuity for axis in self._trial.axes]
        for basis in self._quadrature.bases if self._trial is None else ():
            kept = (np.arange(p.degree + 1) <= p.degree - LOST_DEGREES for p in basis.pieces)
            maps.append(sp.diags(np.concatenate(list(kept)).astype(float)))
        return self._tensor(slab).mode_products(maps).slab()

    def _tensor(self, slab: Array) -> Tensor:
        return FullTensor(np.ascontiguousarray(slab), self._quadrature.space.shape, self._comm)


def _test_functions(axis: ConstrainedBasis, constraints: list[Constraint]) -> Matrix:
    """Their coefficients. Where the faces have unequal counts, they meet the dual conditions."""
    if isinstance(axis, GalerkinBasis):
        return axis.test_functions
    low, high = (sum(bool(getattr(c.row, end)) for c in constraints) for end in ("low", "high"))
    if low == high:
        return axis.recombination
    x = axis.basis.points[:, None]
    jacobi = eval_jacobi(np.arange(axis.unknowns), low, high, x)
    return axis.basis.to_coefficients((1 - x) ** low * (1 + x) ** high * jacobi)
