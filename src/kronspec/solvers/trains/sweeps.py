"""Alternating sweeps with enrichment (Dolgov and Savostyanov's AMEn), on one process.

The solution is a train whose cores are orthonormal but for one, the *block*, which has a last axis
for several eigenvectors. A step solves the projected problem for the block, and moves it to the
next axis. A second train of low rank follows the residual, and lends the first new directions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...formats.scaling import scaled_norm
from ...formats.trains.matrices import (
    half_image,
    next_interface,
    projected_image,
    reversed_matrices,
)
from ...formats.trains.rounding import Cores, reversed_cores
from ...formats.trains.train import TensorTrain
from ...formats.tucker import truncated_left_svd
from ...formats.tucker_sum import require_low_rank
from ...kronecker.train_operators import LocalOperator
from ...parallel import status

MONITOR = "kronspec_sweep_monitor"  # the option that prints a line for each sweep
STALLED_ERROR = 1e-5  # sweeps that stall below this return their answer, and the report tells
# The values of all these constants are empirical.
_RESIDUAL_RANK = 8  # and so the most directions that a step adds
_MOST_SWEEPS = 80
# Sweeps make progress if they bring the change below this share of the least so far. So many in a
# row may fail to; fewer near rounding level.
_PROGRESS, _SETBACKS, _SETBACKS_NEAR_ROUNDING, _NEAR_ROUNDING = 0.7, 10, 3, 1e-11
# A sweep truncates to this share of the tolerance.
TRUNCATION_SHARE = 1 / 4
_FINEST_TRUNCATION = 2 * EPS


class LocalSolver(ABC):
    """What a sweep does at each core. Tolerances relate to a norm of `least_norm` at least."""

    iterations, least_norm = 0, 0.0

    def size(self, block: Array) -> float:
        return max(float(scaled_norm(block)), self.least_norm)

    @abstractmethod
    def improve(
        self, operators: Sequence[LocalOperator], rhs: Array | None, block: Array, tol: float
    ) -> tuple[Array, Array]:
        """A better block, and the w in its residual, rhs + Σ_m w[m] · operators[m] block."""

    @abstractmethod
    def distance(self, block: Array, other: Array) -> float:
        """The relative change from one block to another."""


class Outcome(NamedTuple):
    """A train for each vector of the block, the last sweep's change, and the number of sweeps."""

    trains: list[TensorTrain]
    change: float
    sweeps: int


