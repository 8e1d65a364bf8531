"""Fields sampled for the eye: slices for a picture, and a grid for ParaView."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, Protocol

import numpy as np

from .._types import Array
from ..basis.interface import Basis
from ..formats.tensor import Tensor
from ..io import plots, vtk
from ..io.atomic import FilePath
from .box import axis_name, axis_names
from .space import Space

_PIXELS = {1: 964, 2: 241, 3: 241}  # along each axis of a panel, by dimension
_PEAK_SEARCH_POINTS = 81  # odd, so that the centre is one of them
_NEAR_PEAK = 0.98  # values this near the largest tie with it, and the most central wins
# Points along an axis of a VTK grid: the fewest, and by dimension the most, which keep the file
# below about 20 MB for each field.
_FEWEST_VTK_POINTS, _MOST_VTK_POINTS = 33, {1: 4097, 2: 1025, 3: 129}


class Viewable(Protocol):
    """What this module needs of a `Field`, which imports it."""

    _space: Space
    _tensor: Tensor

    def __call__(self, *coordinates: Any) -> Any: ...


def plot(states: Mapping[str, Viewable], path: FilePath | None = None) -> Any:
    """A figure with a row of panels for each named field, or None off process 0. Collective."""
    rows = [plots.Row(name, _slices(u), _profiles(u)) for name, u in states.items()]
    return plots.draw(rows, path, next(iter(states.values()))._space.comm)


def _profiles(u: Viewable) -> dict[str, list[Array]]:
    """For each axis, the sizes of the coefficients on each piece."""
    axes = zip(axis_names(u._space.dim), u._space.bases, u._tensor.profiles())
    return {name: np.split(p, np.cumsum(np.add(b.degrees, 1))[:-1]) for name, b, p in axes}


def _line(basis: Basis, count: int) -> Array:
    """About `count` coordinates, which are evenly spaced on each piece and include the cuts.

    Half of them go by the pieces' widths and half by their degrees, so that fine detail shows.
    """
    edges = np.array([basis.interval.low, *basis.cuts, basis.interval.high])
    sizes = np.add(basis.degrees, 1)
    shares = (np.diff(edges) / np.ptp(edges) + sizes / sizes.sum()) / 2
    steps = np.maximum(np.round(shares * (count - 1)).astype(int), 1)
    parts = (np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges, edges[1:], steps))
    return np.concatenate([*parts, edges[-1:]])


def _slices(u: Viewable) -> list[plots.Slice]:
    """The whole field in one or two dimensions, and in three the planes through its peak."""
    dim = u._space.dim
    lines = {axis_name(k): _line(basis, _PIXELS[dim]) for k, basis in enumerate(u._space.bases)}
    if dim < 3:
        return [plots.Slice("", lines, u(*np.ix_(*lines.values())))]
    peak, slices = _peak(u), []
    for axis, name in reversed(list(enumerate(lines))):
        plane = {**lines, name: peak[axis : axis + 1]}
        values = u(*np.ix_(*plane.values())).squeeze(axis)
        del plane[name]
        slices.append(plots.Slice(f" at {name} = {peak[axis]:.4g}", plane, values))
    return slices


def _peak(u: Viewable) -> Array:
    """The point where |u| is largest. The box's centre is often on a nodal plane."""
    lines = [_line(basis, _PEAK_SEARCH_POINTS) for basis in u._space.bases]
    sizes = np.abs(u(*np.ix_(*lines)))
    large = np.argwhere(sizes >= _NEAR_PEAK * sizes.max())
    central = large[np.abs(large - np.array(sizes.shape) // 2).sum(axis=1).argmin()]
    return np.array([line[i] for line, i in zip(lines, central)])


def write_vtr(path: FilePath, states: Mapping[str, Viewable]) -> None:
    """Write the values of named fields on a grid that is twice as fine. Collective."""
    space = reduce(Space.joined, (u._space for u in states.values()))
    counts = np.clip(2 * np.array(space.shape) - 1, _FEWEST_VTK_POINTS, _MOST_VTK_POINTS[space.dim])
    lines = [*map(_line, space.bases, counts)]
    arrays = ((name, u(*np.ix_(*lines))) for name, u in states.items())
    vtk.write_vtr(path, lines, arrays, space.comm)
