"""The files that `kronspec solve` writes."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError
from ..fields.box import MAX_GRID_DIMENSION
from ..fields.field import Field
from ..fields.storage import save
from ..fields.views import animate, plot, write_pvd, write_vtr
from ..io.atomic import check_writable
from ..io.extras import require
from ..io.plots import check_picture_name, is_gif
from ..io.vtk import state_paths
from ..problem_files.problem import ProblemFile

_MOST_PLOTTED = 6  # fields in one picture, unless a system needs more to show two states

State = dict[str, Field]  # by unknown


class Output(NamedTuple):
    """A file's name, and its writer, which takes that, the problem's kind, labels and fields."""

    name: str
    write: Callable[[str, str, Any, list[State]], None]


def planned_outputs(arguments: Namespace, problem: ProblemFile) -> list[Output]:
    """The files to write. One that could not be is refused, before the solve has cost anything."""
    outputs = [Output(name, _writer_of(name, problem.kind)) for name in arguments.output]
    dim = len(problem.keywords["box"])
    if dim > MAX_GRID_DIMENSION and (
        name := next((n for n, w in outputs if w is not _write_hdf5), "")
    ):
        raise ProblemError(
            f"cannot write {name}: a VTK file has up to {MAX_GRID_DIMENSION} dimensions"
        )
    if arguments.plot is not None:
        check_picture_name(arguments.plot)
        outputs.append(Output(arguments.plot, _write_picture))
    for name, _ in outputs:
        _check_file(name, arguments.file)
    taken = {os.path.realpath(name) for name, _ in outputs}
    for name, write in list(outputs):
        if write is _write_pvd:
            _check_states(name, problem, arguments.file, taken)
        elif write is _write_vtr and problem.kind == "evolve":
            outputs += _series_beside(name, problem, arguments.file, taken)
    return outputs


def _writer_of(name: str, kind: str) -> Callable[..., None]:
    suffix = Path(name).suffix.lower()
    if suffix in (".h5", ".hdf5"):
        return _write_hdf5
    if suffix not in (".vtr", ".pvd"):
        raise ProblemError(f"cannot tell the format of {name}: -o takes a .h5, .vtr or .pvd file")
    if suffix == ".pvd" and kind != "evolve":
        raise ProblemError(
            f"cannot write {name}: a .pvd file is a time series, and this problem has no time. "
            "Write a .vtr file"
        )
    require("pyevtk", "vtk")
    return _write_vtr if suffix == ".vtr" else _write_pvd


def _check_file(name: str | Path, problem_file: str) -> None:
    check_writable(name)
    if os.path.exists(name) and os.path.samefile(name, problem_file):
        raise ProblemError(f"cannot write {name}: it is the problem file")


def _check_states(name: str, problem: ProblemFile, problem_file: str, taken: set[str]) -> None:
    """Refuse a .pvd file whose states' files could not be written, or are `taken` by others."""
    for path in state_paths(name, len(set(problem.arguments[2]))):
        _check_file(path, problem_file)
        if os.path.realpath(path) in taken:
            raise ProblemError(f"cannot write {path}: it is both an output and a state of {name}")


def _series_beside(
    vtr_name: str, problem: ProblemFile, problem_file: str, taken: set[str]
) -> list[Output]:
    """The time series that comes with a .vtr file. As nobody asked for it, it stops no run."""
    name = str(Path(vtr_name).with_suffix(".pvd"))
    if os.path.realpath(name) in taken:
        return []
    try:
        _check_file(name, problem_file)
        _check_states(name, problem, problem_file, taken)
    except ProblemError as error:
        print(f"kronspec: warning: {vtr_name} gets no time series: {error}", file=sys.stderr)
        return []
    return [Output(name, _write_pvd)]


def write_outputs(outputs: list[Output], kind: str, labels: Any, states: list[State]) -> None:
    """Write the fields, with their eigenvalues or times as `labels`. Collective."""
    for name, write in outputs:
        try:
            write(name, kind, labels, states)
        except OSError as error:
            raise OSError(f"cannot write {name}: {error.strerror or error}") from None


def _write_hdf5(name: str, kind: str, labels: Any, states: list[State]) -> None:
    # A single unknown is saved without its name, and so is loaded as a field and not as a dict.
    saved: list[Any] = states if len(states[0]) > 1 else [u for s in states for u in s.values()]
    if kind == "eigs":
        save(name, saved, eigenvalues=labels)
    elif kind == "evolve":
        save(name, saved, times=labels)
    elif isinstance(saved[0], Field):
        saved[0].save(name)
    else:
        save(name, saved[0])


def _write_vtr(name: str, kind: str, labels: Any, states: list[State]) -> None:
    write_vtr(name, states[0] if kind == "solve" else {str(k): s for k, s in enumerate(states)})


def _write_pvd(name: str, kind: str, labels: Any, states: list[State]) -> None:
    # ParaView would show a time that is listed twice as two parts of one state.
    write_pvd(name, dict(zip(labels, states)))


def _write_picture(name: str, kind: str, labels: Any, states: list[State]) -> None:
    """Draw the solution, the first eigenfunctions, or states spread over the run; in a GIF, all."""
    if kind == "solve":
        plot(states[0], name)
        return
    if kind == "evolve" and is_gif(name):
        animate(name, labels, states)
        return
    count = min(len(states), max(_MOST_PLOTTED // len(states[0]), 2))
    symbol, last = ("λ", count - 1) if kind == "eigs" else ("t", len(states) - 1)
    chosen = np.linspace(0, last, count).round().astype(int)
    rows = {}
    for k in chosen:
        for unknown, u in states[k].items():
            title = unknown if len(states[k]) > 1 and kind == "evolve" else f"{unknown}{k}"
            rows[f"{title} ({symbol} = {np.real_if_close(labels[k]):.5g})"] = u
    plot(rows, name)
