"""`Field`: a function on a box, held as a tensor of coefficients."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm, Shape
from ..basis.interface import Basis
from ..basis.pieces.piecewise import PiecewiseBasis
from ..basis.polynomial import ChebyshevBasis
from ..errors import ProblemError, brief
from ..formats.format import TUCKER
from ..formats.full import FullTensor
from ..formats.scaling import power_of_two_near
from ..formats.tensor import Tensor
from ..formats.trains.train import TensorTrain
from ..formats.tucker import Tucker
from ..io import hdf5
from ..parallel.collective import collective_call, collective_errors, require_same
from ..parallel.communicator import as_comm, same_processes
from ..parallel.failures import share_failure
from ..parallel.memory import memory_shortage
from ..parallel.messages import broadcast
from ..parallel.threads import limited_blas_threads
from .approximation import approximate
from .box import MAX_GRID_DIMENSION, Box, as_axis, as_box, as_face
from .evaluation import evaluate, on_long_line
from .extrema import greatest, least
from .grid import Grid
from .parts import conjugate, imaginary_part, real_part
from .pieces.restriction import restricted_space
from .products import synthesis
from .report import Report
from .request import Request
from .sampling.data import Data, TensorData
from .space import Space
from .trains.interpolation import interpolate_train
from .trains.values import norm_of
from .views import plot


class _SharedFieldError(ProblemError, TypeError):
    """A refusal to pickle, which Python's own code expects to be a TypeError."""


