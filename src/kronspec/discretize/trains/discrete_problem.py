"""A problem for trains on one space: its operator as a train of matrices, and its data."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..._types import Array
from ...basis import chebyshev
from ...fields.space import Space
from ...fields.trains.values import resized, to_coefficients, to_values
from ...formats.trains.train import TensorTrain, along_mode, train_sum
from ...parallel.collective import from_root
from ..trial_space import TrialSpace
from .axis import TrainAxis
from .lifting import BoundaryData
from .problem import TrainProblem
from .symbol import Symbol

T = TypeVar("T")


class DiscreteTrainProblem:
    """The equations A y = b, or A y = λ M y, for a train y of unknowns.

    The solution is the trial function of y plus a lift of the boundary data. Only `forcing`
    and `lift` are collective.

    Attributes
    ----------
    problem : TrainProblem
    space : Space
    axes : list of TrainAxis
        Equal axes share one object.
    """

    def __init__(self, problem: TrainProblem, boundary: BoundaryData, space: Space) -> None:
        self.problem, self.boundary, self.space = problem, boundary, space
        self._trial = TrialSpace(space, problem.constraints)
        distinct = {id(axis): axis for axis in self._trial.axes}
        by_identity = {key: TrainAxis(axis) for key, axis in distinct.items()}
        self.axes = [by_identity[id(axis)] for axis in self._trial.axes]
        self.shape = self._trial.shape

    @property
    def is_singular(self) -> bool:
        """Whether constants, which are then the first unknown, solve the homogeneous problem."""
        return self._trial.holds_constants and not self.problem.symbol.has_zeroth_order

    def matrices(self, symbol: Symbol) -> list[Array]:
        """An operator as a train of matrices, in the equations of the sweeps."""
        return [axis.matrices(core) for axis, core in zip(self.axes, symbol.cores)]

    def axis_matrices(self) -> list[Array] | None:
        """The ultraspherical A_k of a Laplace-like operator, Σ I⊗…⊗A_k⊗…⊗I, or else None.

        Equal ones are one object.
        """
        if self.problem.symbol.lines is None:
            return None
        return self.by_line(lambda axis, line: axis.ultraspherical(line) @ axis.functions)

    def by_line(self, compute: Callable[[TrainAxis, Array], T]) -> list[T]:
        """A result for each axis and its line of a Laplace-like symbol, once for equal ones."""
        lines = self.problem.symbol.lines
        assert lines is not None
        keys = [(axis, line.tobytes()) for axis, line in zip(self.axes, lines)]
        found = {key: compute(key[0], line) for key, line in dict(zip(keys, lines)).items()}
        return [found[key] for key in keys]

    @cached_property
    def lift(self) -> TensorTrain | None:
        return self.boundary.lift(self.axes)

    @cached_property
    def forcing(self) -> TensorTrain:
        """The Chebyshev coefficients of the source, less the operator applied to the lift."""
        source = self.problem.source_up_to(self.space.degree).train
        if self.lift is None:
            return resized(source, self.space.shape)
        terms = [to_values(source, self.space.shape), self._image(self.lift) * -1.0]
        return to_coefficients(from_root(self.space.comm, partial(train_sum, terms)))

    def tested(self, coefficients: TensorTrain, is_direct: bool = False) -> TensorTrain:
        """The right-hand side for a source, in either set of equations.

        For a trial function, that is its unknowns.
        """
        tests = [axis.ultraspherical_tests if is_direct else axis.tests for axis in self.axes]
        return coefficients.mode_products(tests)

    def _image(self, coefficients: TensorTrain) -> TensorTrain:
        """The values on the grid of the operator applied to a function."""
        cores = []
        for basis, series, core in zip(
            self.space.bases, self.problem.symbol.cores, coefficients.cores
        ):
            factors = np.tensordot(
                series, chebyshev.vandermonde(basis.points, series.shape[2] - 1), (2, 1)
            )
            derivatives = []
            for _ in range(series.shape[1]):
                derivatives.append(along_mode(chebyshev.to_values, core))
                core = along_mode(basis.derivative, core)
            image = np.einsum("aobi,ocid->acibd", factors, np.array(derivatives), optimize=True)
            cores.append(image.reshape(len(series) * len(core), basis.size, -1))
        return TensorTrain(cores)

    def samples(self, unknowns: TensorTrain) -> TensorTrain:
        """Those of the trial function with some unknowns."""
        return unknowns.mode_products([axis.to_samples @ axis.functions for axis in self.axes])

    def coefficients(self, samples: TensorTrain) -> TensorTrain:
        return samples.mode_products([axis.from_samples for axis in self.axes])
