"""GMRES(15) for −∇·(a∇u) = f with a of rank two: the paper's three curves, and the default."""

import numpy as np
import separable_diffusion
from common import curves, draw, say, sines, sines_gradient

import kronspec as ks

a = ks.Separable([(lambda t: 1 + t**2,) * 3, (np.exp,) * 3])


def f(*p):
    exponential = np.exp(sum(p)) * (3 * np.pi**2 * sines(*p) - sum(sines_gradient(*p)))
    return separable_diffusion.f(*p) + exponential


def residuals(preconditioner, **options):
    options |= {"ksp_gmres_restart": 15, "ksp_max_it": 100}
    with ks.Solver(-ks.div_grad(a), degree=30, preconditioner=preconditioner, options=options) as s:
        history = []
        s.ksp.setMonitor(lambda ksp, iteration, norm: history.append((iteration, norm)))
        s.ksp.solve(s.rhs(f), s.mat.createVecRight())
    iterations, norms = np.transpose(history)
    return iterations, norms / norms[0]


def main():
    constant = -ks.Field.interpolate(a).norm() * ks.laplacian()
    lines = {
        "none": residuals(constant, pc_type="none"),
        "constant coefficient": residuals(constant),
        "separable coefficient": residuals(-ks.div_grad(separable_diffusion.a)),
        "automatic": residuals(None),
    }
    draw(__file__, curves(lines, "Preconditioners", "iteration", "relative residual"))
    return {label: int(iterations[-1]) for label, (iterations, _) in lines.items()}


if __name__ == "__main__":
    say("iterations:", main())
