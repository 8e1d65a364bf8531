"""Blocks and operations that keep processes in step: an error on one is raised on all."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from .._types import Comm
from ..errors import ProblemError
from .failures import failing_together, require_no_failure, share_failure
from .meeting import outdate_agreements
from .messages import allgather, unchecked_allgather
from .turns import sole_use_of

T = TypeVar("T")


@contextmanager
def collective_call(comm: Comm, name: str) -> Iterator[None]:
    """Run the body of a public call that communicates. It returns on all processes or on none.

    They wait for each other first, so that those who fail alike do so at about the same time.
    Collective.
    """
    if comm.size == 1:
        yield
        return
    with sole_use_of(comm), failing_together(comm, f"leave {name}"):
        require_no_failure(comm, name)
        yield
        require_no_failure(comm, f"leave {name}")


@contextmanager
def collective_errors(comm: Comm, is_patient: bool = False) -> Iterator[None]:
    """Run a block that may fail on some processes only, and raise the first failure on all.

    The first is that of the process with the lowest number. Any communication in the block must
    begin with `checked_allgather` or `collective_call`, or a failure ends the job. With
    `is_patient` it waits for a block of any length, which must then have none. Collective.
    """
    outdate_agreements(comm)  # a callable may raise the very object that was agreed on last
    try:
        yield
    except BaseException as error:
        share_failure(comm, error, "finish", is_patient=is_patient)
    if comm.size > 1:
        require_no_failure(comm, "finish")


def checked_allgather(comm: Comm, purpose: str, payload: Any) -> list[Any]:
    """Every process's payload, from an allgather that also checks that they are in step.

    If a process has failed in a `collective_errors` block instead of coming here, its error is
    raised on all. If the processes give different `purpose`s, ProblemError is. Collective.
    """
    if comm.size == 1:
        return [payload]
    require_no_failure(comm, purpose)
    return unchecked_allgather(comm, payload)


def require_same(comm: Comm, /, **arguments: Any) -> None:
    """Raise ProblemError unless each argument has the same value on all processes.

    Processes that were asked for different things would wait for each other for ever. Collective.
    """
    first, *others = checked_allgather(comm, "compare", arguments)
    for process, other in enumerate(others, start=1):
        for name in {**first, **other}:
            if other.get(name) != first.get(name):
                raise ProblemError(
                    f"{name} must be the same on all ranks of the communicator, but is "
                    f"{first.get(name)} on process 0 and {other.get(name)} on process {process}"
                )


def distribute_jobs(comm: Comm, jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of all the jobs, each run on one process, and so the same to the bit on all.

    The jobs are dealt out in turn. They must not communicate, and their results must be
    picklable. Collective.
    """
    with collective_errors(comm, is_patient=True):
        own_results = [job() for job in jobs[comm.rank :: comm.size]]
    by_process = allgather(comm, own_results)
    return [by_process[k % comm.size][k // comm.size] for k in range(len(jobs))]


def from_root(comm: Comm, job: Callable[[], T]) -> T:
    """The result of a job that process 0 alone runs, on every process. Collective."""
    return distribute_jobs(comm, [job])[0]
