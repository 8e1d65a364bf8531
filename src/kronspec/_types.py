"""Type aliases shared by all subpackages."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse matrix
Comm: TypeAlias = Any  # an mpi4py communicator
