"""Refusing a degree that the machine or PETSc cannot hold, before any of it is allocated."""

import math

import numpy as np

from .._types import Comm, Shape
from ..errors import ProblemError
from ..petsc.runtime import PETSc
from ..tensor.collective import largest
from ..tensor.machine import available_bytes, ranks_on_node

_SURELY_FREE = 2**28


def shortage(degree: Shape, vectors: float, comm: Comm) -> str | None:
    """Why so many tensors of this degree cannot be held, or None if they can. Collective."""
    entries = math.prod(n + 1 for n in degree)
    planes = -(-(degree[0] + 1) // comm.size)
    matrices = 14 * sum((n + 1) ** 2 for n in set(degree))
    ranks = min(ranks_on_node(), comm.size)
    need = 8 * ranks * (vectors * planes * (entries // (degree[0] + 1)) + matrices)
    size = (
        f"degree {degree} has {entries:.3g} unknowns and needs about {need / 1e9:.3g} GB of memory"
    )
    most = np.iinfo(PETSc.IntType).max
    if entries > most:
        return f"{size}; PETSc's index type counts only to {most} (see --with-64-bit-indices)"
    if need > _SURELY_FREE and need > (free := -float(largest(comm, -available_bytes()))):
        return f"{size} on each node, but only {free / 1e9:.3g} GB is available"
    return None


def require_room(degree: Shape, vectors: float, comm: Comm) -> None:
    if (reason := shortage(degree, vectors, comm)) is not None:
        raise ProblemError(f"{reason}. Lower the degree, use more nodes, or try format='tucker'")
