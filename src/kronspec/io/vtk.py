"""Values on a rectilinear grid, and time series of them, for ParaView."""

import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .._types import Array, Comm
from ..errors import ProblemError
from ..parallel.collective import collective_errors
from .atomic import FilePath, replacing, replacing_together
from .extras import require

_VTK_DIMENSION = 3


def write_vtr(
    path: FilePath, lines: Sequence[Array], arrays: Iterable[tuple[str, Array]], comm: Comm
) -> None:
    """Write named arrays of values on the grid of `lines`. A complex array becomes two.

    Collective. Every process goes through `arrays`, and only process 0 keeps them.
    """
    kept: dict[str, Array] = {}
    for name, values in arrays:
        if comm.rank == 0:
            kept[name] = values
    with collective_errors(comm):
        if comm.rank == 0:
            with replacing(path, ".vtr") as partial_file:
                _write_grid(partial_file, lines, kept)


def state_paths(collection: FilePath, count: int) -> list[Path]:
    """The files that hold the states of a .pvd file, which lie beside it."""
    path = Path(collection)
    return [path.with_name(f"{path.stem}_t{index:04}.vtr") for index in range(count)]


def write_pvd(
    path: FilePath,
    lines: Sequence[Array],
    times: Sequence[float],
    states: Iterable[Mapping[str, Array]],
    comm: Comm,
) -> None:
    """Write a .vtr file with the named arrays of each time, and the .pvd file that lists them.

    Collective. Every process goes through `states`. No file appears until all are complete.
    """
    paths = state_paths(path, len(times))
    with ExitStack() as stack:
        with collective_errors(comm):
            if comm.rank == 0:
                # The list comes last, so that it never names a file that is not there yet.
                partial_files = stack.enter_context(replacing_together([*paths, path], ".vtr"))
                partial_files[-1].write_bytes(_collection(times, paths))
        for index, arrays in enumerate(states):
            with collective_errors(comm):
                if comm.rank == 0:
                    _write_grid(partial_files[index], lines, arrays)
        with collective_errors(comm):
            stack.close()


def _collection(times: Sequence[float], paths: Sequence[Path]) -> bytes:
    """The text of a .pvd file."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    listed = ElementTree.SubElement(root, "Collection")
    for time, path in zip(times, paths):
        ElementTree.SubElement(listed, "DataSet", timestep=str(time), part="0", file=path.name)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _in_vtk_order(values: Array) -> Array:
    """An array with VTK's three axes and order of entries."""
    return np.asfortranarray(values.reshape(values.shape + (1,) * (_VTK_DIMENSION - values.ndim)))


def _real_arrays(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays, with two for a complex one, by names that are ready for XML."""
    real = {}
    for name, values in arrays.items():
        parts = {name: values}
        if np.iscomplexobj(values):
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        for key, part in parts.items():
            # pyevtk writes a name as it is, in ASCII.
            escaped = html.escape(key).encode("ascii", "xmlcharrefreplace").decode()
            if escaped in real:
                raise ProblemError(f"two arrays would have the name {key!r}: rename an unknown")
            real[escaped] = _in_vtk_order(part)
    return real


def _write_grid(path: Path, lines: Sequence[Array], arrays: Mapping[str, Array]) -> None:
    """Write a file in place, whose name must end in .vtr."""
    lines = [*lines, *[np.zeros(1)] * (_VTK_DIMENSION - len(lines))]
    arrays = _real_arrays(arrays)
    # pyevtk adds the suffix itself, and so opens this very file.
    require("pyevtk.hl", "vtk").gridToVTK(str(path.with_suffix("")), *lines, pointData=arrays)
