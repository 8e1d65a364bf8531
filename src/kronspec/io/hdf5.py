"""Coefficient tensors in HDF5, in the layout that docs/saved-fields.md gives.

Process 0 does all the I/O, a few planes at a time. h5py is imported at first use, since it is
slow to load.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Comm, Shape
from ..errors import ProblemError
from ..formats.full import FullTensor
from ..formats.tensor import Tensor
from ..formats.trains.train import TensorTrain
from ..formats.tucker import Tucker
from ..parallel.collective import collective_errors, from_root
from ..parallel.slabs import Block, Slabs, cache_chunks, redistribute
from .atomic import FilePath, replacing
from .checksums import Checksum, has_checksum, read_array, write_array
from .record import Pieces, Record
from .zeroed import find_zeroed_field

# Version 2 adds pieces, systems and trains. A file with none has version 1, which every release
# reads.
VERSION = 2
_PIECE_ARRAYS = "breaks", "degrees"
_UNKNOWNS = "unknowns"
_LABEL_DATASETS = {"eigenpairs": "eigenvalues", "series": "times"}
# Generous bounds on HDF5's own bytes: for the file, for each field, array and chunk.
_FILE_OVERHEAD, _FIELD_OVERHEAD, _ARRAY_OVERHEAD, _CHUNK_OVERHEAD = 2**13, 2**14, 2**10, 64


class _SlabHeader(NamedTuple):
    """What is known of a full tensor before its planes are read."""

    shape: Shape
    dtype: Any


def write(
    path: FilePath,
    records: Sequence[Record],
    kind: str,
    labels: Array | None = None,
    unknowns: Sequence[str] = (),
) -> None:
    """Write a file of one `kind`: "field", or "eigenpairs" or "series" with their `labels`.

    For a system, each state has a record for each of the `unknowns` in turn.
    Collective. A failure leaves an old file as it was.
    """
    import h5py

    comm, names = records[0].tensor.comm, np.array([name.encode() for name in unknowns])
    with ExitStack() as stack:
        with collective_errors(comm):
            file = None
            if comm.rank == 0:
                partial_file = stack.enter_context(replacing(path))
                stream = stack.enter_context(open(partial_file, "r+b"))
                _require_disk_space(stream, records, names.nbytes)
                # This version of HDF5's format has checksums on its own structure.
                file = stack.enter_context(h5py.File(stream, "w", libver=("v110", "v110")))
                is_new = any(r.pieces or isinstance(r.tensor, TensorTrain) for r in records)
                version = VERSION if unknowns or is_new else 1
                _set_attributes(file, format="kronspec", version=version, kind=kind)
                if labels is not None:
                    write_array(file, _LABEL_DATASETS[kind], labels)
                if unknowns:
                    write_array(file, _UNKNOWNS, names)
        for index, record in enumerate(records):
            with collective_errors(comm):
                group = file and _write_header(file.create_group(f"fields/{index}"), record)
            if isinstance(record.tensor, FullTensor):
                _write_slabs(group, record.tensor)
        with collective_errors(comm):
            stack.close()


def _require_disk_space(stream: Any, records: Sequence[Record], other_bytes: int) -> None:
    """Raise OSError if the disk is too full. HDF5 does not recover from a write that fails."""
    size = _FILE_OVERHEAD + _FIELD_OVERHEAD * len(records) + other_bytes
    for _, tensor, _, pieces in records:
        size += sum(_CHUNK_OVERHEAD * len(degrees) for _, degrees in pieces.values())
        if arrays := _low_rank_arrays(tensor):
            size += sum(array.nbytes + _ARRAY_OVERHEAD for array in arrays.values())
        else:
            size += math.prod(tensor.shape) * tensor.dtype.itemsize
            size += _CHUNK_OVERHEAD * tensor.shape[0]
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(stream.fileno(), 0, size)
        stream.truncate(0)


def _low_rank_arrays(tensor: Tensor) -> dict[str, Array]:
    """Those of a low-rank tensor by their names in a file, and none for a full one."""
    if isinstance(tensor, Tucker):
        return {"core": tensor.core, **{f"factor{k}": f for k, f in enumerate(tensor.factors)}}
    cores = tensor.cores if isinstance(tensor, TensorTrain) else []
    return {f"core{k}": core for k, core in enumerate(cores)}


def _write_header(group: Any, record: Record) -> Any:
    """Write all of a record but the planes of a full tensor, and return its group."""
    tensor = record.tensor
    _set_attributes(group, box=record.box, storage=tensor.format_name)
    if record.report is not None:
        _set_attributes(group.create_group("report"), **record.report)
    for axis, (cuts, degrees) in record.pieces.items():
        write_array(group, f"breaks{axis}", np.array(cuts))
        write_array(group, f"degrees{axis}", np.array(degrees, np.int64))
    if arrays := _low_rank_arrays(tensor):
        for name, array in arrays.items():
            write_array(group, name, array)
    else:
        shape = tensor.shape
        plane = (1, *shape[1:]) if len(shape) > 1 else shape
        group.create_dataset("coefficients", shape, tensor.dtype, chunks=plane, fletcher32=True)
    return group


def _write_slabs(group: Any, tensor: FullTensor) -> None:
    """Send the planes to process 0, which alone has the `group` to write them to."""
    comm, checksum = tensor.comm, Checksum()
    for planes, on_root in _pieces(tensor.slabs):
        piece = redistribute(comm, tensor.local, tensor.slabs.blocks(), on_root)
        with collective_errors(comm):
            if group is not None:
                group["coefficients"][planes] = piece
                checksum.add(piece)
    with collective_errors(comm):
        if group is not None:
            checksum.store(group["coefficients"])


def read(path: FilePath, comm: Comm) -> tuple[Array | None, list[str], list[Record]]:
    """A file's labels, its unknowns and its records, as `write` took them. Collective."""
    import h5py

    with ExitStack() as stack:
        with collective_errors(comm), refusing_damage(path):
            file = None
            if comm.rank == 0:
                stream = stack.enter_context(open(path, "rb"))
                file = stack.enter_context(h5py.File(stream, "r"))
        found = from_root(comm, partial(_read_headers, file, path))
        kind, labels, unknowns, headers, has_checksums = found
        records = []
        for index, (box, stored, report, pieces) in enumerate(headers):
            tensor: Tensor
            if isinstance(stored, Tensor):
                tensor, stored.comm = stored, comm
            else:
                tensor = _read_slabs(file, f"fields/{index}/coefficients", stored, comm, path)
            records.append(Record(box, tensor, report, pieces))
    with refusing_damage(path):
        if not has_checksums and (zeroed := find_zeroed_field(records, kind)) is not None:
            raise ValueError(f"field {zeroed} has been overwritten with zeros")
    return labels, unknowns, records


@contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    """A block in which any failure to make sense of a file becomes a `ProblemError`."""
    try:
        yield
    except (ProblemError, FileNotFoundError, PermissionError, IsADirectoryError, MemoryError):
        raise
    except Exception as error:  # h5py raises many kinds, depending on where the damage is
        raise ProblemError(f"{path} is damaged, or is not a file from kronspec: {error}") from None


def _read_headers(
    file: Any, path: FilePath
) -> tuple[str, Array | None, list[str], list[Any], bool]:
    """The file's kind, its labels and unknowns, each field's header, and whether it has digests."""
    with refusing_damage(path):
        if "format" not in file.attrs or _attribute(file, "format") != "kronspec":
            raise ValueError("it lacks the attribute format = 'kronspec'")
        if (version := int(file.attrs["version"])) > VERSION:
            raise ProblemError(
                f"{path} has format version {version}, which is newer than this kronspec reads "
                f"({VERSION}): upgrade kronspec"
            )
        kind = _attribute(file, "kind")
        labels = None if kind == "field" else read_array(file[_LABEL_DATASETS[kind]])
        unknowns = [n.decode() for n in read_array(file[_UNKNOWNS])] if _UNKNOWNS in file else []
        count = (1 if labels is None else len(labels)) * (len(unknowns) or 1)
        if version > 1 and (len(file["fields"]) != count or len({*unknowns}) < len(unknowns)):
            raise ValueError("its fields do not fit its labels and unknowns")
        headers = [_read_header(file[f"fields/{index}"], index) for index in range(count)]
        return kind, labels, unknowns, headers, any(map(has_checksum, file["fields/0"].values()))


