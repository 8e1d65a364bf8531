"""The exponential of a small Laplace-like operator, as a product of those of its axes."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from . import growth
from .integrator import Course, Integrator

# A step is halved until it brings the operator's norm down to this, where so many terms of
# Taylor's series reach rounding error.
_TAYLOR_NORM, _TAYLOR_TERMS = 1 / 2, 15
_SAME_STEP = 4 * EPS  # of the time, which is what subtracting two of them leaves in a step
_LARGEST_EXPONENT = 700.0  # just short of overflow


class _Flow(NamedTuple):
    """What a step does: exp(−step A) − I for each axis, and the response to the forcing."""

    step: float
    changes: list[Array]
    response: Array | None


class FactoredExponential(Integrator):
    """Scaling and squaring, for a steady problem on a core, whose mass matrices are identities.

    It needs no eigenvectors, so convection does it no harm. What is squared is the exponential
    less the identity, in which slow modes keep their digits beside very fast ones.
    """

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        super().__init__(discrete, course)
        operator = discrete.stiffness.preconditioning_operator
        assert operator is not None
        matrices = [stiffness.toarray() for stiffness, _ in operator.pencils]
        # With its slowest decay taken out, no axis's exponential grows or falls into rounding.
        rates = from_root(
            self._comm, lambda: [np.linalg.eigvalsh(a + a.conj().T)[0] / 2 for a in matrices]
        )
        self._matrices = [a - rate * np.eye(len(a)) for a, rate in zip(matrices, rates)]
        self._decay = operator.shift + sum(rates)
        norm = abs(self._decay) + sum(np.linalg.norm(a, 1) for a in self._matrices)
        self._norm = broadcast(self._comm, float(norm))
        self._state, self._time, self._outputs = self._first.pop(), course.stretch[0], 0
        self._history.note_forcing(self._time)
        self._flow: _Flow | None = None

    def run_to(self, time: float) -> None:
        if time == self._time:
            return
        step, flow = time - self._time, self._flow
        with np.errstate(over="ignore", invalid="ignore"):
            if flow is not None and abs(2 * flow.step - step) <= _SAME_STEP * time:
                flow = self._doubled(flow)
            elif flow is None or abs(flow.step - step) > _SAME_STEP * time:
                halvings = math.ceil(math.log2(max(step * self._norm / _TAYLOR_NORM, 1)))
                flow = self._by_series(step / 2**halvings)
                for _ in range(halvings):
                    flow = self._doubled(flow)
            self._state, self._flow = self._advanced(flow, self._state), flow
            size = self._discrete.trial.tensor(self._state).largest_entry()
        growth.refuse_overflow(size, time)
        self._history.note_step(size, math.exp(min(-self._decay.real * step, _LARGEST_EXPONENT)))
        self._time, self._outputs = time, self._outputs + 1
        self._course.on_step(time)

    def _by_series(self, step: float) -> _Flow:
        changes = [np.zeros_like(a) for a in self._matrices]
        for k in range(_TAYLOR_TERMS, 0, -1):
            changes = [-step / k * (a + a @ x) for a, x in zip(self._matrices, changes)]
        if not self._history.largest_forcing:
            return _Flow(step, changes, None)
        response = impulse = step * self._discrete.forcing(self._time).slab()
        for k in range(_TAYLOR_TERMS, 1, -1):
            response = impulse - step / k * self._discrete.stiffness.apply(response, self._comm)
        return _Flow(step, changes, response)

    def _doubled(self, flow: _Flow) -> _Flow:
        response = None if flow.response is None else self._advanced(flow, flow.response)
        return _Flow(2 * flow.step, [2 * x + x @ x for x in flow.changes], response)

    def _advanced(self, flow: _Flow, slab: Array) -> Array:
        factors = [np.eye(len(x)) + x for x in flow.changes]
        slab = self._discrete.trial.tensor(slab).mode_products(factors).slab()
        slab = slab * np.exp(-flow.step * self._decay)
        return slab if flow.response is None else slab + flow.response

    def _unknowns(self) -> Array:
        return self._state

    def _progress(self) -> tuple[str, int, float]:
        return "exponential, axis by axis", self._outputs, 0.0
