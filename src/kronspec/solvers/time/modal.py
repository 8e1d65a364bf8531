"""The exponential of a Laplace-like operator, mode by mode."""

import math
from functools import reduce

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...kronecker.operators import NestedSum
from ...laplace.pencil import ReducedPencil
from ...laplace.settings import METHODS
from ...laplace.solver import reduce_pencils
from ...parallel.collective import from_root
from ...parallel.messages import global_max
from ...parallel.slabs import cache_chunks
from ...petsc.options import SolverOptions
from . import growth
from .integrator import Course, Integrator

_LONGEST_AXIS = 1100  # a longer one takes less time in its bands, step by step
_LONGEST_WAVE_AXIS = 2200  # on pieces, where waves so fine would take thousands of steps
# The upper modes of an axis are not the equation's. They may outgrow the lowest share of them by so
# many e-folds in the whole run.
_RESOLVED_SHARE, _SPURIOUS_GROWTH = 1 / 4, 3


def modes_of(
    discrete: DiscreteProblem, course: Course, options: SolverOptions
) -> list[ReducedPencil] | None:
    """The diagonal form of each axis, if the solution is a sum of its modes. Collective."""
    a, m = (one.preconditioning_operator for one in (discrete.stiffness, discrete.mass))
    is_weak = discrete.problem.weak is not None or discrete.is_projected
    has_waves = is_weak and not discrete.problem.forgets_detail
    longest = _LONGEST_WAVE_AXIS if has_waves else _LONGEST_AXIS
    if a is None or m is None or isinstance(a, NestedSum) or max(a.shape_in) > longest:
        return None
    if not (discrete.is_steady and discrete.has_constant_mass):
        return None
    method = options.choice("pc_laplace_method", METHODS)
    reductions = reduce_pencils(a.pencils, method, discrete.comm)
    if not all(one.is_diagonal for one in reductions):
        return None

    def has_spurious_growth() -> bool:
        for one in reductions:
            values = one.eigenvalues[np.argsort(np.abs(one.eigenvalues))] / m.shift
            rates = -values.real if course.velocity is None else np.abs(np.sqrt(values).imag)
            resolved = rates[: math.ceil(_RESOLVED_SHARE * len(rates))].max()
            if (rates.max() - max(resolved, 0)) * course.end > _SPURIOUS_GROWTH:
                return True
        return False

    if from_root(discrete.comm, has_spurious_growth):
        return None
    return [one.without_pairs() for one in reductions]


class ModalExponential(Integrator):
    """The exact solution of the discrete equations, from the forms that `modes_of` gives."""

    def __init__(
        self, discrete: DiscreteProblem, course: Course, modes: list[ReducedPencil]
    ) -> None:
        super().__init__(discrete, course)
        a, m = (one.preconditioning_operator for one in (discrete.stiffness, discrete.mass))
        assert a is not None and m is not None
        self._backward, self._time, self._outputs = [one.backward for one in modes], 0.0, 0
        first, *others = (one.form.diagonal() / m.shift for one in modes)
        self._own_values = first[discrete.trial.layout.owned] + a.shift / m.shift
        self._other_values = reduce(np.add.outer, others, np.zeros(()))
        inverses = from_root(self._comm, lambda: [*map(np.linalg.inv, self._backward)])
        tensor = discrete.trial.tensor
        self._first = [tensor(slab).mode_products(inverses).slab() for slab in self._first]
        self._history.note_forcing(0.0)
        self._forcing: Array | None = None
        if self._history.largest_forcing:
            forcing = discrete.forcing(0.0).mode_products([one.forward for one in modes])
            self._forcing = forcing.slab() / m.shift
        self._state = np.zeros(0)

    def run_to(self, time: float) -> None:
        parts = [*self._first, self._own_values, self._other_values, self._dtype]
        modes, fastest = np.empty(self._first[0].shape, np.result_type(*parts)), -math.inf
        for planes in cache_chunks(len(modes), math.prod(self._shape[1:])):
            values = np.add.outer(self._own_values[planes], self._other_values)
            with np.errstate(over="ignore", invalid="ignore"):
                rate, factors = (_decay if len(self._first) == 1 else _oscillation)(values, time)
                data = [*self._first, self._forcing]
                modes[planes] = sum(
                    f() * one[planes] for f, one in zip(factors, data) if one is not None
                )
            fastest = max(fastest, rate)
        size = float(
            global_max(self._comm, np.nan_to_num(np.abs(modes).max(initial=0), nan=np.inf))
        )
        growth.refuse_overflow(size, time)
        state = self._discrete.trial.tensor(modes).mode_products(self._backward)
        exponent = float(global_max(self._comm, fastest)) * (time - self._time)
        self._history.note_step(state.largest_entry(), math.exp(min(exponent, -2 * math.log(EPS))))
        self._state, self._time, self._outputs = state.slab(), time, self._outputs + 1
        self._course.on_step(time)

    def _unknowns(self) -> Array:
        return self._state

    def _progress(self) -> tuple[str, int, float]:
        return "exponential, by modes", self._outputs, 0.0


def _decay(values: Array, time: float) -> tuple[float, list]:
    """For ẏ + λ y = b: the fastest growth, and what makes the factors of y(0) and b."""

    def forced() -> Array:
        return np.where(values == 0, time, -np.expm1(-time * values) / np.where(values, values, 1))

    return -values.real.min(), [lambda: np.exp(-time * values), forced]


def _oscillation(values: Array, time: float) -> tuple[float, list]:
    """For ÿ + λ y = b: the fastest growth, and what makes the factors of y(0), ẏ(0) and b."""
    turns = time * np.emath.sqrt(values) / np.pi
    typed = np.asarray if np.iscomplexobj(values) else np.real
    return np.abs(np.emath.sqrt(values).imag).max(), [
        lambda: typed(np.cos(np.pi * turns)),
        lambda: typed(time * np.sinc(turns)),
        lambda: typed((time * np.sinc(turns / 2)) ** 2 / 2),
    ]
