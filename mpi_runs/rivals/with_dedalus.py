"""Poisson's equation by Dedalus: with_dedalus.py cube|channel DEGREE [DEGREE_IN_Z].

The error is taken at its own points. On the cube u = (1 − x²)(1 − y²)(1 − z²) v, which spares
the tau terms of faces, edges and corners, and all three axes are in one sparse matrix.
"""

import logging
import sys

import dedalus.public as d3
import numpy as np
from poisson_problems import channel, channel_source, sines, sines_source
from timing import least_time, report

logging.disable(logging.INFO)


def set_up(kinds, sizes):
    axes = d3.CartesianCoordinates("x", "y", "z")
    layout = d3.Distributor(axes, dtype=np.float64)
    bases = [kind(axes[k], size, (-1, 1)) for kind, k, size in zip(kinds, "xyz", sizes)]
    return layout, bases, layout.local_grids(*bases)


def on_channel(degree, degree_in_z):
    kinds = d3.RealFourier, d3.RealFourier, d3.ChebyshevT
    layout, bases, points = set_up(kinds, (degree, degree, degree_in_z + 1))
    u, f, low, high = (layout.Field(bases=bases[:k]) for k in (3, 3, 2, 2))
    lift = lambda tau, mode: d3.Lift(tau, bases[2].derivative_basis(2), mode)
    problem = d3.LBVP([u, low, high])
    problem.add_equation((-d3.Laplacian(u) + lift(low, -1) + lift(high, -2), f))
    for end in (-1, 1):
        problem.add_equation((u(z=end), 0))
    solver = problem.build_solver()

    def solve():
        f["g"] = channel_source(*points)
        solver.solve()
        return u["g"]

    return solve, channel(*points)


def on_cube(degree):
    layout, bases, points = set_up([d3.ChebyshevT] * 3, [degree - 1] * 3)
    v, f = layout.Field(bases=bases), layout.Field(bases=bases)
    bubbles = [layout.Field(bases=basis) for basis in bases]
    slopes = [layout.Field(bases=basis) for basis in bases]
    for bubble, slope, x in zip(bubbles, slopes, points):
        bubble["g"], slope["g"] = 1 - x * x, -2 * x
    terms = []
    for k, basis in enumerate(bases):
        first = d3.Differentiate(v, basis.coord)
        curvature = (
            bubbles[k] * d3.Differentiate(first, basis.coord) + 2 * slopes[k] * first - 2 * v
        )
        terms.append(bubbles[k - 1] * (bubbles[k - 2] * curvature))
    problem = d3.LBVP([v])
    problem.add_equation((-sum(terms), f))
    solver = problem.build_solver()

    def solve():
        f["g"] = sines_source(*points)
        solver.solve()
        return v["g"] * bubbles[0]["g"] * bubbles[1]["g"] * bubbles[2]["g"]

    return solve, sines(*points)


def first_solve(*degrees):
    solve, exact = {"cube": on_cube, "channel": on_channel}[sys.argv[1]](*degrees)
    return solve, solve() - exact


first_solve(*[6] * len(sys.argv[2:]))
seconds, (solve, errors) = least_time(lambda: first_solve(*map(int, sys.argv[2:])))
report(seconds, errors, again=least_time(solve)[0])
