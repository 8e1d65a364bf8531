"""The Bratu problem −Δu = λ exp(u) in your own SNES, built on `Solver.mat` and `Field`."""

import numpy as np
from common import say
from petsc4py import PETSc

import kronspec as ks


def solve_bratu(strength, degree=24, extra_source=lambda x, y, z: 0):
    solver = ks.Solver(-ks.laplacian(), box=[(0, 1)] * 3, degree=degree)

    def residual(snes, x, result):
        u = solver.field(x)
        solver.mat.mult(x, result)
        result.axpy(-1, solver.rhs(lambda *p: strength * np.exp(u(*p)) + extra_source(*p)))

    snes = PETSc.SNES().create()
    x, result = solver.mat.createVecs()
    snes.setFunction(residual, result)
    # Newton's method takes the Jacobian by differences, and preconditions it with the Laplacian.
    snes.setJacobian(lambda snes, x, J, P: J.assemble(), solver.mat, solver.mat)
    PETSc.Options()["bratu_snes_mf_operator"] = True
    snes.setOptionsPrefix("bratu_")
    snes.ksp.pc.setType("python")
    snes.ksp.pc.setPythonType("kronspec.LaplaceLikePC")
    snes.setTolerances(rtol=1e-13)
    snes.setFromOptions()
    snes.solve(None, x)
    if snes.getConvergedReason() < 0:
        raise RuntimeError(f"Newton's method failed with reason {snes.getConvergedReason()}")
    return solver.field(x), snes.getIterationNumber()


if __name__ == "__main__":
    u, steps = solve_bratu(6)
    say(f"u at the centre is {u(0.5, 0.5, 0.5):.7f} after {steps} Newton steps")