def _read_header(group: Any, index: int) -> tuple[Array, Tensor | _SlabHeader, Any, Pieces]:
    """All of a record but the planes of a full tensor."""
    box, report = group.attrs["box"], None
    if "report" in group:
        report = {name: _attribute(group["report"], name) for name in group["report"].attrs}
    stored: Tensor | _SlabHeader
    if _attribute(group, "storage") == Tucker.format_name:
        factors = [read_array(group[f"factor{k}"]) for k in range(len(box))]
        stored = Tucker(read_array(group["core"]), factors)
        is_sound = stored.ranks == tuple(factor.shape[1] for factor in stored.factors)
    elif _attribute(group, "storage") == TensorTrain.format_name:
        cores = [read_array(group[f"core{k}"]) for k in range(len(box))]
        stored = TensorTrain(cores)
        is_sound = all(core.ndim == 3 and core.size for core in cores)
        is_sound &= [*map(len, cores), 1] == [1, *(core.shape[-1] for core in cores)]
    else:
        stored = _SlabHeader(group["coefficients"].shape, group["coefficients"].dtype)
        is_sound = len(stored.shape) == len(box) and all(stored.shape) and stored.dtype.kind in "fc"
    pieces: Any = {
        axis: tuple(tuple(read_array(group[f"{name}{axis}"]).tolist()) for name in _PIECE_ARRAYS)
        for axis in range(len(box))
        if any(f"{name}{axis}" in group for name in _PIECE_ARRAYS)
    }
    for axis, (cuts, degrees) in pieces.items():
        is_ascending = bool((np.diff(np.insert(box[axis], 1, cuts)) > 0).all())
        is_sound &= is_ascending and len(degrees) == len(cuts) + 1 and min(degrees) >= 0
        is_sound &= sum(degrees) + len(degrees) == stored.shape[axis]
    if not is_sound:
        raise ValueError(f"the arrays of field {index} do not fit together")
    return box, stored, report, pieces


def _read_slabs(file: Any, name: str, header: _SlabHeader, comm: Comm, path: FilePath) -> Tensor:
    """The tensor whose planes process 0, which alone has the `file`, reads and sends out."""
    slabs = Slabs.even(header.shape, comm)
    local = np.empty(slabs.local_shape, np.result_type(header.dtype, float))
    checksum = Checksum()
    for planes, on_root in _pieces(slabs):
        with collective_errors(comm), refusing_damage(path):
            piece = local[:0]
            if file is not None:
                piece = file[name][planes]
                checksum.add(piece)
        redistribute(comm, piece, on_root, slabs.blocks(), out=local)
    with collective_errors(comm), refusing_damage(path):
        if file is not None:
            checksum.verify(file[name])
    return FullTensor(local, header.shape, comm)


def _pieces(slabs: Slabs) -> Iterator[tuple[slice, list[Block]]]:
    """A few planes at a time: their indices, and the blocks that give them to process 0 alone."""
    length, *others = slabs.shape
    nothing = [(range(0),) * len(slabs.shape)] * (slabs.comm.size - 1)
    for planes in cache_chunks(length, math.prod(others)):
        yield planes, [(range(length)[planes], *map(range, others)), *nothing]


def _set_attributes(group: Any, **attributes: Any) -> None:
    for name, value in attributes.items():
        # Strings get a fixed length, since HDF5 keeps no checksum of the others.
        group.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value


def _attribute(group: Any, name: str) -> Any:
    value = group.attrs[name]
    return value.decode() if isinstance(value, bytes) else value
