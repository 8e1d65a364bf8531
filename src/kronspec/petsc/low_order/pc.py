"""Low-order differences as a PETSc preconditioner."""

from typing import Any

from ...discretize.low_order.differential_map import differential_map_in
from ...kronecker.operators import TensorMap
from ..error_translation import petsc_hook
from ..mats.shell import operator_of
from ..vectors import slab_of, writing
from .inverse import LowOrderInverse


class LowOrderPC:
    """The context of a Python PC that solves with upwinded differences on the Chebyshev grid.

    It follows its Pmat while that remembers its equation, and else keeps to the last operator
    that did, which is `operator` at first. `reason` says why it was chosen. PETSc calls its
    methods, collectively.
    """

    def __init__(self, operator: TensorMap, reason: str) -> None:
        self._operator, self._reason = operator, reason
        self._inverse: LowOrderInverse | None = None

    @petsc_hook
    def setUp(self, pc: Any) -> None:
        """Assemble the differences and set up the inner KSP, unless the operator is as it was."""
        operator = operator_of(pc.getOperators()[1])
        if operator is not self._operator and operator and differential_map_in(operator):
            self._operator = operator
            self.reset(pc)
        if self._inverse is None:
            self._inverse = LowOrderInverse(self._operator, pc.getOptionsPrefix())

    def inverse(self, pc: Any) -> LowOrderInverse:
        """Return the inverse, which is set up if need be: a new context gets no `setUp`."""
        if self._inverse is None:
            self.setUp(pc)
        assert self._inverse is not None
        return self._inverse

    @petsc_hook
    def apply(self, pc: Any, x: Any, y: Any, transposed: bool = False) -> None:
        """Set y to the preconditioner times x."""
        inverse = self.inverse(pc)
        with writing(y, self._operator.shape_in) as out:
            inverse.apply(slab_of(x, self._operator.shape_in), out, transposed)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """Set y to the preconditioner's transpose times x."""
        self.apply(pc, x, y, True)

    def view(self, pc: Any, viewer: Any) -> None:
        """Print why this PC was chosen, and the inner KSP, to an ASCII viewer."""
        if viewer.getType() != "ascii":
            return
        grid = " x ".join(map(str, self._operator.shape_in))
        viewer.printfASCII(f"  low-order preconditioner: upwinded differences on {grid} points\n")
        viewer.printfASCII(f"  chosen because {self._reason}\n")
        if self._inverse is not None:
            viewer.pushASCIITab()
            self._inverse.ksp.view(viewer)
            viewer.popASCIITab()

    def reset(self, pc: Any) -> None:
        """Free what `setUp` made."""
        if self._inverse is not None:
            self._inverse.destroy()
        self._inverse = None

    destroy = reset


def low_order_inverse_of(ksp: Any) -> LowOrderInverse | None:
    """Return the low-order inverse in a KSP's PC, or None for another PC. Collective."""
    pc = ksp.pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context.inverse(pc) if isinstance(context, LowOrderPC) else None
