"""Pictures of slices and of the decay of coefficients, drawn with no display."""

from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Comm
from ..errors import ProblemError
from ..parallel.collective import collective_errors
from .atomic import FilePath, replacing
from .extras import require

_PANEL_INCHES, _DOTS_PER_INCH = (4.1, 3.4), 100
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


class Panel(NamedTuple):
    """A slice as it is drawn: one real image, or the curves of one or both parts."""

    title: str
    lines: Mapping[str, Array]
    parts: Mapping[str, Array]


def check_picture_name(path: FilePath) -> None:
    """Raise `ProblemError` unless a format can be told from the name."""
    canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
    if not is_gif(path) and _format_of(path) not in canvas.get_supported_filetypes():
        raise ProblemError(
            f"cannot tell a picture format from the name {path}: use .png, .pdf, .svg or .gif"
        )


def is_gif(path: FilePath) -> bool:
    return _format_of(path) == "gif"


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
                    if is_gif(path):  # which only the newest matplotlib writes
                        rendered(figure).save(stream, "gif")
                    else:
                        figure.savefig(stream, format=_format_of(path), dpi=_DOTS_PER_INCH)
    return figure


def rendered(figure: Any, like: Any = None) -> Any:
    """A figure as a Pillow image with a GIF's 256 colours: its own, or those of an image `like`."""
    images, stream = require("PIL.Image", "plot"), BytesIO()
    figure.savefig(stream, format="tiff", dpi=_DOTS_PER_INCH)  # which spends no time on packing
    image = images.open(stream).convert("RGB")
    # The usual method goes by area, and would drop the colours that only a colour bar has.
    return image.quantize(
        method=images.Quantize.MAXCOVERAGE, palette=like, dither=images.Dither.NONE
    )


def panels_of(name: str, slices: Sequence[Slice]) -> list[list[Panel]]:
    """The panels of a field, in groups that share a scale: two for complex images, else one."""
    if not np.iscomplexobj(slices[0].values):
        return [[Panel(name + place, lines, {name: values}) for place, lines, values in slices]]
    parts = {f"Re {name}": np.real, f"Im {name}": np.imag}
    if len(slices[0].lines) == 1:
        ((place, lines, values),) = slices
        return [[Panel(name + place, lines, {"Re": values.real, "Im": values.imag})]]
    return [
        [Panel(label + place, lines, {label: part(values)}) for place, lines, values in slices]
        for label, part in parts.items()
    ]


def value_range(panels: Iterable[Panel]) -> tuple[float, float]:
    arrays = [values for panel in panels for values in panel.parts.values()]
    return min(values.min() for values in arrays), max(values.max() for values in arrays)


def cells_of(groups: Sequence[Sequence[Panel]]) -> list[list[tuple[int, int]]]:
    """The row and column of each panel. Groups of one stand side by side, and others in rows."""
    return [
        [(0, k)] if len(group) == 1 else [(k, column) for column in range(len(group))]
        for k, group in enumerate(groups)
    ]


def blank_figure(rows: int, columns: int) -> tuple[Any, Any]:
    """A figure with room for so many panels, and its grid."""
    size = _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, figure.add_gridspec(rows, columns)


def _figure(rows: Sequence[Row]) -> Any:
    fields = [panels_of(row.name, row.slices) for row in rows]
    heights, widths = np.add([cells_of(groups)[-1][-1] for groups in fields], 1).T
    figure, grid = blank_figure(heights.sum(), widths.max() + 1)
    images = []
    for row, groups, top in zip(rows, fields, np.cumsum(heights) - heights):
        for group, cells in zip(groups, cells_of(groups)):
            for panel, (line, column) in zip(group, cells):
                axes = figure.add_subplot(grid[top + line, column])
                images.append(draw_panel(axes, panel, *value_range(group)))
        _draw_decay(figure.add_subplot(grid[top, -1]), row.profiles)
    for image in filter(None, images):
        figure.colorbar(image, ax=image.axes)
    return figure


def draw_panel(axes: Any, panel: Panel, low: float, high: float) -> Any:
    """Draw curves, or draw and return an image whose colours span `low` to `high`."""
    lines = list(panel.lines.values())
    axes.set(title=panel.title, **dict(zip(("xlabel", "ylabel"), panel.lines)))
    if len(lines) == 1:
        for k, (label, values) in enumerate(panel.parts.items()):
            axes.plot(*lines, values, color=f"C{k}", label=label)
        if len(panel.parts) > 1:
            axes.legend(loc="upper right")
        axes.grid(alpha=0.3)
        return None
    (values,) = panel.parts.values()
    colours: dict[str, Any] = {"vmin": low, "vmax": high}
    largest = max(-low, high)
    if min(-low, high) > _SIGNED_SHARE * largest:
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    if all(np.allclose(np.diff(line, 2) / np.ptp(line), 0) for line in lines):
        extent = [end for line in lines for end in (line[0], line[-1])]
        return axes.imshow(values.T, origin="lower", extent=extent, aspect="auto", **colours)
    return axes.pcolormesh(*lines, values.T, shading="nearest", rasterized=True, **colours)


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
