"""`kronspec solve`: from a problem file to a summary and the files asked for."""

import json
import os
import time
from argparse import Namespace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..errors import ConvergenceError, ProblemError
from ..fields.field import Field
from ..fields.storage import save
from ..fields.views import plot, write_vtr
from ..io.atomic import check_writable
from ..io.extras import require
from ..io.plots import check_picture_name
from ..parallel.collective import from_root
from ..parallel.communicator import as_comm
from ..petsc.arguments import options_from_dict
from ..problem_files.document import MAX_BYTES
from ..problem_files.problem import ProblemFile, read_problem
from .summary import as_text, summarize

_MOST_PLOTTED = 6  # fields in one picture


def run(arguments: Namespace, output: TextIO) -> None:
    """Solve the file's problem, print the summary to `output`, and write the files."""
    from ..petsc.runtime import start_petsc  # not before, so that `info` can explain its absence

    comm = as_comm(None)
    problem = read_problem(arguments.file, from_root(comm, partial(_contents, arguments.file)))
    from_root(comm, partial(_check_outputs, arguments))
    solver = getattr(import_module("kronspec"), problem.kind)
    keywords = dict(problem.keywords)
    if not start_petsc(comm, list(options_from_dict(problem.petsc).items())):
        keywords["options"] = problem.petsc

    start = time.perf_counter()
    try:
        result = solver(*problem.arguments, **keywords)
        seconds = time.perf_counter() - start
        labels, states = _labelled(problem, result)
        summary = summarize(problem, labels, states, seconds)
    except (ProblemError, ConvergenceError) as error:
        raise type(error)(f"{arguments.file}: {error}") from None
    text = json.dumps(summary) if arguments.json else as_text(summary)
    from_root(comm, partial(print, text, file=output, flush=True))
    _write_outputs(arguments, problem.kind, labels, states)


def _labelled(problem: ProblemFile, result: Any) -> tuple[Any, list[Field]]:
    """The eigenvalues or times, if there are any, and the fields."""
    if problem.kind == "eigs":
        return result
    return (None, [result]) if problem.kind == "solve" else (np.array(problem.arguments[2]), result)


def _contents(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"cannot read {name}: {error.strerror}") from None


def _check_outputs(arguments: Namespace) -> None:
    """Refuse a file that could not be written, before the solve has cost anything."""
    for name in arguments.output:
        if Path(name).suffix.lower() not in (".h5", ".hdf5", ".vtr"):
            raise ProblemError(f"cannot tell the format of {name}: -o takes a .h5 or a .vtr file")
        if _is_vtr(name):
            require("pyevtk", "vtk")
    if arguments.plot is not None:
        check_picture_name(arguments.plot)
    for name in filter(None, (*arguments.output, arguments.plot)):
        check_writable(name)
        if os.path.exists(name) and os.path.samefile(name, arguments.file):
            raise ProblemError(f"cannot write {name}: it is the problem file")


def _write_outputs(arguments: Namespace, kind: str, labels: Any, states: list[Field]) -> None:
    jobs = [(name, _write_vtr if _is_vtr(name) else _write_hdf5) for name in arguments.output]
    if arguments.plot is not None:
        jobs.append((arguments.plot, _write_picture))
    for name, write in jobs:
        try:
            write(name, kind, labels, states)
        except OSError as error:
            raise OSError(f"cannot write {name}: {error.strerror or error}") from None


def _is_vtr(name: str) -> bool:
    return name.lower().endswith(".vtr")


def _write_hdf5(name: str, kind: str, labels: Any, states: list[Field]) -> None:
    if kind == "solve":
        states[0].save(name)
    elif kind == "eigs":
        save(name, states, eigenvalues=labels)
    else:
        save(name, states, times=labels)


def _write_vtr(name: str, kind: str, labels: Any, states: list[Field]) -> None:
    write_vtr(name, {"u" if kind == "solve" else f"u_{k}": u for k, u in enumerate(states)})


def _write_picture(name: str, kind: str, labels: Any, states: list[Field]) -> None:
    """Draw the solution, the first eigenfunctions, or states spread over the run."""
    if kind == "solve":
        states[0].plot(name)
        return
    count = min(len(states), _MOST_PLOTTED)
    symbol, last = ("λ", count - 1) if kind == "eigs" else ("t", len(states) - 1)
    chosen = np.linspace(0, last, count).round().astype(int)
    plot({f"u{k} ({symbol} = {np.real_if_close(labels[k]):.5g})": states[k] for k in chosen}, name)
