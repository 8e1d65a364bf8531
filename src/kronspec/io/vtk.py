"""Values on a rectilinear grid, for ParaView."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._types import Array, Comm
from ..parallel.collective import collective_errors
from .atomic import FilePath, replacing
from .extras import require

_VTK_DIMENSION = 3


def write_vtr(
    path: FilePath, lines: Sequence[Array], arrays: Iterable[tuple[str, Array]], comm: Comm
) -> None:
    """Write named arrays of values on the grid of `lines`. A complex array becomes two.

    Collective. Every process goes through `arrays`, and only process 0 keeps them.
    """
    lines = [*lines, *[np.zeros(1)] * (_VTK_DIMENSION - len(lines))]
    kept = {}
    for name, values in arrays:
        if comm.rank == 0:
            values = values.reshape([len(line) for line in lines])
            parts = {name: values}
            if np.iscomplexobj(values):
                parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
            kept.update({key: np.asfortranarray(part) for key, part in parts.items()})
    with collective_errors(comm):
        if comm.rank == 0:
            with replacing(path, ".vtr") as partial_file:
                write = require("pyevtk.hl", "vtk").gridToVTK
                # pyevtk adds the suffix itself, and so opens this very file.
                write(str(partial_file.with_suffix("")), *lines, pointData=kept)