class Sweeps:
    """The state of an alternating solve.

    Parameters
    ----------
    operators : list
        Trains of matrices, whose unknowns are orthonormal.
    rhs : TensorTrain or None
    start : list of TensorTrain
        One for each vector of the block. They differ only in their first cores, or their last.
    """

    def __init__(
        self, operators: Sequence[list[Array]], rhs: TensorTrain | None, start: list[TensorTrain]
    ) -> None:
        # The right-hand side is an operator too, with one column, that acts on a train of ones.
        self._operators = [*operators, *([[c[:, :, None] for c in rhs.cores]] if rhs else [])]
        self._count, self._dim = len(operators), len(start[0].shape)
        self._is_reversed = not np.array_equal(start[0].cores[-1], start[-1].cores[-1])
        if self._is_reversed:
            self._operators = [*map(reversed_matrices, self._operators)]
            start = [TensorTrain(reversed_cores(train.cores)) for train in start]
        self._x: Cores = list(start[0].cores)
        self._z = _random_train(start[0].shape)
        self._block = np.stack([train.cores[0] for train in start], axis=-1)
        # By test train, operator and bond. Those ahead of the block span the later axes.
        ends = np.ones((1, 1, 1))
        self._on_x, self._on_z = (
            [[ends] * (self._dim + 1) for _ in self._operators] for _ in range(2)
        )
        self._reverse()
        carried = np.ones((1, 1))
        for k in range(self._dim - 1):
            self._x[k], carried = _orthonormal(np.tensordot(carried, self._x[k], 1))
            self._take_in(k)
        self._block = np.tensordot(carried, self._block, 1)
        self._reverse()

    def run(self, solver: LocalSolver, tol: float, max_rank: int, monitor: bool) -> Outcome:
        """Sweep until the change is below `tol` or falls no further."""
        best, change, setbacks = math.inf, 1.0, 0
        cutoff = max(TRUNCATION_SHARE * tol / math.sqrt(self._dim), _FINEST_TRUNCATION)
        for sweep in range(1, _MOST_SWEEPS + 1):
            change, rank = self._sweep(solver, tol, cutoff)
            status.note(status.Level.STEP, f"sweep {sweep}, rank {rank}, change {change:.0e}")
            if monitor:
                print(f"{sweep:3} sweep change {change:.2e}, rank {rank}", flush=True)
            require_low_rank([rank], max_rank, "the solution")
            setbacks = 0 if change < _PROGRESS * best else setbacks + 1
            best = min(best, change)
            patience = _SETBACKS_NEAR_ROUNDING if best < _NEAR_ROUNDING else _SETBACKS
            is_converged = sweep > 1 and change <= tol
            if is_converged or setbacks >= patience or not math.isfinite(change):
                break
        trains = [[first, *self._x[1:]] for first in np.moveaxis(self._block, -1, 0)]
        trains = [reversed_cores(cores) if self._is_reversed else cores for cores in trains]
        return Outcome([*map(TensorTrain, trains)], change, sweep)

    def _sweep(self, solver: LocalSolver, tol: float, cutoff: float) -> tuple[float, int]:
        """Solve at each axis in turn, and return the largest change and the highest rank."""
        change, rank = 0.0, 1
        for k in range(self._dim):
            local = [
                LocalOperator(own[k], matrices[k], own[k + 1])
                for own, matrices in zip(self._on_x, self._operators)
            ]
            rhs = local.pop().times(np.ones((1, 1, 1))) if len(local) > self._count else None
            block, weights = solver.improve(local, rhs, self._block, tol)
            change, self._block = max(change, solver.distance(block, self._block)), block
            if k < self._dim - 1:
                rank = max(rank, self._advance(k, weights, cutoff * solver.size(block)))
        self._reverse()
        return change, rank

    def _advance(self, k: int, weights: Array, cutoff: float) -> int:
        """Leave an orthonormal core at axis k, and return its rank before the enrichment."""
        block = self._block
        basis, carried = _split(block, cutoff)
        kept = np.tensordot(basis, carried, 1).reshape(block.shape)
        followed = self._residual(k, self._on_z, kept, weights)
        self._z[k] = _leading_directions(followed).reshape(
            len(self._on_z[0][k]), block.shape[1], -1
        )
        added = _leading_directions(self._residual(k, self._on_x, kept, weights))
        enriched = np.linalg.qr(np.hstack([basis, added]))[0]
        self._x[k] = enriched.reshape(*block.shape[:2], -1)
        carried = np.tensordot(enriched.conj().T @ basis, carried, 1)
        self._block = np.tensordot(carried, self._x[k + 1], (1, 0)).transpose(0, 2, 3, 1)
        self._take_in(k)
        return basis.shape[1]

    def _residual(self, k: int, lefts: list[list[Array]], block: Array, weights: Array) -> Array:
        """The residual between some left interfaces and the second train's on the right."""
        total: Array = np.zeros(())
        for m, (left, matrices, right) in enumerate(zip(lefts, self._operators, self._on_z)):
            core = block * weights[m] if m < self._count else np.ones((1, 1, 1, 1))
            total = total + projected_image(left[k], matrices[k], right[k + 1], core)
        return total.reshape(math.prod(total.shape[:2]), -1)

    def _take_in(self, k: int) -> None:
        """Renew the interfaces after axis k."""
        for m, matrices in enumerate(self._operators):
            core = self._x[k] if m < self._count else np.ones((1, 1, 1))
            for own, test in ((self._on_x[m], self._x[k]), (self._on_z[m], self._z[k])):
                own[k + 1] = next_interface(half_image(own[k], matrices[k], core), test)

    def _reverse(self) -> None:
        """Turn the order of the axes round, so that every sweep goes forward."""
        self._is_reversed = not self._is_reversed
        self._x, self._z = reversed_cores(self._x), reversed_cores(self._z)
        self._operators = [*map(reversed_matrices, self._operators)]
        for interfaces in (*self._on_x, *self._on_z):
            interfaces.reverse()
        self._block = self._block.transpose(2, 1, 0, 3)


def _split(block: Array, cutoff: float) -> tuple[Array, Array]:
    """A basis for a block's first two axes, to within `cutoff`, and the block's coordinates."""
    matrix = block.reshape(-1, math.prod(block.shape[2:]))
    basis, _ = truncated_left_svd(matrix, cutoff)
    return basis, (basis.conj().T @ matrix).reshape(-1, *block.shape[2:])


def _orthonormal(core: Array) -> tuple[Array, Array]:
    """A core with orthonormal columns, and the factor that it leaves to the next."""
    q, r = np.linalg.qr(core.reshape(-1, core.shape[2]))
    return q.reshape(*core.shape[:2], -1), r


def _leading_directions(matrix: Array) -> Array:
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :_RESIDUAL_RANK]


def _random_train(shape: Sequence[int]) -> Cores:
    """Cores that are orthonormal from the last on, and mostly made of the lowest functions."""
    generator, cores, rank = np.random.default_rng(0), [], 1
    for n in shape[::-1]:
        entries = (
            generator.standard_normal((rank, n, _RESIDUAL_RANK)) / 2.0 ** np.arange(n)[:, None]
        )
        cores.append(_orthonormal(entries)[0])
        rank = cores[-1].shape[2]
    return reversed_cores(cores)
