"""A problem at one degree: its matrix, its right-hand sides, and the way back to a field."""

from .._types import Array, Shape
from ..fields.interpolation import interpolate
from ..fields.survey import GridFunction
from ..tensor.base import Tensor
from ..tensor.full import FullTensor
from ..tensor.kronecker import Combination, KroneckerSum, TensorMap
from .assembly import Assembly
from .lifting import Lifting
from .problem import Coefficients, Problem
from .space import Space


class Discretization:
    """The solution is u = (⊗ bases) x + lift, where `operator` x = `rhs`."""

    def __init__(self, problem: Problem, degree: Shape, tol: float, route: str) -> None:
        self.problem, self.comm = problem, problem.comm
        self._tol, self._route = tol, route
        self.space = Space(problem.box, degree, problem.constraints, problem.comm)
        self.assembly = self.assemble(problem.coefficients)
        self.stand_in = self.assembly.stand_in
        self.is_direct = self.assembly.is_laplace_like
        if problem.approximation is not None:
            self.stand_in, self.is_direct = self.assemble(problem.approximation).stand_in, False
        self.operator: TensorMap = Combination(
            self.assembly.parts, self.stand_in, self.assembly.notes
        )
        # Only the weight is needed again, and each of the others is as large as the solution.
        samples = self.space.grid.samples
        self.space.grid.samples = {k: v for k, v in samples.items() if k is problem.weight}

    @property
    def is_singular(self) -> bool:
        """Whether constants solve the homogeneous problem."""
        return self.space.holds_constants and not self.assembly.has_zeroth_order

    def assemble(self, coefficients: Coefficients) -> Assembly:
        return Assembly(coefficients, self.problem, self.space, self._tol, self._route)

    def plus(self, factor: float, other: Assembly, keep_pencils: bool = False) -> Combination:
        """The operator plus `factor` times another.

        With `keep_pencils` the other enters the stand-in through its mean alone, so that a new
        factor needs no new decomposition.
        """
        mine, its, stand_in = self.stand_in, other.stand_in, None
        is_exact = self.is_direct and other.is_laplace_like
        if mine is not None and its is not None:
            is_multiple = not any(a.count_nonzero() for a, _ in its.pencils)
            if keep_pencils or is_multiple:
                stand_in, is_exact = mine.shifted(factor * its.shift), is_exact and is_multiple
            else:
                pencils = [(a + factor * b, m) for (a, m), (b, _) in zip(mine.pencils, its.pencils)]
                stand_in = KroneckerSum(pencils, mine.shift + factor * its.shift)
        parts = self.assembly.parts + [(factor * w, part) for w, part in other.parts if factor]
        if is_exact and stand_in is not None:
            parts = [(1.0, stand_in)]
        return Combination(parts, stand_in, self.assembly.notes)

    def projection(self, coefficients: FullTensor) -> FullTensor:
        """The unknowns of the function that differs from this one by nothing the equations see."""
        projectors = [axis.projector for axis in self.space.axes]
        return coefficients.mapped(projectors)

    def lifting(self, data: list[list[object]] | None = None) -> Lifting:
        data = self.problem.boundary_data() if data is None else data
        return Lifting(self.space, self.problem.constraints, data)

    def rhs(self, source: GridFunction, lift: FullTensor | None) -> FullTensor:
        rhs = interpolate(source, self.space.grid, self.space.masses)
        if lift is not None:
            rhs.local -= self.assembly.whole.apply(lift.local, self.comm)
        return rhs

    def first_equation(self, unknowns: Tensor) -> float:
        """The first entry of the operator's image, which a singular problem leaves free."""
        image = self.operator.apply(unknowns.slab(), self.comm)
        return self.tensor(image).first()

    def tensor(self, slab: Array) -> FullTensor:
        return FullTensor(slab, self.space.shape, self.comm)

    def coefficients(self, unknowns: FullTensor, lift: FullTensor | None) -> FullTensor:
        tensor = unknowns.mapped(self.space.bases)
        if lift is not None:
            tensor.local += lift.local
        return tensor
