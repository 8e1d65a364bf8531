"""Fields sampled for the eye: slices for a picture or an animation, and a grid for ParaView."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from .._types import Array
from ..basis.interface import Basis
from ..formats.tensor import Tensor
from ..io import animation, plots, vtk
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
    rows = [
        plots.Row(name, _slices(u, u._space, _peak([u], u._space)), _profiles(u))
        for name, u in states.items()
    ]
    return plots.draw(rows, path, next(iter(states.values()))._space.comm)


def animate(path: FilePath, times: Sequence[float], states: Sequence[Viewable]) -> None:
    """Write a GIF of a series, whose frames all show the same slices. Collective."""
    space = _common_space(states)
    peak = _peak(states, space)
    animation.animate(path, times, (_slices(u, space, peak) for u in states), space.comm)


def _common_space(states: Iterable[Viewable]) -> Space:
    """A space that holds all the fields, which is complex if any of them is."""
    spaces = [u._space for u in states]
    dtype = np.result_type(*{space.dtype for space in spaces})
    return replace(reduce(Space.joined, spaces), dtype=dtype)


def _values(u: Viewable, lines: Iterable[Array], space: Space) -> Array:
    """The values on a grid, in the scalar type of a space."""
    return np.asarray(u(*np.ix_(*lines)), space.dtype)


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


def _slices(u: Viewable, space: Space, peak: Array | None) -> list[plots.Slice]:
    """The whole field, or the planes through a `peak`, on lines that suit `space`."""
    lines = {axis_name(k): _line(basis, _PIXELS[space.dim]) for k, basis in enumerate(space.bases)}
    if peak is None:
        return [plots.Slice("", lines, _values(u, lines.values(), space))]
    slices = []
    for axis, name in reversed(list(enumerate(lines))):
        plane = {**lines, name: peak[axis : axis + 1]}
        values = _values(u, plane.values(), space).squeeze(axis)
        del plane[name]
        slices.append(plots.Slice(f" at {name} = {peak[axis]:.4g}", plane, values))
    return slices


def _peak(states: Iterable[Viewable], space: Space) -> Array | None:
    """The point where any |u| is largest, or None below three dimensions, which need no planes.

    The box's centre is often on a nodal plane.
    """
    if space.dim < 3:
        return None
    lines = [_line(basis, _PEAK_SEARCH_POINTS) for basis in space.bases]
    sizes = reduce(np.maximum, (np.abs(u(*np.ix_(*lines))) for u in states))
    large = np.argwhere(sizes >= _NEAR_PEAK * sizes.max())
    central = large[np.abs(large - np.array(sizes.shape) // 2).sum(axis=1).argmin()]
    return np.array([line[i] for line, i in zip(lines, central)])


def write_vtr(path: FilePath, states: Mapping[str, Viewable]) -> None:
    """Write the values of named fields to one file. Collective."""
    space = _common_space(states.values())
    lines = _vtk_lines(space)
    arrays = ((name, u(*np.ix_(*lines))) for name, u in states.items())
    vtk.write_vtr(path, lines, arrays, space.comm)


def write_pvd(path: FilePath, states: Mapping[float, Viewable]) -> None:
    """Write fields by their times as a time series, with the same arrays at each. Collective."""
    space = _common_space(states.values())
    lines = _vtk_lines(space)
    arrays = (_values(u, lines, space) for u in states.values())
    vtk.write_pvd(path, lines, list(states), arrays, space.comm)


def _vtk_lines(space: Space) -> list[Array]:
    """The lines of a grid that is twice as fine as a space's own."""
    counts = np.clip(2 * np.array(space.shape) - 1, _FEWEST_VTK_POINTS, _MOST_VTK_POINTS[space.dim])
    return [*map(_line, space.bases, counts)]
