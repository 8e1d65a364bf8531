"""Signs that a file without SHA-256 digests has had whole chunks overwritten with zeros.

Zeros alone prove nothing: a symmetry, a Neumann condition or `diff` leaves planes and factors that
are exactly zero. So only zeros that contradict the rest of the file count.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._types import Array
from ..basis.chebyshev import gram_product
from ..formats.tensor import Tensor
from ..formats.tucker import Tucker
from ..parallel.collective import from_root
from .record import Record

# An error estimate below this shows nothing, as a decaying state may underflow before its error.
_NEAR_UNDERFLOW = math.sqrt(np.finfo(float).tiny)
# Eigenfunctions are normalized to rounding. Half the digits are left as a margin.
_UNIT_NORM_TOLERANCE = 1e-8


def find_zeroed_field(records: Sequence[Record], kind: str) -> int | None:
    """The index of a field that has lost data to zeros, or None if none shows it. Collective."""
    # Arithmetic and `diff` can give any zeros at all, and their results have no report.
    reports = {k: record.report for k, record in enumerate(records) if record.report is not None}
    comm = records[0].tensor.comm
    for index, report in reports.items():
        tensor = records[index].tensor
        if from_root(comm, partial(_contradicts, tensor, tensor.largest_entry(), report)):
            return index
    if kind != "eigenpairs":
        return None
    with np.errstate(all="ignore"):  # a norm that is out of range is not 1 either
        norms = {k: _l2_norm(records[k]) for k in reports}
        has_zero_plane = {k: not records[k].tensor.profiles()[0].all() for k in reports}
    return from_root(comm, partial(_unlike_eigenfunctions, norms, has_zero_plane))


def _contradicts(tensor: Tensor, largest_entry: float, report: dict[str, Any]) -> bool:
    """Whether a tensor is zero though its report, or its core, is that of one that is not."""
    if largest_entry != 0:
        return False
    if isinstance(tensor, Tucker) and tensor.core.any():
        return not all(factor.any() for factor in tensor.factors)
    if report["boundary_residual"] >= 1:  # an initial state need not meet the conditions
        return False
    # A true zero has an error only if its data were missed. Then nothing was left to solve for,
    # and no relative tolerance is met.
    has_error = _NEAR_UNDERFLOW < report["error_estimate"] < math.inf
    return bool(has_error and (report["resolved"] or 0 < report["residual"] < 1))


def _unlike_eigenfunctions(norms: dict[int, float], has_zero_plane: dict[int, bool]) -> int | None:
    """The index of the only field whose norm is not 1, if it has a plane of zeros.

    Any fields can be saved with eigenvalues, so it takes the others to show that norms were 1.
    """
    odd = [index for index, norm in norms.items() if not abs(norm - 1) <= _UNIT_NORM_TOLERANCE]
    return odd[0] if len(odd) == 1 < len(norms) and has_zero_plane[odd[0]] else None


def _l2_norm(record: Record) -> float:
    """A field's norm over its box. Collective."""
    box: Array = record.box
    moments = record.tensor.mode_products([gram_product] * len(box))
    return math.sqrt(abs(record.tensor.inner(moments) * np.prod(np.diff(box) / 2)))
