"""`kronspec env`: the settings with which a C program can load the PC, as lines for a shell."""

import os
import shlex
import sys
from pathlib import Path

from ..errors import ProblemError

_PACKAGE_FOLDER = str(Path(__file__).parents[2])
# A `.pth` file may set these, and the interpreter that PETSc embeds does not run those files.
_PASSED_ON = ("MPI4PY_LIBMPI",)


def print_env() -> int:
    """Print an `export` line for each setting, and return the exit status."""
    settings = {
        **_petsc_location(),
        "PYTHONPATH": _python_path(os.environ.get("PYTHONPATH", "")),
        # For the host's -python. In PETSC_OPTIONS that option would reach Python programs too, and
        # crash them with a second interpreter.
        "KRONSPEC_PYTHON": sys.executable,
        **{name: os.environ[name] for name in _PASSED_ON if name in os.environ},
    }
    for name, value in settings.items():
        print(f"export {name}={shlex.quote(value)}")
    return 0


def _petsc_location() -> dict[str, str]:
    """PETSC_DIR and PETSC_ARCH: the user's, or else those that petsc4py was built for."""
    try:
        import petsc4py
    except ImportError as error:
        raise ProblemError(f"a C program loads the PC through petsc4py: {error}") from None
    config = petsc4py.get_config()
    built = {name: config.get(name, "") for name in ("PETSC_DIR", "PETSC_ARCH")}
    chosen = {name: os.environ.get(name) or value for name, value in built.items()}
    # A PETSc that was built in place may have several architectures, all known to petsc4py.
    if os.path.realpath(chosen["PETSC_DIR"]) != os.path.realpath(built["PETSC_DIR"]):
        print(
            f"kronspec: warning: PETSC_DIR stays {chosen['PETSC_DIR']}, but only a program that is "
            f"linked to petsc4py's PETSc, in {built['PETSC_DIR']}, can load the PC",
            file=sys.stderr,
        )
    return chosen


def _python_path(given: str) -> str:
    """The user's PYTHONPATH, and then the other folders in which this Python finds modules.

    The interpreter that PETSc embeds knows nothing of a virtual environment.
    """
    entries = given.split(os.pathsep) if given else []
    known = {os.path.abspath(entry) for entry in entries}
    # Python puts the script's folder first, or the current one, unless it is told not to.
    searched = sys.path if sys.flags.safe_path else sys.path[1:]
    # An editable install may be found by a hook, and not on the path.
    for folder in map(os.path.abspath, [*searched, _PACKAGE_FOLDER]):
        if folder not in known and os.path.exists(folder):
            known.add(folder)
            entries.append(folder)
    return os.pathsep.join(entries)
