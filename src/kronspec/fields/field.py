"""`Field`: a function on a box, held as a tensor of coefficients."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm, Shape
from ..basis.decay import EPS
from ..basis.interface import Basis
from ..basis.pieces.piecewise import PiecewiseBasis
from ..basis.polynomial import ChebyshevBasis
from ..errors import ProblemError
from ..formats.cp import CP
from ..formats.format import Format
from ..formats.full import FullTensor
from ..formats.scaling import power_of_two_near
from ..formats.tensor import Tensor
from ..formats.tucker import Tucker
from ..io import hdf5
from ..parallel.collective import collective_call, collective_errors, require_same
from ..parallel.communicator import as_comm, same_processes
from ..parallel.failures import share_failure
from ..parallel.memory import memory_shortage
from ..parallel.messages import broadcast
from ..parallel.threads import limited_blas_threads
from .approximation import approximate
from .box import Box, as_axis, as_box
from .evaluation import evaluate, on_long_line
from .grid import Grid
from .pieces.restriction import restricted_space
from .report import Report
from .request import Request
from .sampling.data import Data, TensorData, is_number
from .space import Space
from .views import plot

# A full field and a low-rank one combine in the full format, unless the low-rank one's degree
# would make the result so many times larger.
_TOLERABLE_GROWTH = 8


class _SharedFieldError(ProblemError, TypeError):
    """A refusal to pickle, which Python's own code expects to be a TypeError."""


