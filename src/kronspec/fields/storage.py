"""`save` and `load`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..io import hdf5
from ..io.atomic import FilePath
from ..parallel.collective import collective_call, collective_errors, require_same
from ..parallel.communicator import as_comm, same_processes
from .field import Field
from .systems import in_common_order

_USAGE = (
    "save takes a list of Fields, and as many times or eigenvalues. For a system it takes a dict "
    "from its unknowns to Fields, or such a list of dicts"
)


def save(
    path: FilePath,
    states: Mapping[Any, Field] | Sequence[Field] | Sequence[Mapping[Any, Field]],
    *,
    times: Sequence[float] | None = None,
    eigenvalues: Sequence[complex] | None = None,
) -> None:
    """Write a time series, eigenpairs or the fields of a system to one HDF5 file. Collective.

    Parameters
    ----------
    states : list or dict
        A list of fields. For a system, a dict from each unknown or its name to its field, or a
        list of dicts with the same unknowns.
    times, eigenvalues : sequence
        A list needs one of them, with an entry for each state. A dict takes neither.
    """
    is_single = isinstance(states, Mapping)
    listed: Any = [states] if is_single else states
    if not (fields := _fields_in(listed)):
        raise ProblemError(_USAGE)
    comm, unknowns = fields[0]._space.comm, []
    with collective_call(comm, "save"):
        with collective_errors(comm):
            given = [np.asarray(labels) for labels in (times, eigenvalues) if labels is not None]
            if [labels.shape for labels in given] != ([] if is_single else [(len(listed),)]):
                raise ProblemError(_USAGE)
            if not all(u.ranks or same_processes(u._space.comm, comm) for u in fields):
                raise ProblemError("the fields are on different communicators")
            if isinstance(listed[0], Mapping):
                systems = in_common_order(listed)
                unknowns, fields = list(systems[0]), _fields_in(systems)
        degrees = [(u.degree, u.breaks) for u in fields]
        require_same(comm, **{"the unknowns": unknowns, "the fields' degrees": degrees})
        kind = "field" if is_single else "series" if eigenvalues is None else "eigenpairs"
        labels = given[0] * 1.0 if given else None
        hdf5.write(path, [u._record() for u in fields], kind, labels, unknowns)


def _fields_in(states: Any) -> list[Field]:
    """All the fields in a list of them or of dicts of them, and none for anything else."""
    if not isinstance(states, Sequence):
        return []
    if all(isinstance(state, Mapping) for state in states):
        states = [u for state in states for u in state.values()]
    return list(states) if all(isinstance(u, Field) for u in states) else []


def load(path: FilePath, *, comm: Any = None) -> Any:
    """Read a file that kronspec wrote, on any number of processes. Collective.

    Returns
    -------
    Field, dict or tuple
        A single field, or for eigenpairs and time series the pair (values, fields), where the
        values are the eigenvalues or the times. For a system, a dict from the unknowns' names to
        their fields stands in the place of each field.

    Raises
    ------
    ProblemError
        The file is damaged, is not kronspec's, or is from a newer version.
    FileNotFoundError
        There is no such file.
    """
    comm = as_comm(comm)
    with collective_call(comm, "load"):
        labels, unknowns, records = hdf5.read(path, comm)
        with hdf5.refusing_damage(path):
            states: list[Any] = [Field._of_record(record) for record in records]
    if count := len(unknowns):
        states = [dict(zip(unknowns, states[k : k + count])) for k in range(0, len(states), count)]
    return states[0] if labels is None else (labels, states)
