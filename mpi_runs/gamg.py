"""Set-up plus solve on a DMDA with 128³ points, to 1e-10: LaplaceLikePC against GAMG."""

import sys
import time
from pathlib import Path

import measure
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from dmda_diffusion import PETSc, assemble, varying

import kronspec as ks


def timed(A, b, kind):
    start = time.perf_counter()
    ksp, x = PETSc.KSP().create(), b.duplicate()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-10)
    ksp.pc.setType(kind)
    if kind == "python":
        ksp.pc.setPythonContext(ks.LaplaceLikePC())
    ksp.setFromOptions()
    ksp.solve(b, x)
    result = time.perf_counter() - start, ksp.getIterationNumber()
    assert ksp.getConvergedReason() > 0
    ksp.destroy()
    return result


if __name__ == "__main__":
    da, rows = PETSc.DMDA().create(sizes=(128,) * 3, stencil_width=1, stencil_type="star"), []
    for name, a in (("1", lambda x, y, z: 1.0), ("2 + sin(3xy + z)", varying)):
        A, b = assemble(da, a)
        A.setOption(PETSc.Mat.Option.SPD, True)
        with threadpool_limits(1):
            ours, gamg = (min(timed(A, b, kind) for _ in range(2)) for kind in ("python", "gamg"))
        row = dict(zip(("seconds", "iterations", "GAMG, s", "GAMG's iterations"), ours + gamg))
        rows.append({"a": name, **row, "speed-up": gamg[0] / ours[0]})
    if PETSc.COMM_WORLD.rank == 0:
        measure.publish("gamg", rows)
