"""Functions of fields, point by point, such as products and exponentials."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Array
from ..basis.decay import EPS
from ..errors import BREAKS_ADVICE, warn_inaccurate
from ..formats.tensor import Tensor
from .approximation import approximate, require_memory, resolved_interpolant
from .box import Box
from .grid import Grid
from .request import Request
from .sampling.data import TensorData
from .sampling.sampler import Sampler
from .space import Space

# Coefficients below this share of the whole are dropped. Pieces and low rank reach the second.
_NEGLIGIBLE, _ATTAINABLE = EPS, 1e-13
_ROOM = 3  # times the operands' degree, so that a product can always show that it is resolved


class Pointwise(TensorData):
    """A NumPy function of numbers and of fields on one box, as data."""

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any], space: Space) -> None:
        self._function, self._operands, self._space = function, operands, space

    @property
    def box(self) -> Box:
        return self._space.box

    @property
    def _knots(self) -> Sequence[Sequence[float]]:
        return self._space.breaks

    def __call__(self, *coordinates: Any) -> Any:
        return self._of([a(*coordinates) if callable(a) else a for a in self._operands])

    def _slab_on(self, grid: Grid) -> Array | None:
        slabs = [a._slab_on(grid) if callable(a) else a for a in self._operands]
        return None if any(slab is None for slab in slabs) else self._of(slabs)

    def _low_rank_on(self, grid: Grid) -> None:
        return None

    def _of(self, values: Sequence[Any]) -> Any:
        with np.errstate(all="ignore"):  # the sampler names the point where one is not finite
            return self._function(*values)


def resolved(data: Pointwise, label: str, noise: float = 0.0) -> tuple[Space, Tensor]:
    """The interpolant to rounding error, or to a relative `noise` in the values. Collective.

    It warns if no degree reaches that.
    """
    start = data._space
    default = start.format.default_max_degree(start.dim)
    limit = [max(default, _ROOM * n) for n in start.degree]
    if any(start.breaks) or start.format.is_low_rank:
        tol, breaks = max(noise, _ATTAINABLE), start.breaks if any(start.breaks) else None
        request = Request(start.box, None, tol, start.comm, limit, start.format.name, breaks)
        return approximate(data, request, label)[:2]
    require_memory(start.with_degree([2 * n for n in start.degree]))
    sampler, finest = Sampler(data, start.dim, label), start.with_degree(limit)
    space, tensor, is_resolved = resolved_interpolant(
        sampler, finest, max(noise, _NEGLIGIBLE), start.degree
    )
    if not is_resolved:
        warn_inaccurate(
            f"{label} is not smooth, and degree {space.degree} does not resolve it. Give it as a "
            f"callable to Field.interpolate, where {BREAKS_ADVICE}"
        )
    return space, tensor
