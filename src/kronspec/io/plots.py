"""Pictures of slices and of the decay of coefficients, drawn with no display."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Comm
from ..errors import ProblemError
from ..parallel.collective import collective_errors
from .atomic import FilePath, replacing
from .extras import require

_PANEL_INCHES = 4.1, 3.4
# Values get a diverging colour map if the weaker sign reaches this share of the stronger.
_SIGNED_SHARE = 0.05
# Exact zeros are drawn at this size, relative to the largest coefficient: well below rounding.
_DECAY_FLOOR = 1e-19


class Slice(NamedTuple):
    """Values along one or two named lines of points. `place` ends the panel's title."""

    place: str
    lines: Mapping[str, Array]
    values: Array


class Row(NamedTuple):
    """The panels of one field: its slices, and its coefficients' profile along each named axis."""

    name: str
    slices: Sequence[Slice]
    profiles: Mapping[str, Array]


def check_picture_name(path: FilePath) -> None:
    """Raise `ProblemError` unless matplotlib can tell a format from the name."""
    canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
    if _format_of(path) not in canvas.get_supported_filetypes():
        raise ProblemError(
            f"cannot tell a picture format from the name {path}: use .png, .pdf or .svg"
        )


def _format_of(path: FilePath) -> str:
    return Path(path).suffix[1:].lower()


def draw(rows: Sequence[Row], path: FilePath | None, comm: Comm) -> Any:
    """The figure of some rows, saved if there is a path. Processes other than 0 get None."""
    figure = None
    with collective_errors(comm):
        if comm.rank == 0:
            figure = _figure(rows)
            if path is not None:
                check_picture_name(path)
                # Given a name, some of matplotlib's writers would move a file of their own there.
                with replacing(path) as partial_file, open(partial_file, "wb") as stream:
                    figure.savefig(stream, format=_format_of(path), dpi=100)
    return figure


def _figure(rows: Sequence[Row]) -> Any:
    columns = len(rows[0].slices) + 1
    size = _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * len(rows)
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for row, panels in zip(rows, figure.subplots(len(rows), columns, squeeze=False)):
        name = f"Re {row.name}" if np.iscomplexobj(row.slices[0].values) else row.name
        low = min(part.values.real.min() for part in row.slices)
        high = max(part.values.real.max() for part in row.slices)
        for part, axes in zip(row.slices, panels):
            _draw_slice(axes, name, part, low, high)
        _draw_decay(panels[-1], row.profiles)
    return figure


def _draw_slice(axes: Any, name: str, part: Slice, low: float, high: float) -> None:
    """Draw a curve, or an image whose colours span the values from `low` to `high`."""
    axes.set(title=name + part.place, **dict(zip(("xlabel", "ylabel"), part.lines)))
    if len(part.lines) == 1:
        axes.plot(*part.lines.values(), part.values.real)
        axes.grid(alpha=0.3)
        return
    colours: dict[str, Any] = {"vmin": low, "vmax": high}
    largest = max(-low, high)
    if min(-low, high) > _SIGNED_SHARE * largest:
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    extent = [end for line in part.lines.values() for end in (line[0], line[-1])]
    image = axes.imshow(part.values.real.T, origin="lower", extent=extent, aspect="auto", **colours)
    axes.figure.colorbar(image)


def _draw_decay(axes: Any, profiles: Mapping[str, Array]) -> None:
    floor = _DECAY_FLOOR * (max(profile.max() for profile in profiles.values()) or 1.0)
    for (name, profile), style in zip(profiles.items(), cycle(("-", "--", ":"))):
        # With a symmetry, every other coefficient is zero.
        envelope = np.maximum(profile, np.append(profile[1:], profile[-2:].max()))
        axes.semilogy(np.maximum(envelope, floor), style, label=f"along {name}")
    axes.set(title="Chebyshev coefficients", xlabel="degree", ylabel="size")
    axes.grid(alpha=0.3)
    axes.legend()
