"""A problem at one degree: its matrix, its right-hand sides, and the way back to a field."""

from .._types import Array, Shape
from ..fields.interpolation import interpolate
from ..fields.survey import GridFunction
from ..tensor.full import FullTensor
from ..tensor.kronecker import Combination, TensorMap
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

    def lifting(self, data: list[list[object]] | None = None) -> Lifting:
        data = self.problem.boundary_data() if data is None else data
        return Lifting(self.space, self.problem.constraints, data)

    def rhs(self, source: GridFunction, lift: FullTensor | None) -> Array:
        local = interpolate(source, self.space.grid, self.space.masses).local
        if lift is not None:
            local -= self.assembly.whole.apply(lift.local, self.comm)
        return local

    def coefficients(self, unknowns: Array, lift: FullTensor | None) -> FullTensor:
        tensor = FullTensor(unknowns, self.space.shape, self.comm).mapped(self.space.bases)
        if lift is not None:
            tensor.local += lift.local
        return tensor
