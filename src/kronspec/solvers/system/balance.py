"""Whether the sources of an unknown whose level is free balance the flux through the faces."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.evaluation import Evaluation, Instant
from ...discretize.system.linearization import Linearization
from ...errors import ProblemError
from ...fields.box import volume
from ...parallel.messages import broadcast

# Beside an equation's terms: an imbalance below the first is rounding, one above the second is
# always looked into, and where the data jumps only one above the third counts.
_LEAST, _GROSS, _LEAST_WITH_JUMP = 1e-9, 1e-3, 1e-2
_MARGIN = 100  # times the error of the solution, which may cause as much
_STEADY = 0.1  # one that changes by less than this share on a finer space is not the degree's


class Balance:
    """The constant source that a solve has had to add to such an unknown's equation. Collective."""

    def __init__(
        self, system: DiscreteSystem, state: Sequence[Array], scales: Array, time: float
    ) -> None:
        problem, self._comm = system.problem, system.comm
        self._names = [problem.names[i] for i in problem.free_levels]
        self._terms = np.ones(0)
        if problem.free_levels:
            at = Evaluation(system, [slab[:, None] for slab in state], Instant([time]))
            sizes = (Linearization(problem.form, at).magnitudes(0.0) * scales).max(axis=1)
            self._terms = np.where(sizes > 0, sizes, 1.0)[problem.free_levels]
        self._shares = self._shares_of(system, state)

    def _shares_of(self, system: DiscreteSystem, state: Sequence[Array]) -> Array:
        added = [w * system.field(state[i]).integral() for i, w in system.level_weights.items()]
        return broadcast(self._comm, np.array(added) / volume(system.space.box) / self._terms)

    def is_doubtful(self, error: float) -> bool:
        """Whether a relative error in the solution may not explain it."""
        allowed = min(max(_MARGIN * error, _LEAST), _GROSS)
        return broadcast(self._comm, bool((np.abs(self._shares) > allowed).any()))

    def require(self, finer: DiscreteSystem, state: Sequence[Array], has_jump: bool) -> None:
        """Raise `ProblemError` if the state on a finer space has had the same source added."""
        least = _LEAST_WITH_JUMP if has_jump else _LEAST
        for name, old, new in zip(self._names, self._shares, self._shares_of(finer, state)):
            if abs(new) > least and abs(new - old) < _STEADY * abs(new):
                raise _imbalance(name)

    def refuse_plain(self) -> None:
        """Raise `ProblemError` if no error in smooth data could explain it."""
        for name, share in zip(self._names, self._shares):
            if abs(share) > _LEAST_WITH_JUMP:
                raise _imbalance(name)


def _imbalance(name: str) -> ProblemError:
    return ProblemError(
        f"there is no solution: the level of {name} is free, so the source in its equation must "
        "balance the flux through the faces, and it does not"
    )
