"""Approximate inverses of a Jacobian's blocks, and of the whole of a small one."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._types import Array
from ...formats.eigenvalues import eig
from ...kronecker.operators import KroneckerSum, WeakPencil
from ...laplace.inverse import ApproximateInverse
from ...laplace.spectrum import smallest_modes
from ...parallel.messages import allgather, broadcast
from ..coefficients import pure_orders
from .evaluation import Jets
from .laplace_block import LaplaceBlock, lowest_stiffness, own_terms
from .linearization import Linearization
from .stacks import AxisMatrix, mixed

# A fit with an eigenvalue below the first share of its lowest stiffness is shifted by the second.
_NEAR_SINGULAR, _DETUNING = 1e-2, 0.1
_INF_SUP_SQUARED = 0.1  # about that of a cube, by which the PC can hide an error
_COLUMNS = 256  # of a dense Jacobian, which are formed together
_REAL = 1e-10  # an eigenvalue of a scheme with a smaller share of imaginary part is real


class Stages:
    """The matrix of a time derivative in diagonal form, which uncouples the stages of a step."""

    def __init__(self, matrix: Array | None) -> None:
        self.matrix = matrix
        self.values, self._right = eig(np.zeros((1, 1)) if matrix is None else matrix)
        self._left = np.linalg.inv(self._right)

    def solve(self, stack: Array, shifted: Callable[[complex, Array], Array]) -> Array:
        """The solution of the coupled stages, from one for each eigenvalue and a slab to spoil."""
        if len(self.values) == 1:
            return shifted(self.values[0], stack[:, 0].copy())[:, None]
        is_real, sizes = not np.iscomplexobj(stack), _REAL * np.abs(self.values)
        # A real equation has conjugate solutions for conjugate eigenvalues.
        kept = np.flatnonzero((self.values.imag >= -sizes) | (not is_real))
        is_paired = (self.values.imag > sizes)[kept] & is_real
        modes = mixed(self._left[kept], stack).astype(complex, copy=False)
        for column, k in enumerate(kept):
            modes[:, column] = shifted(self.values[k], modes[:, column].copy())
        result = mixed(self._right[:, kept] * (1 + is_paired), modes)
        return np.ascontiguousarray(result.real) if is_real else result


class LaplaceInverse:
    """The inverse of a `LaplaceBlock`. Creation and `solve` are collective."""

    def __init__(
        self, linearization: Linearization, index: int, settings: tuple[str, int], previous: Any
    ) -> None:
        fit, system = LaplaceBlock(linearization, index), linearization.system
        before = previous._inverse if isinstance(previous, LaplaceInverse) else None
        self._inverse: ApproximateInverse = ApproximateInverse(
            fit.operator, system.comm, *settings, previous=before
        )
        self._reaction, self._mass, self.least_ratio = fit.reaction, fit.mass, fit.least_ratio
        stiffness = lowest_stiffness(linearization, index) or fit.reaction or 1.0
        lowest = smallest_modes(self._inverse.axis_eigenvalues, fit.reaction)[0].value
        is_singular = abs(lowest) < _NEAR_SINGULAR * abs(stiffness)
        self._steady_shift = broadcast(
            system.comm, fit.reaction + is_singular * _DETUNING * stiffness
        )

    def _shift(self, rate: complex) -> complex:
        return self._reaction + rate * self._mass if rate * self._mass else self._steady_shift

    def solve(self, stack: Array, stages: Stages) -> Array:
        def shifted(rate: complex, slab: Array) -> Array:
            self._inverse.solve_shifted(self._shift(rate), slab)
            return slab

        return stages.solve(stack, shifted)

    def describe(self) -> list[str]:
        return [f"Laplace-like fit of the block, {self._inverse.kernel} kernel"]


class SchurSymbol:
    """The Schur complement of a multiplier p, as if the coefficients were constant.

    With blocks −νΔ + r + m ∂t, b ∇p and c ∇·u, its inverse is (ν + (r + m ∂t) / −Δ) / bc: Cahouet
    and Chabard's preconditioner.

    Attributes
    ----------
    partners : dict
        For each axis, the unknown that is differentiated along it in the multiplier's equation.
    viscosity : number or stack
    reaction, mass : number
        All three are over bc.
    """

    def __init__(self, linearization: Linearization, index: int) -> None:
        quadrature, terms = linearization.system.quadrature, linearization.terms
        dim, parts = len(quadrature.bases), []
        self.partners: dict[int, int] = {}
        for (j, orders), c in terms[index].items():
            axis = int(np.argmax(orders))
            if sum(orders) == 1 and axis not in self.partners and (index, orders) in terms[j]:
                own, bc = own_terms(linearization, j), c * terms[j][index, orders]
                if quadrature.mean(np.abs(bc)):
                    self.partners[axis] = j
                    viscosity = -own.get(pure_orders(axis, 2, dim), 0.0)
                    others = own.get((0,) * dim, 0.0), linearization.mass(j)
                    with np.errstate(all="ignore"):
                        parts.append([np.nan_to_num(viscosity / bc, posinf=0, neginf=0)])
                    parts[-1] += [quadrature.mean(one) / quadrature.mean(bc) for one in others]
        means = [sum(own) / len(parts) for own in zip(*parts)] or [1.0, 0.0, 0.0]
        self.viscosity, self.reaction, self.mass = means
        numbers = quadrature.mean(self.viscosity), self.reaction, self.mass
        self.mean_viscosity, self.reaction, self.mass = broadcast(quadrature.comm, numbers)
        if (self.reaction * np.conj(self.mean_viscosity)).real < 0:
            self.reaction = 0.0  # that is convection's, or an eigenproblem's shift
        # What stands for −Δ on a constant.
        slowest = min(quadrature.wave_factor(pure_orders(k, 2, dim)) for k in range(dim))
        self.lowest = _DETUNING * slowest

    def on_constants(self, rate: float) -> complex:
        return 1 / (self.mean_viscosity + (self.reaction + rate * self.mass) / self.lowest or 1.0)


class SchurInverse:
    """The inverse of a `SchurSymbol`. Creation and `solve` are collective."""

    def __init__(
        self, linearization: Linearization, index: int, settings: tuple[str, int], previous: Any
    ) -> None:
        self._system, self._index, self._settings = linearization.system, index, settings
        self._symbol, self._unknown = (
            SchurSymbol(linearization, index),
            self._system.unknowns[index],
        )
        widths = [side.half_width for side in self._system.space.box]
        self.least_ratio = _INF_SUP_SQUARED * (min(widths) / max(widths)) ** 2
        self._laplacian: ApproximateInverse | None = None
        if (
            isinstance(previous, SchurInverse)
            and previous._symbol.partners == self._symbol.partners
        ):
            self._inverse_masses: list[AxisMatrix] = previous._inverse_masses
            self._laplacian = previous._laplacian
        else:
            masses = (self._product(k, index, index) for k in range(len(self._unknown.shape)))
            comm = self._system.comm
            self._inverse_masses = [AxisMatrix(_inverse(m), k, comm) for k, m in enumerate(masses)]

    def _product(self, axis: int, left: int, right: int, order: int = 0) -> Array:
        """The integrals of one unknown's trial functions against a derivative of another's."""
        unknowns, weights = self._system.unknowns, self._system.quadrature.bases[axis].weights
        return (unknowns[left].trials(axis).T * weights) @ unknowns[right].trials(axis, order)

    def _through(self, axis: int, partner: int, order: int) -> Any:
        coupling = self._product(axis, self._index, partner, order)
        matrix = coupling @ _inverse(self._product(axis, partner, partner)) @ coupling.T
        return sp.csr_matrix(matrix + matrix.T) / 2

    def _pencil(self, axis: int) -> WeakPencil:
        partners = self._symbol.partners
        across = next((j for k, j in partners.items() if k != axis), self._index)
        mass = self._through(axis, across, 0)
        return WeakPencil(
            self._through(axis, partners[axis], 1) if axis in partners else 0 * mass, mass
        )

    def _without_mass(self, stack: Array) -> Array:
        for inverse in self._inverse_masses:
            stack = inverse(stack)
        return stack

    def solve(self, stack: Array, stages: Stages) -> Array:
        symbol, system = self._symbol, self._system
        result = self._without_mass(stack)
        if np.ndim(symbol.viscosity):
            values = Jets(system, {self._index: result}, are_unknowns=True)(self._index)
            result = self._without_mass(self._unknown.tested(symbol.viscosity * values))
        else:
            result = symbol.viscosity * result
        inertia = symbol.reaction * stack
        if stages.matrix is not None:
            inertia = inertia + symbol.mass * mixed(stages.matrix, stack)
        elif abs(symbol.reaction) <= symbol.lowest * abs(symbol.mean_viscosity):
            return result
        if self._laplacian is None:
            pencils = broadcast(system.comm, [*map(self._pencil, range(len(self._inverse_masses)))])
            self._laplacian = ApproximateInverse(
                KroneckerSum(pencils), system.comm, *self._settings
            )
        for k in range(stack.shape[1]):
            self._laplacian.solve_shifted(symbol.lowest, slab := inertia[:, k].copy())
            inertia[:, k] = slab
        return result + inertia

    def describe(self) -> list[str]:
        return ["Schur complement of a multiplier, by its mass matrix and its Laplacian"]


def _inverse(mass: Array) -> Array:
    scales = np.abs(mass.diagonal()) ** -0.5  # pieces may differ in width by many digits
    return scales[:, None] * np.linalg.inv(scales[:, None] * mass * scales) * scales


def needs_schur(linearization: Linearization, index: int) -> bool:
    """Whether an unknown's own block is zero."""
    problem = linearization.system.problem
    has_rate = problem.timing is not None and not problem.structure.is_multiplier[index]
    return not (has_rate or own_terms(linearization, index))


