"""The SHA-256 that each array of a saved file carries.

HDF5's own Fletcher-32 is not enough: that of zeros is zero, so a chunk that is zeroed together with
its checksum passes. The digest is an attribute, which the checksum on HDF5's structure protects.
"""

import hashlib
from typing import Any

import numpy as np

from .._types import Array

_ATTRIBUTE = "sha256"


class Checksum:
    """The digest of an array, which is given whole or as consecutive runs of planes."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, planes: Array) -> "Checksum":
        """Take in the next planes, and return this checksum."""
        little_endian = np.ascontiguousarray(planes, planes.dtype.newbyteorder("<"))
        self._hash.update(little_endian.view(np.uint8).data)
        return self

    def store(self, dataset: Any) -> None:
        """Attach the digest to the dataset that holds the array."""
        dataset.attrs[_ATTRIBUTE] = self._digest()

    def verify(self, dataset: Any) -> None:
        """Raise ValueError if the dataset has a digest, and it is another."""
        if has_checksum(dataset) and dataset.attrs[_ATTRIBUTE] != self._digest():
            raise ValueError(f"{dataset.name} does not match its checksum")

    def _digest(self) -> np.bytes_:
        return np.bytes_(self._hash.hexdigest())


def has_checksum(dataset: Any) -> bool:
    """Whether a dataset has a digest. Those of the earliest files have none."""
    return _ATTRIBUTE in dataset.attrs


def write_array(group: Any, name: str, array: Array) -> None:
    """Write a whole array, as one chunk, with its digest."""
    dataset = group.create_dataset(name, data=array, chunks=array.shape, fletcher32=True)
    Checksum().add(array).store(dataset)


def read_array(dataset: Any) -> Array:
    """A whole dataset, or ValueError if it does not match its digest."""
    array: Array = dataset[()]
    Checksum().add(array).verify(dataset)
    return array
