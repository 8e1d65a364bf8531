"""The one place where a user's callable is called, and its values are checked."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array, Comm
from ...errors import Caution, ProblemError
from ...formats.cp import CP
from ...formats.tucker import Tucker
from ...parallel.collective import checked_allgather, collective_errors, require_same
from ...parallel.meeting import outdate_agreements
from ...parallel.messages import global_max
from ...parallel.slabs import cache_chunks
from ...parallel.turns import in_force
from ..grid import Grid, scattered_points
from . import calling
from .data import Separable, Series, Tabulated, TensorData, as_data
from .grid_function import GridFunction
from .singular import mended

# A call is spot-checked if it has this many times the points of any that has been, since it may
# see more of the data; and always from the size at which the check costs nothing beside it.
RECHECK_GROWTH, _ALWAYS_CHECKED = 4, 2**15
# Data may be nothing but rounding error if it is below this, which allows for terms of a million.
_LARGEST_NOISE = 1e-9
# It is, if a step of this many half-widths changes it by this share of its size, at this share of
# about so many points. No data that a degree could resolve does that.
_TINY_STEP, _NOISY_CHANGE, _NOISY_SHARE, _NOISE_POINTS = 1.2345e-8, 1 / 16, 1 / 20, 250
_NOISE_MARGIN = 8  # other points may have larger errors than those few


class Sampler(GridFunction):
    """The `GridFunction` of a user's data.

    Every process calls a callable equally often, so the callable may evaluate a `Field`. Values
    are real until one has shown an imaginary part, and from then on complex on every process.

    Attributes
    ----------
    cautions : list of Caution
        Where the sampler notes a singularity that it meets. Several may share one list.
    noise : float or None
        If the data is zero but for rounding, the level up to which values are read as zero, and
        otherwise 0. None until the first samples have shown which.
    """

    def __init__(
        self, data: Any, dim: int, label: str, cautions: list[Caution] | None = None
    ) -> None:
        self.data, self.label = as_data(data, dim, label), label
        self.cautions = [] if cautions is None else cautions
        self.noise: float | None = None
        self._is_complex = False
        self._style = 0  # the first of the calling styles that has not failed
        self._checked_size = 0  # the most points of a call that has passed the spot check

    @property
    def constant(self) -> Any:
        return None if callable(self.data) else self.data

    @cached_property
    def factors(self) -> "list[list[Sampler]]":
        """For each axis the samplers of a `Separable`'s factors, and none for other data."""
        terms = self.data._terms if isinstance(self.data, Separable) else []
        label = f"a factor of {self.label}"
        return [[Sampler(f, 1, label, self.cautions) for f in axis] for axis in zip(*terms)]

    def __call__(self, grid: Grid) -> Array:
        if not callable(self.data):
            return grid.constant(self.data)
        if isinstance(self.data, Separable):
            return self.factor_values(grid).to_full(grid.comm).local
        if isinstance(self.data, TensorData) and (slab := self.data._slab_on(grid)) is not None:
            points = [grid.points[0][grid.slabs.owned], *grid.points[1:]]
            if np.iscomplexobj(slab):
                slab = self._typed(slab, bool(global_max(grid.comm, slab.imag.any())))
            with collective_errors(grid.comm):
                return self._finite(self._numbers(slab, points), points)
        slab = grid.constant(0.0)
        for part, values in self._called_pieces(grid):
            if part.stop - part.start == len(slab):
                shape = (len(slab), *values.shape[1:])
                # A view, so that the callable's own array cannot be changed through it.
                slab = values.view() if values.shape == shape else np.broadcast_to(values, shape)
                slab.flags.writeable = False
            else:
                slab = _widened(slab, values.shape[1:], keep=part.start > 0)
                slab = slab.astype(np.result_type(slab, values), copy=False)
                slab[part] = values
        if grid.comm.size > 1:
            # The data may vary along an axis on some processes' planes only.
            widest = global_max(grid.comm, slab.shape[1:]).astype(int).tolist()
            slab = self._typed(_widened(slab, widest, keep=True), False)
        return slab

    def separated(self, grid: Grid) -> CP | Tucker | None:
        if not callable(self.data):
            return CP([np.ones((n, 1)) for n in grid.shape]) * self.data
        if isinstance(self.data, TensorData):
            return self.data._low_rank_on(grid)
        return self.factor_values(grid) if isinstance(self.data, Separable) else None

    def factor_values(self, grid: Grid) -> CP:
        """The values of a `Separable`, factor by factor."""
        matrices = []
        for axis, samplers in enumerate(self.factors):
            one = slice(axis, axis + 1)
            line = Grid(grid.box[one], grid.reference[one], grid.comm, grid.points[one])
            matrices.append(np.column_stack([sampler.all_values(line) for sampler in samplers]))
        return CP(matrices)

    def pieces(self, grid: Grid) -> Iterator[tuple[slice, Array]]:
        if callable(self.data) and not isinstance(self.data, TensorData | Separable):
            return self._called_pieces(grid)
        return super().pieces(grid)

    def _called_pieces(self, grid: Grid) -> Iterator[tuple[slice, Array]]:
        """`pieces`, with one call of the callable for each, so that no slab is ever held."""
        first, *rest = grid.points
        own, plane_size = first[grid.slabs.owned], math.prod(grid.shape[1:])
        thickest = math.ceil(len(first) / grid.comm.size)
        for part in cache_chunks(thickest, plane_size):
            planes, size = own[part], (part.stop - part.start) * plane_size
            # A process that has run out of planes calls all the same, to stay in step.
            values = self._values([planes if len(planes) else first[:1], *rest], size, grid)
            if len(planes):
                yield slice(part.start, part.start + len(planes)), values

    def _values(self, points: list[Array], size: int, grid: Grid) -> Array:
        """The callable's finite values at some of a grid's points. No process has over `size`."""
        # A value that is not finite is mended or refused, so NumPy need not warn of it.
        with np.errstate(all="ignore"):
            values, peak = self._call(points, grid.comm, size)
            if not math.isfinite(peak):
                values = self._mended(values, points, grid)
            if self.noise is None:
                self.noise = self._noise_level(grid) if peak < _LARGEST_NOISE else 0.0
        return np.where(np.abs(values) > self.noise, values, 0.0) if self.noise else values

    def _call(self, points: list[Array], comm: Comm, size: int = 0) -> tuple[Array, float]:
        """The values by the fastest style that is right, and their peak over all the processes.

        The peak is infinite if a value is not finite. A `size` of 0 spares the spot check.
        """
        assert callable(self.data)
        failures: list[Exception] = []
        index, last = self._style, max(self._style, calling.STYLES.index(calling.point_by_point))
        while index <= last:
            style = calling.STYLES[index]
            try:
                with collective_errors(comm):
                    with in_force(None):
                        result = style(self.data, points, comm)
                    values = self._numbers(result, points)
            except (TypeError, ValueError, IndexError) as error:
                if isinstance(error, ProblemError) and not failures:
                    raise
                failures.append(error)
                index += 1
                continue
            sizes = np.abs(values) if np.iscomplexobj(values) else values
            extremes = int(sizes.argmin()), int(sizes.argmax())  # a NaN counts as both
            low, high = map(sizes.item, extremes)
            has_imaginary = sizes is not values and bool(np.nan_to_num(values.imag).any())
            own = math.inf if math.isnan(high) else max(-low, high)
            found = checked_allgather(comm, "sample", (own, np.ndim(result) == 0, has_imaginary))
            peaks, are_bare, are_complex = zip(*found)
            values = self._typed(values, any(are_complex))
            better = None
            if self._is_check_due(style, size):
                # A bare number for many points is a constant, or else a reduction, which the
                # spots could miss as they would a narrow peak.
                with in_force(None):
                    dim = len(points)
                    is_reduced = any(are_bare) and not calling.is_constant(self.data, dim, comm)
                    sample = calling.Sample(style, points, values, extremes, is_reduced)
                    better = calling.spot_check(self.data, sample, comm)
                self._checked_size = max(size, self._checked_size)
            if better is None:
                self._style = index
                return values, max(peaks)
            index = last = calling.STYLES.index(better)
        # An error that outlasts scalar arguments is the callable's real fault.
        outdate_agreements(comm)  # the first may be the very object of the last on some processes
        raise failures[-1] if type(failures[-1]) is not type(failures[0]) else failures[0]

    def _typed(self, values: Array, is_complex: bool) -> Array:
        """The values in the data's scalar type, after noting whether these need a complex one."""
        self._is_complex |= is_complex
        return values.astype(complex, copy=False) if self._is_complex else values.real

    def _is_check_due(self, style: calling.Style, size: int) -> bool:
        """Whether a call with so many points could have reduced over them unnoticed."""
        if size <= max(1, RECHECK_GROWTH * self._checked_size) and size < _ALWAYS_CHECKED:
            return False
        is_pointwise = style in (calling.point_by_point, calling.in_arrays_of_one)
        return not is_pointwise and not isinstance(self.data, Tabulated | Series)

    def _mended(self, values: Array, points: list[Array], grid: Grid) -> Array:
        """The values with others in place of those at isolated singularities, or a refusal."""
        assert callable(self.data)
        points = [x[:n] for x, n in zip(points, values.shape)]
        values, is_singular = mended(lambda x: self._call(x, grid.comm)[0], values, points, grid)
        is_refused = global_max(grid.comm, not np.isfinite(values).all())
        with collective_errors(grid.comm):
            if is_refused and calling.STYLES[self._style] is calling.point_by_point:
                # An exception that was read as NaN is the callable's own after all.
                worst = np.unravel_index(np.isfinite(values).argmin(), values.shape)
                with in_force(None):
                    self.data(*(x.item(i) for x, i in zip(points, worst)))
            self._finite(values, points)
        places = [_place(points, index) for index in np.argwhere(is_singular)[:1]]
        places = [place for some in checked_allgather(grid.comm, "mend", places) for place in some]
        opening = f"{self.label} is singular at"
        if places and not any(caution.reason.startswith(opening) for caution in self.cautions):
            reason = f"{opening} {places[0]}, where a value from beside it was taken"
            self.cautions.append(Caution(reason))
        return values

    def _noise_level(self, grid: Grid) -> float:
        """The size of the data's rounding errors if it has nothing else, and otherwise 0."""
        free = [axis for axis in range(len(grid.box)) if axis not in grid.face_axes]
        if not free:
            return 0.0
        here, beside = list(grid.points), list(grid.points)
        for axis in free:
            reference = scattered_points(round(_NOISE_POINTS ** (1 / len(free))), axis)
            here[axis] = grid.box[axis].from_reference(reference)
            beside[axis] = grid.box[axis].from_reference(reference + (axis + 1) * _TINY_STEP)
        values, peak = self._call(here, grid.comm)
        if not 0 < peak < _LARGEST_NOISE:
            return 0.0
        changes = np.abs(self._call(beside, grid.comm)[0] - values)
        share = global_max(grid.comm, np.mean(changes > _NOISY_CHANGE * peak))
        return _NOISE_MARGIN * peak if share > _NOISY_SHARE else 0.0

    def _numbers(self, result: Any, points: list[Array]) -> Array:
        return calling.as_values(result, tuple(map(len, points)), self.label)

    def _finite(self, values: Array, points: list[Array]) -> Array:
        """The values, or a refusal that names a point where they are not finite."""
        if np.isfinite(values).all():
            return values
        index = np.argwhere(~np.isfinite(values))[0]
        value = "NaN" if np.isnan(values[tuple(index)]) else "infinity"
        raise ProblemError(f"{self.label} is not finite: {value} at {_place(points, index)}")


def _place(points: Sequence[Array], index: Array) -> str:
    return f"({', '.join(f'{x[i]:.6g}' for x, i in zip(points, index))})"


def checked_sampler(
    data: Any, dim: int, label: str, comm: Comm, cautions: list[Caution] | None = None
) -> Sampler:
    """The sampler of data fresh from the user, which may be bad on some processes only."""
    with collective_errors(comm):
        sampler = Sampler(data, dim, label, cautions)
    description: Any = sampler.data
    if isinstance(data, TensorData | Separable):
        description = type(data).__name__
    elif callable(data):
        description = "a callable"
    require_same(comm, **{label: description})
    return sampler


def _widened(slab: Array, plane_shape: Sequence[int], keep: bool) -> Array:
    """A slab whose planes can take that shape too. It has the old values if `keep` is set."""
    shape = (len(slab), *np.broadcast_shapes(slab.shape[1:], tuple(plane_shape)))
    if shape == slab.shape:
        return slab
    return np.broadcast_to(slab, shape).copy() if keep else np.empty(shape, slab.dtype)
