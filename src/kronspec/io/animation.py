"""The slices of a series as an animated GIF, drawn with no display."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Comm
from ..parallel.collective import collective_errors
from .atomic import FilePath, replacing
from .plots import Slice, blank_figure, cells_of, draw_panel, panels_of, rendered, value_range

# A loop takes about this long, unless a frame would then be too short for browsers, or drag.
_LOOP_MILLISECONDS, _FRAME_MILLISECONDS = 4000, (40, 500)

State = Mapping[str, Sequence[Slice]]  # the slices of each unknown, by its name


def animate(path: FilePath, times: Sequence[float], states: Iterable[State], comm: Comm) -> None:
    """Write a frame for each time. An unknown is always real or always complex, on the same lines.

    Collective. Every process goes through `states`, and only process 0 keeps them.
    """
    kept = [slices for slices in states if comm.rank == 0]
    with collective_errors(comm):
        if comm.rank == 0:
            frames = _frames(times, kept)
            duration = int(np.clip(_LOOP_MILLISECONDS / len(times), *_FRAME_MILLISECONDS))
            with replacing(path) as partial_file, open(partial_file, "wb") as stream:
                next(frames).save(
                    stream, "gif", save_all=True, append_images=frames, duration=duration, loop=0
                )


def _frames(times: Sequence[float], states: Sequence[State]) -> Iterator[Any]:
    """The image of each state, with the scales that hold all of them."""
    series = [[group for named in state.items() for group in panels_of(*named)] for state in states]
    ranges = [value_range(panel for group in groups for panel in group) for groups in zip(*series)]
    cells = cells_of(series[0])
    figure, grid = blank_figure(*np.add(cells[-1][-1], 1))
    subplots = [[figure.add_subplot(grid[cell]) for cell in group] for group in cells]
    title, palette = figure.suptitle(""), None
    for time, groups in zip(times, series):
        title.set_text(f"t = {time:.6g}")
        for group, group_axes, (low, high) in zip(groups, subplots, ranges):
            for panel, axes in zip(group, group_axes):
                for artist in (*axes.lines, *axes.images, *axes.collections):
                    artist.remove()
                image = draw_panel(axes, panel, low, high)
                if image is None:
                    axes.update_datalim([(0, low), (0, high)], updatex=False)
                elif palette is None:
                    figure.colorbar(image, ax=axes)
        if palette is None:
            # All frames keep the first one's colours and layout, so that nothing flickers.
            palette = rendered(figure)
            figure.set_layout_engine("none")
        yield rendered(figure, palette)
