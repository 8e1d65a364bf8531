"""Air in a cube with one hot and one cold wall: Navier–Stokes with buoyancy, at Ra = 10⁴.

The pressure is in no equation of its own, so kronspec takes it for a multiplier. The Nusselt number
is the heat that crosses the cube, over what conduction alone would carry.
"""

import numpy as np
from common import draw, say

import kronspec as ks
from kronspec import Dx, Dy, Dz

PRANDTL, RAYLEIGH = 0.71, 1e4
u, v, w, p, T = map(ks.Unknown, "uvwpT")


def convection(degree=20):
    lap = ks.laplacian()
    carried = lambda a: u * Dx(a) + v * Dy(a) + w * Dz(a)
    equations = {
        u: carried(u) + Dx(p) - PRANDTL * lap(u),
        v: carried(v) + Dy(p) - PRANDTL * lap(v),
        w: carried(w) + Dz(p) - PRANDTL * lap(w) - PRANDTL * RAYLEIGH * T,
        p: Dx(u) + Dy(v) + Dz(w),
        T: carried(T) - lap(T),
    }
    walls = {"x-": ks.Dirichlet(0.5), "x+": ks.Dirichlet(-0.5), "*": ks.Neumann(0)}
    return ks.solve(equations, bc={T: walls}, box=[(0, 1)] * 3, degree=degree)


def nusselt(flow):
    # The mean over all the planes converges faster than -Dx(flow[T]).integral(face="x-").
    return (flow[u] * flow[T] - Dx(flow[T])).integral()


def main():
    flow, line = convection(), np.linspace(0, 1, 120)
    heat, across, up = (flow[key](line, 0.5, line[:, None]) for key in (T, u, w))

    def panel(axes):
        axes.figure.colorbar(axes.contourf(line, line, heat, 30, cmap="RdBu_r"))
        axes.streamplot(line, line, across, up, color="k", linewidth=0.5)
        axes.set(title="Temperature and flow at y = 1/2", xlabel="x", ylabel="z", aspect="equal")

    draw(__file__, panel)
    return nusselt(flow)


if __name__ == "__main__":
    say("Nusselt number:", main())
