"""A model's solver that holds a few points at zero, by a force at each: a capacitance matrix."""

from typing import Any

import numpy as np

from .._types import Array
from ..parallel.messages import global_sum
from .boxes import Boxes
from .model import StencilModel

# A probe that its image gives back to this share has no part in the null space. The solver's
# rounding errors, times the condition number, stay below it.
_NO_NULL_PART = 1e-6
_RANK_TOLERANCE = 1e-13  # for a capacitance matrix that the pins leave singular


class PinnedSolver:
    """The inverse of a model without the rows and columns of some points. All of it is collective.

    With the solver K⁺, and the model's right and left null vectors Z and Y, the solution is
    u = K⁺(f + forces) + Z c, where u vanishes at the pins and Yᵀ(f + forces) = 0. Set-up takes a
    solve for each pin, and an application takes two.
    """

    def __init__(self, solver: Any, model: StencilModel, boxes: Boxes, pins: Array) -> None:
        self._solver, self._boxes, self._pins = solver, boxes, pins
        self._is_own, self._index = boxes.locate(pins)
        self.empty, self.dtype = solver.empty, solver.dtype
        count = pins.shape[1]
        right = self._null_vectors(model, transposed=False)
        left = self._null_vectors(model, transposed=True)[: len(right)]
        self._null = {False: right[: len(left)], True: left}
        responses = [
            self._at_pins(solver.solve(self._forces(unit), False)) for unit in np.eye(count)
        ]
        size = np.abs(responses).max() or 1.0
        # The null vectors are scaled to the responses, so that the small matrix is balanced.
        for vectors in self._null.values():
            vectors[:] = [size * np.sqrt(boxes.size) * vector for vector in vectors]
        z, y = (
            np.reshape([self._at_pins(v) for v in self._null[side]], (-1, count))
            for side in (False, True)
        )
        bordered = np.block([[np.transpose(responses), z.T], [y, np.zeros((len(y), len(y)))]])
        self._inverse = np.linalg.pinv(bordered, _RANK_TOLERANCE)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Return the solution for an array from `empty`, which is overwritten."""
        rhs[self._index] = 0
        loads = global_sum(self._boxes.comm, [np.sum(y * rhs) for y in self._null[not transposed]])
        free = self._solver.solve(rhs, transposed)
        inverse = self._inverse.T if transposed else self._inverse
        forces, amounts = np.split(
            -inverse @ np.append(self._at_pins(free), loads), [self._pins.shape[1]]
        )
        free += self._solver.solve(self._forces(forces), transposed)
        for amount, z in zip(amounts, self._null[transposed]):
            free += amount * z
        return free

    def _forces(self, values: Array) -> Array:
        tensor = self.empty(values.dtype)
        tensor[...] = 0
        tensor[self._index] = values[self._is_own]
        return tensor

    def _at_pins(self, tensor: Array) -> Array:
        return self._boxes.values_at(tensor, self._pins)

    def _null_vectors(self, model: StencilModel, transposed: bool) -> list[Array]:
        """Return an orthonormal basis of what the solver loses of random vectors."""
        boxes, generator = self._boxes, np.random.default_rng(0)
        basis: list[Array] = []

        def dot(one: Array, other: Array) -> Any:
            return global_sum(boxes.comm, np.vdot(one, other))

        while len(basis) < self._pins.shape[1]:
            vectors = [generator.uniform(1, 2, n) for n in boxes.shape]
            pairs = [
                tuple((m.T if transposed else m) @ v for m in pencil)
                for pencil, v in zip(model.kept_pencils, vectors)
            ]
            probe, image = boxes.outer(vectors), self.empty(float)
            image[...] = boxes.outer_sum(pairs, model.shift)
            lost = probe - self._solver.solve(image, transposed)
            for vector in 2 * basis:
                lost -= dot(vector, lost) * vector
            norm = np.sqrt(dot(lost, lost).real)
            if norm <= _NO_NULL_PART * np.sqrt(dot(probe, probe)):
                break
            basis.append(lost / norm)
        return basis
