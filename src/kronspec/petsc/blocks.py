"""A block operator as a shell Mat that PCFIELDSPLIT can split, and the PC of its blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import ProblemError
from ..laplace.settings import DEFAULT_SETTINGS, Settings
from ..parallel.meeting import check_in_step
from ..parallel.messages import allgather, global_max
from .error_translation import petsc_callback
from .options import read_settings
from .runtime import PETSc


class BlockOperator(ABC):
    """A real linear map of vectors that have a part for each of some named fields.

    On each process the parts follow one another. A complex PETSc holds the same real entries.

    Attributes
    ----------
    names : list of str
    sizes : list of int
        The lengths of this process's parts.
    """

    names: list[str]
    sizes: list[int]
    comm: Comm

    @abstractmethod
    def apply(self, parts: dict[int, Array], rows: Sequence[int]) -> list[Array]:
        """Some parts of the image, where the parts that are not given are zero. Collective."""

    @abstractmethod
    def precondition(self, parts: dict[int, Array], settings: Settings) -> list[Array]:
        """The approximate solution with the block of these fields alone. Collective."""

    @abstractmethod
    def describe(self, fields: Sequence[int]) -> list[str]:
        """The lines of a view of `precondition`."""

    def split(self, vec: Any, fields: Sequence[int] | None = None) -> dict[int, Array]:
        """The parts of a Vec, which has all the fields or some. They are not to be changed."""
        return self.parts_of(vec.getArray(readonly=True).real, fields)

    def parts_of(self, entries: Array, fields: Sequence[int] | None = None) -> dict[int, Array]:
        """`split`, for this process's entries."""
        fields, entries = (
            range(len(self.sizes)) if fields is None else fields,
            np.ascontiguousarray(entries),
        )
        return dict(zip(fields, np.split(entries, np.cumsum([self.sizes[i] for i in fields])[:-1])))


def write_parts(vec: Any, parts: Sequence[Array]) -> None:
    """Set a Vec to parts that follow one another."""
    with vec as entries:
        np.concatenate(parts, out=entries)


def create_block_mat(
    operator: BlockOperator, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
) -> Any:
    """Return a new Mat for the whole operator, or for some of its fields. Collective."""
    check_in_step(operator.comm, (rows, columns))
    every = range(len(operator.sizes))
    block = _Block(operator, rows or every, columns or every)
    sizes = [(sum(operator.sizes[i] for i in own), None) for own in (block.rows, block.columns)]
    mat = PETSc.Mat().createPython(sizes, block, operator.comm)
    mat.setUp()
    mat.assemble()
    return mat


class _Block:
    """The context of a Mat. petsc4py calls its methods for the operations of the same names."""

    def __init__(
        self, operator: BlockOperator, rows: Sequence[int], columns: Sequence[int]
    ) -> None:
        self.operator, self.rows, self.columns = operator, [*rows], [*columns]
        self._factor = 1.0

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        with petsc_callback():
            operator = self.operator
            parts = operator.split(x, self.columns)
            if len(self.rows) < len(self.columns):  # a sweep has yet to reach most fields
                is_used = global_max(operator.comm, [part.any() for part in parts.values()])
                parts = {i: part for (i, part), used in zip(parts.items(), is_used) if used}
            if parts:
                write_parts(y, operator.apply(parts, self.rows))
            else:
                y.zeroEntries()
            if self._factor != 1:
                y.scale(self._factor)

    def scale(self, mat: Any, factor: float) -> None:
        self._factor *= factor

    def assemblyEnd(self, mat: Any, kind: int) -> None:
        self._factor = 1.0  # the operator has been set anew

    def createSubMatrix(self, mat: Any, rows: Any, columns: Any, previous: Any) -> Any:
        if previous:
            previous.assemble()
            return previous
        with petsc_callback():
            own_rows = self._fields(rows, self.rows, mat.getOwnershipRange()[0])
            own_columns = self._fields(columns, self.columns, mat.getOwnershipRangeColumn()[0])
            return create_block_mat(self.operator, own_rows, own_columns)

    def _fields(self, chosen: Any, fields: list[int], start: int) -> list[int]:
        sizes, indices = [self.operator.sizes[i] for i in fields], chosen.getIndices()
        has = np.isin(start + np.cumsum([0, *sizes[:-1]]), indices) & (np.array(sizes) > 0)
        return [i for i, is_in in zip(fields, global_max(self.operator.comm, has)) if is_in]

    def view(self, mat: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            rows, columns = (
                ", ".join(self.operator.names[i] for i in own) for own in (self.rows, self.columns)
            )
            viewer.printfASCII(f"  Jacobian of the equations of {rows} in {columns}\n")


class BlockPC:
    """The context of the Python PC that asks its Pmat's `BlockOperator` to precondition.

    Its options are ``-pc_laplace_method`` and ``-pc_laplace_block_size``.
    """

    def __init__(self, settings: Settings = DEFAULT_SETTINGS) -> None:
        self._settings = settings

    def setFromOptions(self, pc: Any) -> None:
        with petsc_callback():
            self._settings = read_settings(pc.getOptionsPrefix())

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        with petsc_callback():
            block = _block_of(pc)
            write_parts(
                y, block.operator.precondition(block.operator.split(x, block.rows), self._settings)
            )

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            for line in self.describe(pc):
                viewer.printfASCII(f"  {line}\n")

    def describe(self, pc: Any) -> list[str]:
        block = _block_of(pc)
        return list(block.operator.describe(block.rows))


def is_block(mat: Any) -> bool:
    """Return whether a Mat is one from `create_block_mat`."""
    return bool(mat) and mat.getType() == "python" and isinstance(mat.getPythonContext(), _Block)


def _block_of(pc: Any) -> _Block:
    if not is_block(pmat := pc.getOperators()[1]):
        raise ProblemError(f"kronspec's PC cannot take a block of type {pmat.getType()}")
    return pmat.getPythonContext()


def split_defaults(names: Sequence[str], prefix: str = "") -> dict[str, str]:
    """Return the options that give each split a `BlockPC`."""
    own = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.BlockPC"}
    return {
        f"{prefix}fieldsplit_{name}_{key}": value for name in names for key, value in own.items()
    }


def set_block_pc(pc: Any, operator: BlockOperator, order: Sequence[int] | None) -> None:
    """Make a PC a `BlockPC`, or with an `order` of the fields a multiplicative PCFIELDSPLIT.

    Call it before `setFromOptions`. Collective.
    """
    options = PETSc.Options(pc.getOptionsPrefix())
    kind = options.getString("pc_type", "python" if order is None else "fieldsplit")
    if kind == "python":
        pc.setType(kind)
        pc.setPythonContext(BlockPC())
    elif kind == "fieldsplit":
        pc.setType(kind)
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        before = sum(allgather(operator.comm, sum(operator.sizes))[: operator.comm.rank])
        starts = before + np.cumsum([0, *operator.sizes])
        fields = [*(order or range(len(operator.sizes)))]
        if options.getString("pc_fieldsplit_type", "") == "schur":
            fields.reverse()  # the complement is the last split's, and multipliers came first
        for i in fields:
            indices = PETSc.IS().createStride(operator.sizes[i], int(starts[i]), 1, operator.comm)
            pc.setFieldSplitIS((operator.names[i], indices))
            indices.destroy()
