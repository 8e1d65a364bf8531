"""A linear system's pencil A − λB on one space, and Newton's method for an invariant subspace.

Several vectors are a list with a stack for each unknown, whose second axis counts the vectors.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.linearization import Linearization
from ...discretize.system.stacks import largest, mixed
from ...errors import ProblemError
from ...formats.eigenvalues import eigvals
from ...parallel.collective import from_root
from ...parallel.messages import broadcast, global_sum
from ...petsc.options import SolverOptions
from .linear_solver import LinearSolver

Vectors = list[Array]

# The shift is moved off the target by this share of the operator, so that it is no eigenvalue.
_OFFSET = 0.0137
_WAVE_MARGIN = 4  # a wave's coefficients fall off within so many cube roots past its number
EQUAL = 1e-9  # eigenvalues within this share of their size are one
_LEAST_PART = 1e-2  # of an eigenfunction's largest part, which its others are measured against


class Modes(NamedTuple):
    """Eigenvalues, and vectors of norm 1 for them.

    In a real problem the vectors are real: a conjugate pair has its two parts, one after the other.
    """

    values: Array
    vectors: Vectors

    @property
    def pairs(self) -> list[int]:
        """The places at which such pairs begin."""
        return [] if np.iscomplexobj(self.vectors[0]) else [*np.flatnonzero(self.values.imag > 0)]

    def column(self, vectors: Vectors, k: int) -> Vectors:
        """What belongs to one eigenvalue, of some vectors that are laid out as these are."""
        if k in self.pairs or k - 1 in self.pairs:
            first, unit = (k, 1j) if k in self.pairs else (k - 1, -1j)
            return [v[:, first : first + 1] + unit * v[:, first + 1 : first + 2] for v in vectors]
        return [v[:, k : k + 1] for v in vectors]


class Pencil:
    """A and B, with solvers for A − σB near a target. Its methods are collective.

    Attributes
    ----------
    unit : float
        About the eigenvalue of half a wave across the box.
    shift : number
        σ.
    """

    def __init__(
        self, system: DiscreteSystem, target: complex, options: SolverOptions, is_dense: bool
    ) -> None:
        self.system, self.comm, self.target, problem = system, system.comm, target, system.problem
        zero = [np.zeros(system.space.layout.local_shape, problem.dtype)[:, None]] * len(
            problem.form
        )
        equations = Equations(system, problem.form, zero)
        self._at = at = equations.at()
        if largest(at.residual(problem.form) + at.residual(problem.mass), self.comm).any():
            raise ProblemError("an eigenproblem can have no source, and no data in its conditions")
        self._parts = Linearization(problem.form, at), Linearization(problem.mass, at)
        stiffness, mass = (part.magnitudes(0.0).max(axis=1) for part in self._parts)
        if not mass.any():
            raise ProblemError("B is zero, so there are no eigenvalues")
        ratios = stiffness[mass > 0] / mass[mass > 0]
        self.unit = broadcast(self.comm, float(ratios.min() or ratios.max() or 1.0))
        self.shift = target - _OFFSET * self.unit
        shifted = [a - b * self.shift for a, b in zip(problem.form, problem.mass)]
        self._shifted, self._options = replace(equations, form=shifted), options
        self._counts = np.where(problem.structure.is_multiplier, 0.0, 1.0)
        self._solvers: dict[np.dtype, LinearSolver] = {}
        self._cleanup, self._is_dense = ExitStack(), is_dense
        self.solver = self._solver_for(problem.dtype)

    def _solver_for(self, dtype: np.dtype) -> LinearSolver:
        if dtype not in self._solvers:
            is_dense = self.is_dense
            solver = LinearSolver(
                self._shifted, self._at, self._counts, self._options, is_dense, dtype
            )
            self._solvers[dtype] = self._cleanup.enter_context(solver)
        return self._solvers[dtype]

    @property
    def is_dense(self) -> bool:
        return self._is_dense or any(one.jacobian.is_dense for one in self._solvers.values())

    @property
    def iterations(self) -> int:
        return sum(solver.iterations for solver in self._solvers.values())

    def scales(self, sizes: Array) -> Array:
        """What the errors of an eigenfunction's parts, of these sizes, are measured against."""
        least = _LEAST_PART * (sizes * self._counts).max() * self._counts
        return broadcast(self.comm, np.maximum(self._parts[0].scales(sizes), least))

    def wave_degree(self, reach: float) -> tuple[int, ...]:
        """For each axis, the degree that shows every wave within a distance of the target."""
        quadrature, problem = self.system.quadrature, self.system.problem
        found = np.zeros(problem.dim)
        for row, (terms, masses) in enumerate(zip(*(part.terms for part in self._parts))):
            for (j, own), m in masses.items():
                mass, is_plain = quadrature.mean(np.abs(m)), j == row and not any(own)
                reaction = quadrature.mean(terms.get((j, own), 0.0)) / (
                    quadrature.mean(m) or np.inf
                )
                for (k, orders), c in terms.items():
                    axis, order = int(np.argmax(orders)), max(orders) - own[np.argmax(orders)]
                    size = quadrature.mean(np.abs(c))
                    highest = max(o[axis] for i, o in terms if self._counts[i])
                    if (
                        order <= 0
                        or sum(orders) != highest
                        or max(orders) != highest
                        or not size
                        or not self._counts[k]
                    ):
                        continue
                    offset = self.target - reaction
                    if is_plain and k == row and order % 2 == 0:  # the spectrum has one direction
                        offset *= (
                            np.conj(quadrature.mean(c) / quadrature.mean(m))
                            * (-1) ** (order // 2)
                            * mass
                            / size
                        )
                    span = max((offset.real if is_plain and k == row else abs(offset)) + reach, 0.0)
                    # With the pair λu = v, it is λ² that stands against the derivative.
                    span **= 2 if row in problem.paired else 1
                    wave = (span * mass / size) ** (1 / order) * problem.box[axis].half_width
                    found[axis] = max(found[axis], wave + _WAVE_MARGIN * wave ** (1 / 3))
        return broadcast(self.comm, tuple(np.ceil(found).astype(int).tolist()))

    def stiffness(self, vectors: Vectors) -> Vectors:
        return self._parts[0].apply(dict(enumerate(vectors)), range(len(vectors)))

    def mass(self, vectors: Vectors) -> Vectors:
        return self._parts[1].apply(dict(enumerate(vectors)), range(len(vectors)))

    def gram(self, left: Vectors, right: Vectors) -> Array:
        """The L² inner products of two sets of vectors, in which multipliers do not count."""
        moments = (
            u.gram_product(v) if w else v
            for u, v, w in zip(self.system.unknowns, right, self._counts)
        )
        return self._products(left, [*moments], self._counts)

    def _row_gram(self, left: Vectors, right: Vectors) -> Array:
        return self._products(left, right, self._counts / self.solver.jacobian.row_scales**2)

    def _products(self, left: Vectors, right: Vectors, weights: Array) -> Array:
        axes = [k for k in range(left[0].ndim) if k != 1]
        own = (w * np.tensordot(a.conj(), b, (axes, axes)) for a, b, w in zip(left, right, weights))
        return broadcast(self.comm, global_sum(self.comm, sum(own)))

    def _projected(self, vectors: Vectors) -> tuple[Array, Vectors, Vectors]:
        """The Λ with which A X is nearest to B X Λ, then B X, and what is left, B X Λ − A X."""
        stiff, mass = self.stiffness(vectors), self.mass(vectors)
        matrix = np.linalg.solve(self._row_gram(mass, mass), self._row_gram(mass, stiff))
        return matrix, mass, [mixed(matrix.T, b) - a for a, b in zip(stiff, mass)]

    def modes_in(self, vectors: Vectors, noise: float = EQUAL) -> Modes:
        """Those of a subspace that is nearly invariant, the nearest to the target first."""
        matrix, gram = self._projected(vectors)[0], self.gram(vectors, vectors)
        values, mixing = from_root(self.comm, lambda: self._small_problem(matrix, gram, noise))
        return Modes(values, [mixed(mixing.T, stack) for stack in vectors])

    def _small_problem(self, matrix: Array, gram: Array, noise: float) -> tuple[Array, Array]:
        values, is_real = eigvals(matrix).astype(complex), not np.iscomplexobj(matrix)
        close = noise * np.maximum(np.abs(values), self.unit)
        if is_real:
            values = np.where(np.abs(values.imag) < close, values.real, values)
        distances = np.round(np.abs(values - self.target) / close.max())
        found, columns, is_left = [], [], (values.imag >= 0) | (not is_real)
        for k in np.lexsort((values.imag, values.real, distances)):
            if not is_left[k]:
                continue
            same = is_left & (np.abs(values - values[k]) < close[k])
            value, is_left = values[same].mean(), is_left & ~same
            is_pair = is_real and value.imag > 0
            singular = matrix - (value if is_pair or not is_real else value.real) * np.eye(
                len(matrix)
            )
            own = np.linalg.svd(singular)[2][-same.sum() :].conj().T
            own = own @ np.linalg.inv(np.linalg.cholesky(own.conj().T @ gram @ own)).conj().T
            for column in own.T:
                found += [value, value.conjugate()] if is_pair else [value]
                columns += [column.real, column.imag] if is_pair else [column]
        return np.array(found), np.transpose(columns)

    def correction(self, modes: Modes, rtol: float) -> Vectors:
        """Newton's step for the vectors, each of which is solved for with them all deflated."""
        vectors, steps = modes.vectors, []
        _, mass, rest = self._projected(vectors)
        inverse_gram = np.linalg.inv(self.gram(vectors, vectors))
        # This takes every eigenvalue of the subspace well away from the one in hand.
        push = 3 * (np.abs(modes.values - self.shift).max() + self.unit)
        for k, value in enumerate(modes.values):
            if k - 1 in modes.pairs:
                continue
            residual = modes.column(rest, k)
            gap = self.shift - (value if np.iscomplexobj(residual[0]) else value.real)

            def deflation(stacks: dict[int, Array], gap: complex = gap) -> Vectors:
                weights = push * inverse_gram @ self.gram(vectors, own := [*stacks.values()])
                return [gap * a + mixed(weights.T, b) for a, b in zip(self.mass(own), mass)]

            step = self._solver_for(residual[0].dtype).solve(residual, rtol, deflation)
            inside = inverse_gram @ self.gram(vectors, step)
            step = [a - mixed(inside.T, b) for a, b in zip(step, vectors)]
            steps += (
                [[s.real for s in step], [s.imag for s in step]] if k in modes.pairs else [step]
            )
        return [np.concatenate(own, axis=1) for own in zip(*steps)]

    def residual(self, modes: Modes) -> float:
        """The largest relative residual."""
        _, mass, rest = self._projected(modes.vectors)
        left, right = (np.abs(self._row_gram(own, own).diagonal()) for own in (rest, mass))
        return float(((left / right) ** 0.5 / np.maximum(np.abs(modes.values), self.unit)).max())

    def close(self) -> None:
        self._cleanup.close()