class Field(TensorData):
    """A polynomial on a box, u = Σ c_ijk T_i(x) T_j(y) T_k(z), shared among the processes.

    With `breaks` it is one such polynomial on each piece.
    Fields come from the solvers and `Field.interpolate`. They can be called and used as data.
    With each other and with numbers, ``+ - * / **``, `abs` and NumPy's ufuncs give a field that is
    resolved to rounding error. Those and the methods are collective; attributes are local.

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.Field.interpolate(lambda x, y: x * y**2, box=[(0, 1), (0, 3)])
    >>> round(u.integral(), 12), round(float(u.diff("y")(0.5, 2.0)), 12)
    (4.5, 2.0)
    >>> round((u * u - u).min(), 12), round(u.diff("x").integral(face="x+"), 12)
    (-0.25, 9.0)
    """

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
            if request.is_train:
                space = request.space(request.degree or request.max_degree)
                goals = request.tol, request.degree is not None, request.must_meet_tol
                return cls(*interpolate_train(data, space, *goals, "the data"))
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
        """The ranks of a Tucker core, or between the axes of a train. None in the full format."""
        return self._tensor.ranks

    @property
    def report(self) -> Report | None:
        """How the field was computed. None for the result of arithmetic or `diff`."""
        return self._report

    @property
    def real(self) -> "Field":
        """The real part."""
        return Field(self._space, real_part(self._tensor))

    @property
    def imag(self) -> "Field":
        """The imaginary part, as a real field."""
        return Field(self._space, imaginary_part(self._tensor))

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
        size = min(self._space.dtype.itemsize * self._space.entries, sys.float_info.max)
        with self._collective("coefficients") as comm:
            if shortage := memory_shortage(size, comm):
                raise ProblemError(
                    f"all the coefficients of degree {brief(self.degree)} need {shortage}"
                )
            return self._tensor.to_array()

    @limited_blas_threads()
    def restrict(self, box: Any) -> "Field":
        """The same function on a box within this one, with the cuts that lie inside that."""
        with self._collective("restrict") as comm:
            with collective_errors(comm):
                space = restricted_space(self._space, box)
            require_same(comm, box=space.box)
            return Field(space, space.transferred(self._tensor, self._space))._simplified()

    def integral(self, face: str | None = None) -> Any:
        """The integral over the box, or over a face such as "x+": in 1-D, the value there."""
        rows = [basis.integrals()[None] for basis in self._space.bases]
        with self._collective("integral") as comm:
            require_same(comm, face=repr(face))
            if face is not None:
                axis, side = as_face(face, self._space.dim)
                rows[axis] = self._space.bases[axis].vandermonde(np.array([float(side)]))
            return self._tensor.contracted(rows).item()

    @limited_blas_threads()
    def min(self) -> float:
        """The least value of a real field in the closed box, on either side of any cut."""
        with self._collective("min"):
            return least(*self._searchable("minimum")).value

    @limited_blas_threads()
    def max(self) -> float:
        """The greatest value of a real field in the closed box, on either side of any cut."""
        with self._collective("max"):
            return greatest(*self._searchable("maximum")).value

    def conj(self) -> "Field":
        """The complex conjugate."""
        return Field(self._space, conjugate(self._tensor))

    @limited_blas_threads()
    def norm(self) -> float:
        """The L² norm over the box."""
        with self._collective("norm"):
            if isinstance(self._tensor, TensorTrain):
                return norm_of(self._tensor, self.box)
            unit = power_of_two_near(self._tensor.norm())
            scaled = self._tensor * (1 / unit)
            moments = scaled.mode_products([basis.gram_product for basis in self._space.bases])
            return unit * math.sqrt(max(scaled.inner(moments).real, 0.0))

    @limited_blas_threads()
    def diff(self, axis: int | str) -> "Field":
        """The derivative along an axis, given by its number from 0, or as "x", "y" or "z"."""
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

    def __add__(self, other: "Field | complex") -> "Field":
        return _applied(np.add, self, other)

    def __radd__(self, other: complex) -> "Field":
        return _applied(np.add, other, self)

    def __sub__(self, other: "Field | complex") -> "Field":
        return _applied(np.subtract, self, other)

    def __rsub__(self, other: complex) -> "Field":
        return _applied(np.subtract, other, self)

    def __mul__(self, other: "Field | complex") -> "Field":
        return _applied(np.multiply, self, other)

    def __rmul__(self, other: complex) -> "Field":
        return _applied(np.multiply, other, self)

    def __truediv__(self, other: "Field | complex") -> "Field":
        return _applied(np.divide, self, other)

    def __rtruediv__(self, other: complex) -> "Field":
        return _applied(np.divide, other, self)

    def __pow__(self, other: "Field | complex") -> "Field":
        return _applied(np.power, self, other)

    def __rpow__(self, other: complex) -> "Field":
        return _applied(np.power, other, self)

    def __neg__(self) -> "Field":
        return _applied(np.negative, self)

    def __pos__(self) -> "Field":
        return _applied(np.positive, self)

    def __abs__(self) -> "Field":
        return _applied(np.absolute, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _applied(ufunc, *inputs, method=method, **keywords)

    def __repr__(self) -> str:
        ranks = f" and ranks {brief(self.ranks)}" if self.ranks else ""
        counts = " x ".join(str(len(cuts) + 1) for cuts in self.breaks)
        pieces = f" in {counts} pieces" if any(self.breaks) else ""
        sides = brief(self.box)[1:-1].rstrip(",")
        return f"<Field of degree {brief(self.degree)}{ranks} on [{sides}]{pieces}>"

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
        state = {"box": box, "report": report, "pieces": pieces}
        if isinstance(tensor, TensorTrain):
            return state | {"cores": tensor.cores}
        arrays = [tensor.core, *tensor.factors] if isinstance(tensor, Tucker) else [tensor.slab()]
        return state | {"arrays": arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensor: Tensor
        if "cores" in state:
            tensor = TensorTrain(state["cores"])
        else:
            core, *factors = state["arrays"]
            tensor = (
                Tucker(core, factors) if factors else FullTensor(core, core.shape, MPI.COMM_SELF)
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

    def _searchable(self, name: str) -> tuple[Space, Tensor]:
        """The space and the tensor in which to look for an extremum, or a refusal."""
        if self._space.dtype.kind == "c":
            raise ProblemError(
                f"a complex field has no {name}: take that of its .real, its .imag or its abs()"
            )
        if not isinstance(self._tensor, TensorTrain):
            return self._space, self._tensor
        if self._space.dim > MAX_GRID_DIMENSION:
            raise ProblemError(
                f"a field has a {name} only in up to {MAX_GRID_DIMENSION} dimensions, since no "
                "search is sure to find it in more"
            )
        tensor = self._tensor.to_tucker()
        return self._space.holding(tensor), tensor

    def _coefficients_in(self, space: Space) -> Tensor:
        return space.transferred(space.format.converted(self._tensor), self._space)

    def _slab_on(self, grid: Grid) -> Array | None:
        if grid.box != self.box or not same_processes(grid.comm, self._space.comm):
            return None
        is_own_line = grid.bases is not None and any(self.breaks)  # which is sampled by piece
        line = None if is_own_line else on_long_line(self._space, self._tensor, grid.reference)
        if line is not None:
            return line.reshape(grid.shape)[grid.slabs.owned]
        # Along a later axis, a slab of length 1 already stands for a constant.
        maps = [
            None if axis and basis.size == 1 else basis.evaluation(x)
            for axis, (basis, x) in enumerate(zip(self._space.bases, grid.reference))
        ]
        for axis, (own, its) in enumerate(zip(self._space.bases, grid.bases or ())):
            if own.cuts and own.cuts == its.cuts and np.less_equal(own.degrees, its.degrees).all():
                maps[axis] = synthesis(own, its)
        return self._tensor.mode_products(maps).slab()

    def _low_rank_on(self, grid: Grid) -> Tucker | None:
        if grid.box != self.box or not self._space.format.is_low_rank:
            return None
        maps = [basis.evaluation(x) for basis, x in zip(self._space.bases, grid.reference)]
        values = TUCKER.converted(self._tensor).mode_products(maps)
        assert isinstance(values, Tucker)
        return Tucker(values.core, values.factors, grid.comm)

    def _train_on(self, box: Box) -> TensorTrain | None:
        return self._tensor if box == self.box and isinstance(self._tensor, TensorTrain) else None

    def _derivative_on(self, grid: Grid, orders: Shape) -> Array:
        """All the values of a derivative on a small grid, on every process."""
        axes = zip(self._space.bases, grid.reference, orders)
        return self._tensor.contracted([basis.evaluation(x, order) for basis, x, order in axes])


def _applied(ufunc: np.ufunc, *operands: Any, **keywords: Any) -> Any:
    from .arithmetic import applied  # which is written in terms of this class

    return applied(ufunc, operands, **keywords)
