"""A system's Jacobian and its preconditioner, scaled and laid out as PETSc needs them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Evaluation
from ...discretize.system.inverses import (
    DenseInverse,
    LaplaceInverse,
    SchurInverse,
    Stages,
    level_weight,
    needs_schur,
)
from ...discretize.system.linearization import Linearization
from ...discretize.system.stacks import largest
from ...errors import ProblemError
from ...fields.box import volume
from ...laplace.settings import Settings
from ...parallel.messages import broadcast
from ...petsc import krylov
from ...petsc.blocks import BlockOperator, set_block_pc, split_defaults
from ...petsc.options import SolverOptions, read_settings
from ...petsc.runtime import PETSc

MOST_DENSE = 4200  # unknowns, whose LU factors take a second or two
_BASIS_BYTES, _SHORTEST_RESTART, _LONGEST_RESTART = 2**30, 30, 300  # of GMRES, on each process
_MOST_ITERATIONS, _MOST_BEFORE_DENSE = 1200, 300
_MATRIX_FREE_PCS = ("python", "fieldsplit", "none", "ksp")
_TR_TRANSPOSES = (3, 19)  # the versions after the last that is known to need none
_LEAST_RATIO = 1e-4  # a contrast asks for no more digits than these


def option_defaults(names: Sequence[str]) -> dict[str, Any]:
    """The defaults of the options database for a system with these unknowns."""
    return {
        **krylov.option_defaults(),
        **split_defaults(names),
        "snes_linesearch_minlambda": 1e-3,  # continuation does better than shorter steps
    }


def refuse_assembly(options: SolverOptions) -> None:
    """Raise `ProblemError` if the active options need a Jacobian's entries or its transpose."""
    allowed = {"kronspec_mat_type": ("shell",), "kronspec_pc": ("auto", "laplace")}
    allowed |= dict.fromkeys(options.matching(r"(fieldsplit_\w+_)?pc_type$"), _MATRIX_FREE_PCS)
    if (
        options.text("snes_type", "").startswith("newtontr")
        and PETSc.Sys.getVersion() >= _TR_TRANSPOSES
    ):
        raise ProblemError(
            "in this PETSc a trust region needs the transpose of the Jacobian, which kronspec does "
            "not have: use a line search"
        )
    for name, values in allowed.items():
        if (value := options.text(name, values[0])) not in values:
            raise ProblemError(
                f"-{options.prefix}{name} {value} cannot be used, since the Jacobian of a "
                f"nonlinear equation or a system is never assembled: use {' or '.join(values)}"
            )


def has_chosen_pc(options: SolverOptions) -> bool:
    """Whether the user has said anything about the PC."""
    defaults = split_defaults([""]).values()
    chosen = options.matching("pc_|fieldsplit_").values()
    return any(value not in defaults for value in chosen) or options.has("pc_type")


