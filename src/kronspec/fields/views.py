"""Fields sampled for the eye: slices for a picture or an animation, and a grid for ParaView."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._types import Array
from ..basis import chebyshev
from ..basis.interface import Basis
from ..errors import ProblemError
from ..formats.tensor import Tensor
from ..formats.trains.train import TensorTrain
from ..io import animation, plots, vtk
from ..io.atomic import FilePath
from .box import MAX_GRID_DIMENSION, axis_name, axis_names
from .space import Space, by_piece
from .systems import by_name, in_common_order
from .trains.interpolation import peak_of
from .trains.values import peak_profiles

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


# One field, or those of a system by their unknowns, which are strings or have a `name`.
State: TypeAlias = Viewable | Mapping[Any, Viewable]


def plot(states: Mapping[Any, State], path: FilePath | None = None) -> Any:
    """A figure with a row of panels for each field, or None off process 0. Collective.

    A row's title is its key, or within a system "unknown (key)".
    """
    fields = _flattened(states, "{unknown} ({key})")
    rows = [
        plots.Row(name, _slices(u, u._space, _peak([u], u._space)), _profiles(u))
        for name, u in fields.items()
    ]
    return plots.draw(rows, path, next(iter(fields.values()))._space.comm)


def animate(path: FilePath, times: Sequence[float], states: Sequence[State]) -> None:
    """Write a GIF of a series, in which each unknown keeps its slices and its scale. Collective."""
    systems = _as_systems(states)
    spaces = _spaces_by_unknown(systems)
    peaks = {name: _peak((s[name] for s in systems), space) for name, space in spaces.items()}
    frames = (
        {name: _slices(u, spaces[name], peaks[name]) for name, u in system.items()}
        for system in systems
    )
    animation.animate(path, times, frames, _common_space(spaces.values()).comm)


def _flattened(states: Mapping[Any, State], pattern: str) -> dict[str, Viewable]:
    """Each field by the name of its key, which for one within a system goes into a pattern."""
    fields: dict[str, Viewable] = {}
    for key, state in by_name(states).items():
        if isinstance(state, Mapping):
            fields |= {pattern.format(unknown=n, key=key): u for n, u in by_name(state).items()}
        else:
            fields[key] = state
    return fields


def _as_systems(states: Iterable[State]) -> list[dict[str, Viewable]]:
    """The fields of each state by name. A lone field is called u."""
    return in_common_order([s if isinstance(s, Mapping) else {"u": s} for s in states])


def _spaces_by_unknown(systems: Sequence[Mapping[str, Viewable]]) -> dict[str, Space]:
    return {name: _common_space(s[name]._space for s in systems) for name in systems[0]}


def _common_space(parts: Iterable[Space]) -> Space:
    """A space that holds the functions of all, which is complex if any of them is."""
    spaces = list(parts)
    if len({space.box for space in spaces}) > 1:
        raise ProblemError("the fields are on different boxes, and cannot share a grid")
    dtype = np.result_type(*{space.dtype for space in spaces})
    return replace(reduce(Space.joined, spaces), dtype=dtype)


def _values(u: Viewable, lines: Iterable[Array], space: Space) -> Array:
    """The values on a grid, in the scalar type of a space."""
    return np.asarray(u(*np.ix_(*lines)), space.dtype)


def _profiles(u: Viewable) -> dict[str, list[Array]]:
    """For each axis, the sizes of the coefficients on each piece."""
    if isinstance(u._tensor, TensorTrain) and u._space.dim > MAX_GRID_DIMENSION:
        profiles, length = peak_profiles(u._tensor)[0], max(u._space.shape)
        return {"any axis": [np.max([chebyshev.resized(p, length) for p in profiles], axis=0)]}
    axes = zip(axis_names(u._space.dim), u._space.bases, u._tensor.profiles())
    return {name: by_piece(b, p) for name, b, p in axes}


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
    if space.dim > MAX_GRID_DIMENSION:
        assert peak is not None
        return _slices_of_many_axes(u, space, peak)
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


def _slices_of_many_axes(u: Viewable, space: Space, peak: Array) -> list[plots.Slice]:
    """The planes through a peak that the first, the middle and the last two axes span."""
    slices = []
    for first in (0, space.dim // 2 - 1, space.dim - 2):
        plane = {k: _line(space.bases[k], _PIXELS[2]) for k in (first, first + 1)}
        points: list[Any] = list(peak)
        points[first : first + 2] = np.ix_(*plane.values())
        lines = {f"axis {k}": line for k, line in plane.items()}
        slices.append(plots.Slice(" through its peak", lines, np.asarray(u(*points), space.dtype)))
    return slices


def _peak(states: Iterable[Viewable], space: Space) -> Array | None:
    """The point where any |u| is largest, or None below three dimensions, which need no planes.

    The box's centre is often on a nodal plane.
    """
    if space.dim < 3:
        return None
    if space.dim > MAX_GRID_DIMENSION:
        train = next(iter(states))._tensor
        assert isinstance(train, TensorTrain)
        return np.array([side.from_reference(x) for side, x in zip(space.box, peak_of(train))])
    lines = [_line(basis, _PEAK_SEARCH_POINTS) for basis in space.bases]
    sizes = reduce(np.maximum, (np.abs(u(*np.ix_(*lines))) for u in states))
    large = np.argwhere(sizes >= _NEAR_PEAK * sizes.max())
    central = large[np.abs(large - np.array(sizes.shape) // 2).sum(axis=1).argmin()]
    return np.array([line[i] for line, i in zip(lines, central)])


def write_vtr(path: FilePath, states: Mapping[Any, State]) -> None:
    """Write the values of fields on one grid to one file. Collective.

    An array's name is its key, or within a system "unknown_key".
    """
    fields = _flattened(states, "{unknown}_{key}")
    space = _common_space(u._space for u in fields.values())
    lines = _vtk_lines(space)
    arrays = ((name, u(*np.ix_(*lines))) for name, u in fields.items())
    vtk.write_vtr(path, lines, arrays, space.comm)


def write_pvd(path: FilePath, states: Mapping[float, State]) -> None:
    """Write states by their times as a time series, with the same arrays at each. Collective."""
    systems = _as_systems(states.values())
    spaces = _spaces_by_unknown(systems)
    space = _common_space(spaces.values())
    lines = _vtk_lines(space)
    arrays = ({name: _values(u, lines, spaces[name]) for name, u in s.items()} for s in systems)
    vtk.write_pvd(path, lines, list(states), arrays, space.comm)


def _vtk_lines(space: Space) -> list[Array]:
    """The lines of a grid that is twice as fine as a space's own."""
    if space.dim > MAX_GRID_DIMENSION:
        raise ProblemError(f"a VTK file has up to {MAX_GRID_DIMENSION} dimensions, not {space.dim}")
    counts = np.clip(2 * np.array(space.shape) - 1, _FEWEST_VTK_POINTS, _MOST_VTK_POINTS[space.dim])
    return [*map(_line, space.bases, counts)]
