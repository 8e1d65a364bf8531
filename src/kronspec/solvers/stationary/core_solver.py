"""The KSP of a low-rank solve's projected equation, whose unknown is a core."""

import numpy as np

from ...errors import ProblemError
from ...formats.full import FullTensor
from ...formats.scaling import power_of_two_near
from ...kronecker.operators import TensorMap
from ...laplace.inverse import ApproximateInverse
from ...laplace.projection import CoreSolution
from ...petsc import krylov
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.vectors import solved, through_vecs

_MAX_ITERATIONS = 1000  # of all the cycles together
# A cycle's KSP stops at this reduction of the residual. It need not converge, since the next cycle
# starts from the true residual. Empirical.
_RTOL = 1e-5
# The steps that it may take, which double after each cycle that they were too few for. Empirical.
_FIRST_STEPS, _MOST_STEPS = 30, 120
# The values of options that only the full format can honour, with the reason.
_FULL_FORMAT_OPTIONS = {
    "kronspec_pc": ("low_order", "that PC needs the whole grid"),
    "kronspec_coefficients": ("grid", "that route needs the whole grid"),
    "kronspec_mat_type": ("aij", "the projected matrix is dense"),
}


def refuse_full_format_options(options: SolverOptions) -> None:
    """Raise `ProblemError` for an option that cannot apply in low rank. They must be active."""
    for name, (value, reason) in _FULL_FORMAT_OPTIONS.items():
        if options.text(name, "") == value:
            raise ProblemError(
                f"-{options.prefix}{name} {value} cannot apply in low rank, since "
                f"{reason}: leave it out, or use the full format"
            )


class CoreKSP:
    """The solves of one run of cycles, each by a new shell Mat and KSP, as the sizes change.

    The options must be active during a solve. -ksp_max_it limits the steps of all together.

    Attributes
    ----------
    iterations : int
        Those of all the solves so far.
    method : str
        The latest KSP in words.
    """

    def __init__(self, options: SolverOptions) -> None:
        self._prefix = options.prefix
        self._limit = int(options.real("ksp_max_it", _MAX_ITERATIONS))
        self._steps = _FIRST_STEPS
        self.iterations, self.method = 0, ""

    @property
    def is_spent(self) -> bool:
        """Whether the limit on the iterations has been reached."""
        return self.iterations >= self._limit

    def solve(self, operator: TensorMap, rhs: FullTensor) -> CoreSolution:
        """The solution of a projected equation, on every process. Collective."""
        comm, shape = rhs.comm, rhs.shape
        dtype = np.result_type(operator.dtype, rhs.dtype)
        unit = power_of_two_near(rhs.norm())  # PETSc's Krylov methods have absolute thresholds
        right = rhs.slab().astype(dtype, copy=False) / unit
        with krylov.ksp_for(operator, comm, self._prefix, _RTOL, dtype=dtype) as (_, ksp, _):
            ksp.setFromOptions()
            ksp.setTolerances(max_it=min(self._steps, self._limit - self.iterations))
            slabs = [through_vecs(lambda b: solved(ksp.solve, b, shape, comm), right, dtype)]
            if not np.isfinite(FullTensor(slabs[0], shape, comm).norm()):
                slabs[0][...] = 0  # a KSP that has broken down leaves the whole error
            if not krylov.is_direct(ksp):
                # A small step says nothing if the KSP has failed, as it may with any options.
                inverse = laplace_inverse_of(ksp) or ApproximateInverse(operator, comm)
                slabs.append(inverse.apply(right - operator.apply(slabs[0], comm)))
            steps, self.method = max(ksp.getIterationNumber(), 1), krylov.describe(ksp)
        self.iterations += steps
        if steps >= self._steps:
            self._steps = min(2 * self._steps, _MOST_STEPS)
        core, *error = (FullTensor(unit * slab, shape, comm).to_array() for slab in slabs)
        return CoreSolution(core, error[0] if error else None, steps)
