"""The right-hand side of a problem."""

from typing import TYPE_CHECKING, Any

from ..basis.pieces.piecewise import PiecewiseBasis
from ..errors import Caution
from ..fields.sampling.data import at_time, depends_on_time
from ..fields.sampling.delta import Delta, source_sampler
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.sampler import Sampler
from .weight import divided

if TYPE_CHECKING:
    from .problem import Problem


class Source:
    """The right-hand side of a problem at any time, divided by the problem's weight.

    Attributes
    ----------
    data_bases : list of PiecewiseBasis
        The pieces that this and the problem's other data need, where the solution's may lack them.
    """

    def __init__(self, data: Any, problem: "Problem") -> None:
        self._data, self._weight = data, problem.weight
        self._dim, self._comm = problem.dim, problem.comm
        self.cautions: list[Caution] = []
        self.data_bases: list[PiecewiseBasis] = []
        if isinstance(data, Delta):
            problem.require_room_for(data)
        self.is_steady = not (problem.has_time and depends_on_time(data))
        self._sampler: Sampler | None = None
        self._sampler = self.sampler_at(0.0) if self.is_steady else None
        self._steady = self._sampler and divided(self._sampler, self._weight)

    def at(self, time: float = 0.0) -> GridFunction:
        """Collective."""
        return self._steady or divided(self.sampler_at(time), self._weight)

    def sampler_at(self, time: float) -> Sampler:
        """The source as the user gave it, without the weight. Collective."""
        data = self._data if self.is_steady else at_time(self._data, time)
        return self._sampler or source_sampler(
            data, self._dim, "the source", self._comm, self.cautions
        )