class Field(TensorData):
    """A polynomial on a box, u = Σ c_ijk T_i(x) T_j(y) T_k(z), shared among the processes.

    With `breaks` it is one such polynomial on each piece.
    Fields come from the solvers and `Field.interpolate`. They can be called, added, subtracted
    and scaled, and used as data. Methods are collective; attributes are local.

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.Field.interpolate(lambda x, y: x * y**2, box=[(0, 1), (0, 3)])
    >>> round(u.integral(), 12), round(float(u.diff("y")(0.5, 2.0)), 12)
    (4.5, 2.0)
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a Field is a Field

    def __init__(self, space: Space, tensor: Tensor, report: Report | None = None) -> None:
        # Members with an underscore are for all of kronspec, and are no promise to users.
        self._space, self._tensor, self._report = space.holding(tensor), tensor, report

    @classmethod
    @limited_blas_threads()
    def interpolate(
        cls,
        data: Data,
        *,
        box: Any = None,
        degree: Any = None,
        tol: float | None = None,
        max_degree: Any = None,
        format: str = "full",
        breaks: Any = None,
        comm: Any = None,
    ) -> "Field":
        """The Chebyshev interpolant of data, at `degree` or else at a degree that reaches `tol`.

        The keywords mean what they do in `solve`. A `Field` as data brings its own box and
        communicator as the defaults.
        """
        if isinstance(data, Field):
            box = data.box if box is None else box
            comm = data._space.comm if comm is None else comm
        with collective_call(as_comm(comm), "interpolate"):
            request = Request(box, degree, tol, comm, max_degree, format, breaks)
            return cls(*approximate(data, request))._simplified()

    @property
    def degree(self) -> Shape:
        """The polynomial degree along each axis: with cuts, the highest of its pieces."""
        return self._space.degree

    @property
    def breaks(self) -> tuple[tuple[float, ...], ...]:
        """For each axis, the coordinates of the cuts. On one, the field is its upper piece."""
        return self._space.breaks

    @property
    def box(self) -> Box:
        """The pair (low, high) for each axis."""
        return self._space.box

    @property
    def ranks(self) -> Shape | None:
        """The Tucker ranks, or None in the full format."""
        return self._tensor.ranks

    @property
    def report(self) -> Report | None:
        """How the field was computed. None for the result of arithmetic or `diff`."""
        return self._report

    @limited_blas_threads()
    def __call__(self, *coordinates: Any) -> Any:
        """The values at points. The coordinates broadcast, and may differ between processes."""
        with self._collective("evaluate"):
            return evaluate(self._space, self._tensor, coordinates)

    def coefficients(self) -> Array:
        """The whole tensor of Chebyshev coefficients, gathered on every process."""
        if any(self.breaks):
            raise ProblemError(
                "a field with breaks has no single tensor of coefficients: restrict it to a box "
                "within one piece first"
            )
        size = self._space.dtype.itemsize * math.prod(self._space.shape)
        with self._collective("coefficients") as comm:
            if shortage := memory_shortage(size, comm):
                raise ProblemError(f"all the coefficients of degree {self.degree} need {shortage}")
            return self._tensor.to_array()

    @limited_blas_threads()
    def restrict(self, box: Any) -> "Field":
        """The same function on a box within this one, with the cuts that lie inside that."""
        with self._collective("restrict") as comm:
            with collective_errors(comm):
                space = restricted_space(self._space, box)
            require_same(comm, box=space.box)
            return Field(space, space.transferred(self._tensor, self._space))._simplified()

    def integral(self) -> Any:
        """The integral over the box."""
        rows = [basis.integrals()[None] for basis in self._space.bases]
        with self._collective("integral"):
            return self._tensor.contracted(rows).item()

    @limited_blas_threads()
    def norm(self) -> float:
        """The L² norm over the box."""
        with self._collective("norm"):
            unit = power_of_two_near(self._tensor.norm())
            scaled = self._tensor * (1 / unit)
            moments = scaled.mode_products([basis.gram_product for basis in self._space.bases])
            return unit * math.sqrt(max(scaled.inner(moments).real, 0.0))

    @limited_blas_threads()
    def diff(self, axis: int | str) -> "Field":
        """The derivative along an axis, given as 0, 1, 2 or "x", "y", "z"."""
        try:
            axis = as_axis(axis, self._space.dim)
        except ProblemError as error:
            share_failure(self._space.comm, error, "diff")
        derivative = self._space.bases[axis].derivative
        with self._collective("diff", is_local=axis != 0):
            return Field(self._space, self._tensor.mode_product(axis, derivative))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the field to an HDF5 file for `load`. A failure leaves an old file as it was."""
        with collective_call(self._space.comm, "save"):
            hdf5.write(path, [self._record()], "field")

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw slices and the coefficients' decay, and save the picture if there is a path.

        Returns the matplotlib Figure on process 0, and None on the others.
        """
        with collective_call(self._space.comm, "plot"):
            return plot({"u": self}, path)

    def __add__(self, other: "Field | float") -> "Field":
        if not isinstance(other, Field):
            if not is_number(other):
                return NotImplemented
            other = self._constant(other * 1.0)
        space = self._common_space(other)
        first, second = (u._moved_to(space) for u in (self, other))
        result = first + second
        if space.format.is_low_rank:
            result = result.truncated(EPS * max(first.norm(), second.norm()))
        return Field(space, result)

    __radd__ = __add__

    def __sub__(self, other: "Field | float") -> "Field":
        return self + -other if isinstance(other, Field) or is_number(other) else NotImplemented

    def __rsub__(self, other: float) -> "Field":
        return (-self).__add__(other)

    def __mul__(self, factor: complex) -> "Field":
        return Field(self._space, self._tensor * factor) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Field":
        return self * (1 / divisor) if is_number(divisor) else NotImplemented

    def __neg__(self) -> "Field":
        return self * -1.0

    def __repr__(self) -> str:
        ranks = f" and ranks {self.ranks}" if self.ranks else ""
        counts = " x ".join(str(len(cuts) + 1) for cuts in self.breaks)
        pieces = f" in {counts} pieces" if any(self.breaks) else ""
        return f"<Field of degree {self.degree}{ranks} on {list(self.box)}{pieces}>"

    def __copy__(self) -> "Field":
        return Field(self._space, self._tensor, self._report)

    def __getstate__(self) -> dict[str, Any]:
        if self._space.comm.size > 1:
            raise _SharedFieldError(
                f"a Field that {self._space.comm.size} processes share cannot be pickled or copied "
                "deeply: use its save method, or load it with comm=MPI.COMM_SELF. A Field never "
                "changes, so it needs no copy"
            )
        # Plain types only, so that a pickle outlives changes to the inner classes.
        box, tensor, report, pieces = self._record()
        arrays = [tensor.core, *tensor.factors] if isinstance(tensor, Tucker) else [tensor.slab()]
        return {"box": box, "arrays": arrays, "report": report, "pieces": pieces}

    def __setstate__(self, state: dict[str, Any]) -> None:
        first, *factors = state["arrays"]
        tensor = (
            Tucker(first, factors) if factors else FullTensor(first, first.shape, MPI.COMM_SELF)
        )
        record = hdf5.Record(state["box"], tensor, state["report"], state.get("pieces", {}))
        vars(self).update(vars(Field._of_record(record)))

    @classmethod
    def _of_record(cls, record: hdf5.Record) -> "Field":
        """The field that a file holds."""
        tensor, report = record.tensor, None
        box = as_box(record.box)
        # A plain axis has one coefficient for each of T_0 … T_degree.
        bases: list[Basis] = [ChebyshevBasis(side, n - 1) for side, n in zip(box, tensor.shape)]
        for axis, (cuts, degrees) in record.pieces.items():
            bases[axis] = PiecewiseBasis(box[axis], cuts, degrees)
        if record.report is not None:
            names = (entry.name for entry in fields(Report))
            report = Report(
                **{name: record.report[name] for name in names if name in record.report}
            )
        return cls(Space(tuple(bases), tensor.comm), tensor, report)

    @contextmanager
    def _collective(self, name: str, is_local: bool = False) -> Iterator[Comm]:
        """Run a method's body on the processes that it needs. In low rank each holds it all."""
        is_shared = not (is_local or self._space.format.is_low_rank)
        comm = self._space.comm if is_shared else MPI.COMM_SELF
        with collective_call(comm, f"{name} at degree {self.degree}"):
            yield comm

    def _with_report(self, report: Report) -> "Field":
        return Field(self._space, self._tensor, report)._simplified()

    def _simplified(self) -> "Field":
        return Field(self._space.simplified(), self._tensor, self._report)

    @property
    def _knots(self) -> tuple[tuple[float, ...], ...]:
        return self.breaks

    def _largest_value(self, margin: float = 0.0) -> float:
        """The largest modulus on the space's grid, shrunk by a share of each side at both ends."""
        maps = [basis.evaluation((1 - 2 * margin) * basis.points) for basis in self._space.bases]
        return broadcast(self._space.comm, self._tensor.mode_products(maps).largest_entry())

    def _record(self) -> hdf5.Record:
        """The field as a file holds it."""
        report = None if self._report is None else asdict(self._report)
        report = report and {name: value for name, value in report.items() if value != ""}
        pieces = {k: (b.cuts, b.degrees) for k, b in enumerate(self._space.bases) if b.cuts}
        return hdf5.Record(np.array(self.box), self._tensor, report, pieces)

    def _constant(self, value: complex) -> "Field":
        """A constant on the same box, in the same format."""
        space = Space.of_polynomials(self.box, (0,) * len(self.box), self._space.comm)
        space = space.with_format(self._space.format)
        ones = CP([basis.padded(np.ones((1, 1))) for basis in space.bases])
        return Field(space, space.format.from_cp(ones, space.comm) * value)

    def _common_space(self, other: "Field") -> Space:
        """The smallest space that holds both fields."""
        if self.box != other.box:
            raise ProblemError(f"the fields are on different boxes: {self.box} and {other.box}")
        if not same_processes(self._space.comm, other._space.comm):
            raise ProblemError("the fields are on different communicators")
        space = self._space.joined(other._space)
        return space.with_format(_common_format(space, self._space, other._space))

    def _moved_to(self, space: Space) -> Tensor:
        """`_coefficients_in`, as a call of the user's."""
        has_same_planes = space.bases[0].transfer_from(self._space.bases[0]) is None
        is_local = space.format.is_low_rank == self._space.format.is_low_rank and has_same_planes
        with self._collective("add", is_local):
            return self._coefficients_in(space)

    def _coefficients_in(self, space: Space) -> Tensor:
        return space.transferred(space.format.converted(self._tensor), self._space)

    def _slab_on(self, grid: Grid) -> Array | None:
        if grid.box != self.box or not same_processes(grid.comm, self._space.comm):
            return None
        if (line := on_long_line(self._space, self._tensor, grid.reference)) is not None:
            return line.reshape(grid.shape)[grid.slabs.owned]
        # Along a later axis, a slab of length 1 already stands for a constant.
        maps = [
            None if axis and basis.size == 1 else basis.evaluation(x)
            for axis, (basis, x) in enumerate(zip(self._space.bases, grid.reference))
        ]
        return self._tensor.mode_products(maps).slab()

    def _low_rank_on(self, grid: Grid) -> Tucker | None:
        if grid.box != self.box or not isinstance(self._tensor, Tucker):
            return None
        maps = [basis.evaluation(x) for basis, x in zip(self._space.bases, grid.reference)]
        values = self._tensor.mode_products(maps)
        return Tucker(values.core, values.factors, grid.comm)

    def _derivative_on(self, grid: Grid, orders: Shape) -> Array:
        """All the values of a derivative on a small grid, on every process."""
        axes = zip(self._space.bases, grid.reference, orders)
        return self._tensor.contracted([basis.evaluation(x, order) for basis, x, order in axes])


def _common_format(combined: Space, first: Space, second: Space) -> Format:
    """The format in which fields from two spaces are added."""
    if first.format.is_low_rank == second.format.is_low_rank:
        return first.format
    low_rank, full = (first, second) if first.format.is_low_rank else (second, first)
    fits = math.prod(combined.shape) <= _TOLERABLE_GROWTH * math.prod(full.shape)
    return full.format if fits else low_rank.format
