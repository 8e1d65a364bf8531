"""`save` and `load`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..io import hdf5
from ..io.atomic import FilePath
from ..parallel.collective import collective_call, collective_errors, require_same
from ..parallel.communicator import as_comm, same_processes
from .field import Field

_USAGE = "save takes a list of Fields, and as many times or eigenvalues"


def save(
    path: FilePath,
    states: Sequence[Field],
    *,
    times: Sequence[float] | None = None,
    eigenvalues: Sequence[complex] | None = None,
) -> None:
    """Write a time series or eigenpairs to one HDF5 file, as `Field.save` does a single field.

    Give either `times` or `eigenvalues`, with one entry for each of `states`. Collective.
    """
    if not (isinstance(states, Sequence) and states and all(isinstance(u, Field) for u in states)):
        raise ProblemError(_USAGE)
    comm = states[0]._space.comm
    with collective_call(comm, "save"):
        with collective_errors(comm):
            labels = np.asarray(times if eigenvalues is None else eigenvalues)
            if (times is None) == (eigenvalues is None) or labels.shape != (len(states),):
                raise ProblemError(_USAGE)
            if not all(u.ranks or same_processes(u._space.comm, comm) for u in states):
                raise ProblemError("the fields are on different communicators")
        require_same(comm, **{"the fields' degrees": [(u.degree, u.breaks) for u in states]})
        kind = "series" if eigenvalues is None else "eigenpairs"
        hdf5.write(path, [u._record() for u in states], kind, labels * 1.0)


def load(path: FilePath, *, comm: Any = None) -> Any:
    """Read a file that kronspec wrote, on any number of processes. Collective.

    Returns
    -------
    Field or tuple
        A single field, or for eigenpairs and time series the pair (values, fields), where the
        values are the eigenvalues or the times.

    Raises
    ------
    ProblemError
        The file is damaged, is not kronspec's, or is from a newer version.
    FileNotFoundError
        There is no such file.
    """
    comm = as_comm(comm)
    with collective_call(comm, "load"):
        labels, records = hdf5.read(path, comm)
        with hdf5.refusing_damage(path):
            states = [Field._of_record(record) for record in records]
    return states[0] if labels is None else (labels, states)
