"""`kronspec solve`: from a problem file to a summary and the files asked for."""

import json
import time
from argparse import Namespace
from functools import partial
from importlib import import_module
from typing import Any, TextIO

import numpy as np

from ..errors import ConvergenceError, ProblemError
from ..parallel.collective import from_root
from ..parallel.communicator import as_comm
from ..petsc.arguments import options_from_dict
from ..problem_files.document import MAX_BYTES
from ..problem_files.problem import ProblemFile, read_problem
from .outputs import planned_outputs, write_outputs
from .summary import as_text, summarize


def run(arguments: Namespace, output: TextIO) -> None:
    """Solve the file's problem, print the summary to `output`, and write the files."""
    from ..petsc.runtime import start_petsc  # not before, so that `info` can explain its absence

    comm = as_comm(None)
    problem = read_problem(arguments.file, from_root(comm, partial(_contents, arguments.file)))
    outputs = from_root(comm, partial(planned_outputs, arguments, problem))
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
    text = json.dumps(summary) if arguments.json else as_text(summary, problem.unknowns[0])
    from_root(comm, partial(print, text, file=output, flush=True))
    write_outputs(outputs, problem.kind, labels, [*map(problem.named, states)])


def _labelled(problem: ProblemFile, result: Any) -> tuple[Any, list[Any]]:
    """The eigenvalues or times, if there are any, and the fields or the dicts of them."""
    if problem.kind == "eigs":
        return result
    return (None, [result]) if problem.kind == "solve" else (np.array(problem.arguments[2]), result)


def _contents(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"cannot read {name}: {error.strerror}") from None
