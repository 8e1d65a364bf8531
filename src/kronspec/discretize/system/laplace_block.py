"""The Laplace-like operator that is near one unknown's own block of a Jacobian."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Shape
from ...basis.decay import EPS
from ...errors import ProblemError
from ...fields.box import axis_name
from ...kronecker.operators import KroneckerSum, WeakPencil
from ...parallel.messages import broadcast, global_max
from ..coefficients import pure_orders
from .linearization import Linearization

# Convection enters the fit above this Péclet number, and the variation of a reaction above this
# multiple of the diffusion. Below them the iteration makes up for less than a new pencil costs.
_LEAST_PECLET, _LEAST_REACTION = 3.0, 1.0
_LEAST_SIZE = 1e-8  # of its mean, below which a leading coefficient is raised, to stay regular
_ROUNDING = 200 * EPS  # what quadrature leaves in an entry that is zero, beside its row and column


def own_terms(linearization: Linearization, index: int) -> dict[Shape, Any]:
    """The coefficient of each derivative of an unknown in its own equation."""
    return {orders: c for (j, orders), c in linearization.terms[index].items() if j == index}


def lowest_stiffness(linearization: Linearization, index: int) -> complex:
    """About the least eigenvalue of the highest derivative along any axis, or 0 with none."""
    quadrature, found = linearization.system.quadrature, []
    for axis, (order, values) in _leading(own_terms(linearization, index)).items():
        factor = quadrature.wave_factor(pure_orders(axis, order, len(quadrature.bases)))
        found.append(quadrature.mean(values) * factor * (-1) ** (order // 2))
    return min((value for value in found if value), key=abs, default=0.0)


def refuse_backward_diffusion(linearization: Linearization) -> None:
    """Raise `ProblemError` if the short waves of a run's unknown grow without bound. Collective."""
    system = linearization.system
    for i, terms in enumerate(linearization.terms):
        for axis, (order, values) in _leading(own_terms(linearization, i)).items():
            damping = system.quadrature.mean(values) * (-1) ** (order // 2)
            is_alone = all(j == i or orders[axis] < order for j, orders in terms)
            is_backward = damping.real < -_ROUNDING * abs(damping) and order % 2 == 0
            if broadcast(system.comm, is_backward and is_alone):
                raise ProblemError(
                    f"the run is ill-posed: the highest derivative of {system.problem.names[i]} "
                    f"along {axis_name(axis)} has the sign of diffusion backwards in time"
                )


def _leading(terms: dict[Shape, Any]) -> dict[int, tuple[int, Any]]:
    """For each axis that has one, the order and the coefficient of the highest pure derivative."""
    pure = sorted((orders for orders in terms if np.count_nonzero(orders) == 1), key=sum)
    return {int(np.argmax(orders)): (sum(orders), terms[orders]) for orders in pure}


class LaplaceBlock:
    """The fit of one block, by the means of its coefficients over planes. Creation is collective.

    Each axis's mass matrix takes what the other axes' leading coefficients vary by along it, so
    that layers are exact.

    Attributes
    ----------
    operator : KroneckerSum
        Without the terms that multiply the product of the masses.
    reaction, mass : number
        What does so in the stationary equation, and with the time derivative.
    least_ratio : float
        The least of the leading coefficients over their fit, by which an error can hide.
    """

    def __init__(self, linearization: Linearization, index: int) -> None:
        self._quadrature = quadrature = linearization.system.quadrature
        self._unknown, dim = linearization.system.unknowns[index], len(quadrature.bases)
        self._terms = terms = own_terms(linearization, index)
        self._leading = _leading(terms)
        self._weights = [self._mass_weight(axis) for axis in range(dim)]
        self._product = math.prod(
            quadrature.along(k, w) if np.ndim(w) else w for k, w in enumerate(self._weights)
        )
        self._reaction, self._stiffness = (
            terms.get((0,) * dim, 0.0),
            lowest_stiffness(linearization, index),
        )
        self.reaction, self.mass = (
            quadrature.mean(values) / quadrature.mean(self._product)
            for values in (self._reaction, linearization.mass(index))
        )
        problem = linearization.system.problem
        # In a run the mass dominates the lower terms, and new pencils in each step would be dear.
        self._keeps_pencils = problem.timing is not None and not problem.is_linear
        self.least_ratio = 1.0
        on_faces = linearization.face_terms(index)
        pencils = [self._pencil(axis, on_faces) for axis in range(dim)]
        sizes = [quadrature.mean(np.abs(values)) for _, values in self._leading.values()]
        order = max(map(sum, terms), default=0)
        if any(sizes) and any(
            j != index and sum(o) >= order for j, o in linearization.terms[index]
        ):
            # The other unknowns may cancel the stiffest term, as in a nearly incompressible solid.
            self.least_ratio *= min(sizes) / max(sizes)
        self.operator = KroneckerSum(broadcast(quadrature.comm, pencils))

    def _mass_weight(self, axis: int) -> Any:
        others = [values for k, (_, values) in self._leading.items() if k != axis]
        if not any(map(np.ndim, others)):
            return 1.0
        profiles = [np.abs(self._quadrature.marginal(np.abs(c), axis)[:, 0]) for c in others]
        logs = [np.log(np.maximum(p / p.mean(), _LEAST_SIZE)) for p in profiles if p.any()]
        weight = np.exp(np.mean(logs, axis=0)) if logs else np.ones(1)
        return broadcast(self._quadrature.comm, weight if np.ptp(weight) > _ROUNDING else 1.0)

    def _profile(self, values: Any, axis: int) -> Any:
        """The function of one axis that, times the other axes' weights, is near some values."""
        quadrature = self._quadrature
        means = (
            w @ b.mean_weights() if np.ndim(w) else w
            for w, b in zip(self._weights, quadrature.bases)
        )
        others = math.prod(mean for k, mean in enumerate(means) if k != axis)
        return (quadrature.marginal(values, axis)[:, 0] if np.ndim(values) else values) / others

    def _pencil(self, axis: int, on_faces: list[Any]) -> WeakPencil:
        unknown, weight, dim = self._unknown, self._weights[axis], len(self._weights)
        mass = self._matrix(axis, 0, weight)
        stiffness: Array = np.zeros_like(mass)
        highest, leading = self._leading.get(axis, (0, 0.0))
        top = self._regular(leading, axis) if highest else 0.0
        width = self._quadrature.bases[axis].interval.half_width
        for order in range(1, highest + 1):
            own = self._terms.get(pure_orders(axis, order, dim), 0.0)
            profile = top if order == highest else self._profile(own, axis)
            is_minor = order == highest - 1 and (
                np.abs(profile).mean() * width < _LEAST_PECLET * np.abs(top).mean()
            )
            if not (is_minor or (self._keeps_pencils and order < 2 and np.ndim(own))):
                stiffness = stiffness + self._matrix(axis, order, profile, by_parts=highest == 2)
        variation = self._profile(self._reaction, axis) - self.reaction * weight
        is_major = np.abs(variation / weight).max() > _LEAST_REACTION * abs(self._stiffness) > 0
        if broadcast(self._quadrature.comm, is_major) and not self._keeps_pencils:
            # Each axis would add its own, and the sum could change sign where this does not.
            is_positive = (self._reaction / self._stiffness).real >= 0
            is_definite = not global_max(self._quadrature.comm, not np.all(is_positive))
            stiffness = stiffness + self._matrix(axis, 0, variation / (dim if is_definite else 1))
        by_face: dict[int, dict[int, complex]] = {}
        for face, orders, mean in on_faces:
            if face.axis == axis and sum(orders) == orders[axis]:
                by_face.setdefault(face.side, {})[sum(orders)] = self._profile(mean, axis)
        for side, means in by_face.items():
            tests = unknown.tests(axis, 0, side).T
            stiffness = stiffness + means.get(0, 0.0) * tests * unknown.trials(axis, 0, side)
            if highest == 2 and 1 not in means:  # a penalty, which leaves the flux on the face
                flux = np.ravel(top)[0 if side < 0 else -1] * unknown.trials(axis, 1, side)
                stiffness = stiffness + side * tests * flux
        return WeakPencil(_cleaned(stiffness), _cleaned(mass))

    def _regular(self, leading: Any, axis: int) -> Any:
        """The profile of a leading coefficient, kept away from zero."""
        profile, quadrature = self._profile(leading, axis), self._quadrature
        if not (np.ndim(leading) and profile.any()):
            return profile
        typical = profile[np.abs(profile).argmax()] * _LEAST_SIZE
        profile = np.where(np.abs(profile) < abs(typical), typical, profile)
        fit = self._product * quadrature.along(axis, profile / self._weights[axis])
        ratio = -global_max(quadrature.comm, -np.abs(leading / fit).min(initial=1.0))
        self.least_ratio = min(self.least_ratio, float(ratio))
        return profile

    def _matrix(self, axis: int, order: int, profile: Any, by_parts: bool = False) -> Array:
        unknown, weights = self._unknown, self._quadrature.bases[axis].weights * profile
        if by_parts and order == 2:
            return -(unknown.tests(axis, 1).T * weights) @ unknown.trials(axis, 1)
        return (unknown.tests(axis).T * weights) @ unknown.trials(axis, order)


def _cleaned(matrix: Array) -> Any:
    """A sparse matrix without the rounding errors that would hide its bands."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    return sp.csr_matrix(np.where(np.abs(matrix) > _ROUNDING * np.outer(sizes, sizes), matrix, 0))