def level_weight(linearization: Linearization, index: int, rate: float) -> complex:
    """What the inverse of a block whose level is free takes it to do to a constant."""
    if needs_schur(linearization, index):
        return SchurSymbol(linearization, index).on_constants(rate)
    return _DETUNING * (lowest_stiffness(linearization, index) or 1.0)


class DenseInverse:
    """The LU factors of a whole small Jacobian, on every process. Its methods are collective."""

    def __init__(self, linearization: Linearization) -> None:
        self._linearization, system = linearization, linearization.system
        self._system, self._comm = system, system.comm
        self._sizes = [math.prod(unknown.layout.local_shape) for unknown in system.unknowns]
        counts = allgather(system.comm, sum(self._sizes))
        self._own = slice(sum(counts[: system.comm.rank]), sum(counts[: system.comm.rank + 1]))
        rows = range(len(system.unknowns))
        self._stiffness = self._assembled(
            lambda stacks: linearization.apply(dict(enumerate(stacks)), rows, is_analytic=True)
        )
        self._mass: Array | None = None
        self._factors: dict[complex, tuple[Any, Array, Array]] = {}

    def _assembled(self, apply: Callable[[list[Array]], list[Array]]) -> Array:
        size, blocks = self._system.size, []
        for start in range(0, size, _COLUMNS):
            rows = np.arange(self._own.start, self._own.stop)[:, None]
            columns = (rows == np.arange(start, min(start + _COLUMNS, size))).astype(float)
            blocks.append(self._flat(apply(self._stacks(columns))))
        return np.concatenate(allgather(self._comm, np.hstack(blocks)))

    def _stacks(self, columns: Array) -> list[Array]:
        parts = np.split(columns, np.cumsum(self._sizes)[:-1])
        shapes = (unknown.layout.local_shape for unknown in self._system.unknowns)
        shaped = (part.reshape(*shape, part.shape[1]) for part, shape in zip(parts, shapes))
        return [np.ascontiguousarray(np.moveaxis(one, -1, 1)) for one in shaped]

    def _flat(self, stacks: list[Array]) -> Array:
        return np.concatenate([np.moveaxis(s, 1, -1).reshape(-1, s.shape[1]) for s in stacks])

    def _mass_images(self, stacks: list[Array]) -> list[Array]:
        jets = Jets(self._system, dict(enumerate(stacks)), are_unknowns=True)
        unknowns, mass = self._system.unknowns, self._linearization.mass
        return [unknown.tested(mass(i) * jets(i)) for i, unknown in enumerate(unknowns)]

    def _factored(self, rate: complex) -> tuple[Any, Array, Array]:
        matrix = self._stiffness
        if rate:
            self._mass = self._assembled(self._mass_images) if self._mass is None else self._mass
            matrix = matrix + (rate if rate.imag else rate.real) * self._mass
        rows = 1 / np.maximum(np.abs(matrix).max(axis=1), np.finfo(float).tiny) ** 0.5
        columns = 1 / np.maximum((np.abs(matrix).T * rows).max(axis=1), np.finfo(float).tiny)
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            factors = scipy.linalg.lu_factor(rows[:, None] * matrix * columns, check_finite=False)
        return factors, rows, columns

    def solve(self, stacks: list[Array], stages: Stages) -> list[Array]:
        """The solution, which is not finite if the Jacobian is singular."""
        self._factors = {
            rate: self._factors[rate] for rate in stages.values if rate in self._factors
        }

        def shifted(rate: complex, own: Array) -> Array:
            if rate not in self._factors:
                self._factors[rate] = self._factored(rate)
            factors, rows, columns = self._factors[rate]
            rhs = rows * np.concatenate(allgather(self._comm, own))
            return (columns * scipy.linalg.lu_solve(factors, rhs, check_finite=False))[self._own]

        with np.errstate(all="ignore"):
            return self._stacks(stages.solve(self._flat(stacks), shifted))
