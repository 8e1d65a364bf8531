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
    """The panels of one field: its slices, and along each named axis each piece's profile."""

    name: str
    slices: Sequence[Slice]
    profiles: Mapping[str, Sequence[Array]]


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
    if all(np.allclose(np.diff(line, 2) / np.ptp(line), 0) for line in part.lines.values()):
        extent = [end for line in part.lines.values() for end in (line[0], line[-1])]
        image = axes.imshow(
            part.values.real.T, origin="lower", extent=extent, aspect="auto", **colours
        )
    else:
        image = axes.pcolormesh(
            *part.lines.values(), part.values.real.T, shading="nearest", rasterized=True, **colours
        )
    axes.figure.colorbar(image)


def _draw_decay(axes: Any, profiles: Mapping[str, Sequence[Array]]) -> None:
    largest = max(profile.max() for pieces in profiles.values() for profile in pieces)
    floor = _DECAY_FLOOR * (largest or 1.0)
    for (name, pieces), style in zip(profiles.items(), cycle(("-", "--", ":"))):
        # With a symmetry, every other coefficient is zero. A NaN parts two pieces.
        envelopes = [[np.nan, *np.maximum(p, np.append(p[1:], p[-2:].max()))] for p in pieces]
        curve = np.maximum(np.concatenate(envelopes)[1:], floor)
        axes.semilogy(curve, style, label=f"along {name}")
    has_cuts = any(len(pieces) > 1 for pieces in profiles.values())
    label = "degree, one piece after another" if has_cuts else "degree"
    axes.set(title="Chebyshev coefficients", xlabel=label, ylabel="size")
    axes.grid(alpha=0.3)
    axes.legend()