class Jacobian(BlockOperator):
    """The Jacobian of equations in so many states, whose unknowns are each divided by a scale.

    A preconditioned residual then shows the relative errors of them all. It is collective.

    Attributes
    ----------
    scales, row_scales : ndarray
        What each unknown and each equation is divided by.
    is_dense : bool
        Whether the PC is the LU factors of the whole.
    extra : callable or None
        A further term, as a map between lists of stacks.
    """

    def __init__(
        self, system: DiscreteSystem, count: int, prefix: str, is_dense: bool, dtype: Any = float
    ) -> None:
        self.system, self.comm, self.names = system, system.comm, system.problem.names
        self.is_dense, self._prefix, self._dtype = (
            is_dense,
            prefix,
            np.result_type(system.problem.dtype, dtype),
        )
        self._shapes = [unknown.zeros(count).shape for unknown in system.unknowns]
        self.sizes = [math.prod(shape) * self._dtype.itemsize // 8 for shape in self._shapes]
        self.scales = self.row_scales = np.ones(len(self.names))
        self.extra: Callable[[dict[int, Array]], list[Array]] | None = None
        self._inverses: dict[int, Any] = {}
        self._dense: DenseInverse | None = None
        self._stale: set[int] = set()
        self.stages = Stages(None)

    def set_state(self, equations: Equations, at: Evaluation, keeps_pc: bool = False) -> None:
        """Linearize at a state. The PC follows when it is next needed, unless it is kept."""
        self._linearization = Linearization(equations.form, at)
        matrix = equations.instant.matrix
        if not np.array_equal(matrix, self.stages.matrix):  # type: ignore[arg-type]
            self.stages = Stages(matrix)
        if not keeps_pc:
            self.frozen = self._linearization if matrix is None else equations.frozen(at)
            self._stale, self._dense = {*range(len(self.names))}, None

    def set_levels(self, rate: float) -> None:
        """Weigh the means of the free levels to suit the PC. The residual depends on that."""
        weights = {i: level_weight(self.frozen, i, rate) for i in self.system.level_weights}
        self.system.level_weights = broadcast(self.comm, weights)

    def set_scales(self, sizes: Array, rate: float) -> None:
        """Scale for unknowns of about these sizes."""
        scales = self.frozen.scales(sizes, rate)
        scales = np.where(scales > 0, scales, scales.max() or 1.0)
        rows = (self.frozen.magnitudes(rate) * scales).max(axis=1) * volume(self.system.space.box)
        self.scales, self.row_scales = broadcast(self.comm, (scales, np.where(rows > 0, rows, 1.0)))

    # Between stacks and the parts of a Vec

    def stacks(self, parts: dict[int, Array], are_rows: bool = False) -> dict[int, Array]:
        scales = self.row_scales if are_rows else self.scales
        return {
            i: (p * scales[i]).view(self._dtype).reshape(self._shapes[i]) for i, p in parts.items()
        }

    def parts(self, stacks: dict[int, Array], are_rows: bool = False) -> list[Array]:
        scales = self.row_scales if are_rows else self.scales
        with np.errstate(all="ignore"):
            scaled = self.typed([stack / scales[i] for i, stack in stacks.items()])
        return [stack.ravel().view(float) for stack in scaled]

    def typed(self, stacks: list[Array]) -> list[Array]:
        """Stacks in the scalar type of the unknowns."""
        if not all(np.can_cast(stack.dtype, self._dtype) for stack in stacks):
            raise ProblemError(
                "some data has turned out to be complex, which it was not where it was first "
                "sampled: give the guess or the initial state a tiny imaginary part"
            )
        return [np.ascontiguousarray(stack, self._dtype) for stack in stacks]

    # The operator

    def apply(self, parts: dict[int, Array], rows: Sequence[int]) -> list[Array]:
        stacks = self.stacks(parts)
        images = self._linearization.apply(stacks, rows)
        if self.extra is not None and len(rows) == len(self.names):
            images = [*map(np.add, images, self.extra(stacks))]
        return self.parts(dict(zip(rows, images)), are_rows=True)

    def precondition(self, parts: dict[int, Array], settings: Settings) -> list[Array]:
        return self.parts(self.solve_blocks(self.stacks(parts, are_rows=True), settings))

    def solve_blocks(
        self, stacks: dict[int, Array], settings: Settings | None = None
    ) -> dict[int, Array]:
        """The dense solution, or else that of each block on its own."""
        if self.is_dense:
            self._dense = self._dense or DenseInverse(self.frozen)
            return dict(enumerate(self._dense.solve([*stacks.values()], self.stages)))
        return {i: self._inverse(i, settings).solve(s, self.stages) for i, s in stacks.items()}

    def _inverse(self, index: int, settings: Settings | None) -> Any:
        if index in self._stale:
            own = f"fieldsplit_{self.names[index]}_" if len(self.names) > 1 else ""
            kind = SchurInverse if needs_schur(self.frozen, index) else LaplaceInverse
            settings = settings or read_settings(self._prefix + own)
            self._inverses[index] = kind(self.frozen, index, settings, self._inverses.get(index))
            self._stale.remove(index)
        return self._inverses[index]

    def describe(self, fields: Sequence[int]) -> list[str]:
        if self.is_dense:
            return ["dense LU factors of the whole Jacobian"]
        return [line for i in fields for line in self._inverse(i, None).describe()]

    @property
    def least_ratio(self) -> float:
        """About the least that a preconditioned residual can be, over the error."""
        blocks = () if self.is_dense else range(len(self.names))
        return max(
            min((self._inverse(i, None).least_ratio for i in blocks), default=1), _LEAST_RATIO
        )

    def estimated_sizes(self, residual: list[Array]) -> Array:
        """About the sizes of the unknowns that would remove a residual."""
        stacks = dict(enumerate(self.typed(residual)))
        return np.nan_to_num(largest([*self.solve_blocks(stacks).values()], self.comm), posinf=0.0)

    def configure(self, ksp: Any, may_split: bool = True) -> None:
        """Give a KSP its defaults. Call it before `setFromOptions`."""
        total = self.system.size * self._shapes[0][1] * self._dtype.itemsize / self.comm.size
        ksp.setType("gmres")
        ksp.setGMRESRestart(int(np.clip(_BASIS_BYTES / total, _SHORTEST_RESTART, _LONGEST_RESTART)))
        most = _MOST_BEFORE_DENSE if self.system.size <= MOST_DENSE else _MOST_ITERATIONS
        ksp.setTolerances(divtol=1e10, max_it=most)
        order = None
        if may_split and len(self.names) > 1 and not self.is_dense:
            # The sweep solves the upper triangle: the multipliers, and then from the last unknown.
            is_multiplier = self.system.problem.structure.is_multiplier
            order = sorted(range(len(self.names)), key=lambda i: (not is_multiplier[i], -i))
        set_block_pc(ksp.pc, self, order)

    def method(self, ksp: Any) -> str:
        """A KSP and its PC in words."""
        names = {"python": "Laplace-like", "fieldsplit": f"fieldsplit ({', '.join(self.names)})"}
        pc = "dense LU" if self.is_dense else names.get(ksp.pc.getType(), ksp.pc.getType())
        return f"{ksp.getType()} with PC {pc}"
