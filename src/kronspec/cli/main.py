"""The command's arguments, errors and exit statuses."""

import argparse
import os
import re
import sys
import warnings
from contextlib import redirect_stdout
from io import StringIO
from typing import NoReturn, TextIO

from mpi4py import MPI

from .. import __version__
from ..errors import AccuracyWarning, ConvergenceError, ProblemError, exit_status
from ..parallel.collective import collective_call
from ..petsc.arguments import Option, split_arguments
from ..problem_files.problem import KEYS
from .env import print_env
from .info import print_info
from .solve import run


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises, so that process 0 alone prints the error."""

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kronspec", description="PDEs on boxes, to rounding error.")
    parser.add_argument("--version", action="version", version=f"kronspec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve the problem in a TOML file",
        epilog="Other options with a single dash, such as -ksp_monitor, go to PETSc.",
        allow_abbrev=False,
    )
    solve.add_argument("file", help="the problem file")
    solve.add_argument(
        "-o", "--output", action="append", default=[], metavar="FILE",
        help="save the solution as .h5, or as .vtr or .pvd for ParaView; may be repeated",
    )  # fmt: skip
    solve.add_argument(
        "--plot", metavar="FILE",
        help="draw slices and the coefficients' decay, or animate a series in a .gif",
    )  # fmt: skip
    solve.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    commands.add_parser("info", help="show the versions in use, and whether they fit together")
    commands.add_parser(
        "env",
        help="print the settings with which a C program can load the PC",
        epilog='After eval "$(kronspec env)", give the program -python "$KRONSPEC_PYTHON" '
        "-pc_type python -pc_python_type kronspec.LaplaceLikePC",
    )
    return parser


def main() -> int:
    """Run the command on all the processes, and return its exit status."""
    comm, status, message = MPI.COMM_WORLD, 0, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            with collective_call(comm, "the command"):
                status = _dispatch(comm.rank == 0)
        except (ProblemError, ConvergenceError, OSError) as error:
            status, message = exit_status(error), str(error)
        except MemoryError as error:
            status, message = exit_status(error), f"out of memory: {error}".removesuffix(": ")
        except KeyboardInterrupt as error:
            status, message = exit_status(error), "interrupted"
    if comm.rank == 0:
        lines = [f"warning: {w.message}" for w in caught if w.category is AccuracyWarning]
        if message:
            lines.append(f"error: {message}")
        for line in lines:
            print("kronspec:", " ".join(line.split()), file=sys.stderr, flush=True)
    comm.Barrier()  # a launcher ends all the processes when the first one fails
    return status


def _dispatch(is_root: bool) -> int:
    petsc, words = split_arguments(sys.argv[1:])
    _refuse_misdirected(petsc)
    with redirect_stdout(sys.stdout if is_root else StringIO()):
        arguments = _parser().parse_args(words)
        if arguments.command == "info":
            return print_info()
        if arguments.command == "env":
            return print_env()
    run(arguments, _exclusive_stdout() if arguments.json else sys.stdout)
    return 0


def _refuse_misdirected(petsc: list[Option]) -> None:
    """Refuse options that were surely meant for kronspec, and that PETSc would ignore."""
    for name, value in petsc:
        if name in ("json", "plot", "output", "help", "version"):
            raise ProblemError(f"-{name} would go to PETSc: did you mean --{name}?")
        if name in (*KEYS, "dt", "times", "velocity", "target"):
            raise ProblemError(f"-{name} would go to PETSc: set {name} in the problem file")
        if re.fullmatch(r"[^:]*\.(h5|vtr|pvd|png)", value or name):
            raise ProblemError(f"-{name} would go to PETSc: write -o FILE or --plot FILE")


def _exclusive_stdout() -> TextIO:
    """Standard output, with all else that would go there, PETSc's included, sent to stderr."""
    sys.stdout.flush()
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return output
