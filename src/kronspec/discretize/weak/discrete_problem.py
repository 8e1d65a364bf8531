"""A problem on one space with pieces."""

from functools import cached_property

import numpy as np

from ..._types import Array, Matrix
from ...basis.pieces.piecewise import PiecewiseBasis
from ...fields.field import Field
from ...fields.sampling.grid_function import GridFunction
from ...formats.tensor import Tensor
from ...kronecker.images import images
from ...kronecker.operators import LinearCombination
from ...parallel.communicator import same_processes
from ...parallel.messages import broadcast
from ..assembly import DiscreteOperator
from ..coefficients import Coefficient, Product
from ..discrete_problem import DiscreteProblem
from ..scales import Scales
from ..weight import divided
from .assembly import WeakAssembly
from .faces import FluxFaces

# Of the conjugate gradients that project where the coefficient of u̇ is no product.
_PROJECTION_RTOL, _MOST_PROJECTION_STEPS = 1e-14, 500


class WeakDiscreteProblem(DiscreteProblem):
    """A `DiscreteProblem` whose equations are Galerkin's, on the axes that can have pieces."""

    def _operators(
        self,
    ) -> tuple[DiscreteOperator, DiscreteOperator | None, DiscreteOperator | None]:
        problem, trial = self.problem, self.trial
        assembly = WeakAssembly(problem, trial, self.interpolator, self._tol, self._route)
        self._faces = FluxFaces(assembly.stiffness, problem, trial, self.interpolator)
        self.is_self_adjoint = all(term.outer == term.inner for term in assembly.stiffness)
        self.is_self_adjoint &= all(axis.is_symmetric for axis in trial.axes)
        tables = (term.table.slab for term in assembly.stiffness + assembly.mass)
        self.is_self_adjoint &= not (problem.is_complex or any(map(np.iscomplexobj, tables)))
        if assembly.contrast[0] > 0:
            self.contrast = assembly.contrast
        if problem.has_time:
            self._mass_lines, self._is_mass_a_product = assembly.mass_lines()
        nearby, mass = (
            assembly.operator(t) if t else None for t in (assembly.preconditioner, assembly.mass)
        )
        return assembly.operator(assembly.stiffness, self._faces.varying_terms()), nearby, mass

    def jacobian(self, shift: complex, keep_pencils: bool = False) -> LinearCombination:
        # Layers have different densities in A and M, and a mean would be no match for either.
        return super().jacobian(shift)

    @cached_property
    def mass_size(self) -> float:
        problem = self.problem
        return abs(Scales(problem.mass or {}, problem.orders, problem.box, self.comm).reaction)

    def balanced(self, rhs: list[Tensor]) -> tuple[list[Tensor], complex]:
        # Leaving the equation out would put what is missing at one corner, as a point source.
        unit = divided(Coefficient([Product(1.0)]), self.problem.weight)
        load = self.interpolator.coefficients(unit, then=self.trial.masses)
        first = load.first_entry()
        if self.is_self_adjoint:
            rhs = self.space.format.exact_sum([*rhs, load * -(rhs[0].first_entry() / first)])
        return rhs, first

    def coefficients(self, state: GridFunction) -> Tensor:
        u = getattr(state, "data", None)
        if not (isinstance(u, Field) and u.box == self.space.box and u.ranks is None):
            return super().coefficients(state)
        if not same_processes(u._space.comm, self.comm):
            return super().coefficients(state)
        # Its own cuts may lie within these pieces, where sampling would not keep its integral.
        pairs = zip(self.space.bases, u._space.bases)
        return u._tensor.mode_products([PiecewiseBasis.of(a).projection_from(b) for a, b in pairs])

    def _face_loads(self, time: float) -> list[Tensor]:
        return self._faces.loads(time)

    @cached_property
    def _projectors(self) -> list[Array]:
        return [axis.weighted_projector(v) for axis, v in zip(self.trial.axes, self._mass_lines)]

    def projected(self, coefficients: Tensor) -> Tensor:
        """The projection in M's own inner product, which keeps ∫ u in a closed box."""
        unknowns = coefficients.mode_products(self._projectors)
        if self._is_mass_a_product:
            return unknowns
        assert self._mass is not None
        (wanted,) = images(self._mass.on_coefficients, coefficients)
        inverses = [
            _inverse(mass @ r) for mass, r in zip(self.trial.masses, self.trial.recombinations)
        ]
        residual = wanted - images(self.mass, unknowns)[0]
        direction = step = residual.mode_products(inverses)
        energy, size = residual.inner(step).real, unknowns.norm()
        for _ in range(_MOST_PROJECTION_STEPS):
            (image,) = images(self.mass, direction)
            length = energy / (direction.inner(image).real or 1.0)
            unknowns, residual = unknowns + direction * length, residual - image * length
            if broadcast(self.comm, abs(length) * direction.norm() <= _PROJECTION_RTOL * size):
                break
            step, previous = residual.mode_products(inverses), energy
            energy = residual.inner(step).real
            direction = step + direction * (energy / previous)
        return unknowns


def _inverse(matrix: Matrix) -> Array:
    return np.linalg.inv(matrix.toarray())
