"""Interpolation from a few fibres of a grid, at a cost that is linear in the degree."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._types import Array, Matrix
from ...basis.decay import EPS
from ...formats.cp import CP
from ...formats.cross import cross_approximation
from ...formats.tensor import Tensor
from ...formats.tucker import Tucker
from ...formats.tucker_sum import tucker_from_root
from ..box import MAX_GRID_DIMENSION, Face
from ..grid import Grid, scattered_points
from ..space import Space
from .grid_function import GridFunction
from .interpolator import Interpolator

# Data gets this share of the tolerance, since a solve may magnify its error; but no less than
# the noise in the samples.
_DATA_SHARE, SAMPLE_NOISE = 1 / 100, 20 * EPS
# Rounding the result gets this share of the data's tolerance.
_ROUNDING_SHARE = 1 / 4
# Each round of checks has so many evenly spread probes along an axis, to find a peak. To find a
# layer it has four more at each end, whose distances from it are powers of this ratio.
_PROBES, _LAYER_RATIO = 56, 0.3
# No two axes or rounds may share a seed for their probes.
_SEEDS_IN_A_ROUND = MAX_GRID_DIMENSION
# A profile must be longer than this to show a tail of rounding errors.
_SHORTEST_CHOPPED = 8


class CrossInterpolator(Interpolator):
    """The interpolator into Tucker format, by cross approximation."""

    def __init__(self, space: Space, tol: float) -> None:
        super().__init__(space)
        self._tol = max(_DATA_SHARE * tol, SAMPLE_NOISE)

    def values(self, function: GridFunction) -> Tensor:
        return self._values_on(self.grid, function)

    def coefficients(self, function: GridFunction, then: Sequence[Matrix] | None = None) -> Tensor:
        tensor = self._coefficients_from(self.grid, function)
        return tensor if then is None else tensor.mode_products(then)

    def face_coefficients(self, function: GridFunction, face: Face, divisor: float = 1.0) -> Tensor:
        tensor = self._coefficients_from(self.grid.on_face(face), function)
        return tensor.mode_product(face.axis, np.array([[1 / divisor]]))

    def _coefficients_from(self, grid: Grid, function: GridFunction) -> Tucker:
        transforms = [basis.to_coefficients for basis in self.space.bases]
        tensor = self._values_on(grid, function).mode_products(transforms)
        return tucker_from_root(grid.comm, partial(self._chopped, tensor))

    def _values_on(self, grid: Grid, function: GridFunction) -> Tucker:
        comm = grid.comm
        given = function.separated(grid)
        if given is not None:
            return Tucker.from_cp(given, comm) if isinstance(given, CP) else given

        def entries(indices: Sequence[Array]) -> Array:
            part = grid.part(indices)
            return np.broadcast_to(function.all_values(part), part.shape)

        probe, max_rank = partial(_probe_indices, grid), self.space.format.max_rank
        tensor, error = cross_approximation(
            entries, grid.shape, probe, self._tol, max_rank, comm, function.label
        )
        self.error = max(self.error, error)
        return tucker_from_root(comm, lambda: tensor.rounded(_ROUNDING_SHARE * self._tol))

    def _chopped(self, tensor: Tucker) -> Tucker:
        """The tensor with zeros for a tail of rounding errors, which derivatives would magnify."""
        scale, factors = tensor.norm(), [factor.copy() for factor in tensor.factors]
        for basis, factor, profile in zip(self.space.bases, factors, tensor.profiles()):
            if len(profile) > _SHORTEST_CHOPPED:
                factor[len(basis.chopped(profile, scale)) :] = 0
        return Tucker(tensor.core, factors)


def _probe_indices(grid: Grid, axis: int, round_number: int) -> Array:
    """The grid's indices along an axis at which one round checks the approximation."""
    spread = scattered_points(_PROBES, axis + _SEEDS_IN_A_ROUND * round_number)
    near_end = 1 - _LAYER_RATIO ** np.arange(4 + round_number % 2 / 2, 12, 2)
    points = grid.reference[axis]
    midpoints = (points[1:] + points[:-1]) / 2
    return np.searchsorted(midpoints, np.concatenate([spread, near_end, -near_end]))
