"""What the tests of nonlinear equations and systems share."""

import numpy as np

import kronspec as ks
from kronspec import Dx, Dy, Dz

u, v, w, p = map(ks.Unknown, "uvwp")
LINE, SQUARE = [(0, 1)], [(0, 1)] * 2
lap1, lap2, lap3 = map(ks.laplacian, (1, 2, 3))
D = Dx, Dy, Dz


def distance(field, exact, **time):
    """The largest error on a grid that has the corners in it."""
    points = np.ix_(*(np.linspace(*side, 201 // len(field.box) ** 2) for side in field.box))
    return np.abs(field(*points) - (exact(*points, **time) if callable(exact) else exact)).max()


def assert_solves(result, exact, bound=1e-11, **time):
    """A field, or those of some unknowns, are resolved and near the exact ones."""
    pairs = [(result[k], exact[k]) for k in exact] if isinstance(exact, dict) else [(result, exact)]
    for field, own in pairs:
        assert field.report.resolved and distance(field, own, **time) < bound


def navier_stokes(velocity, pressure, viscosity, inertia=1):
    """ν Δu − u·∇u − ∇p for each component, and then ∇·u."""
    lap = ks.laplacian(len(velocity))
    carried = lambda a: sum(b * d(a) for b, d in zip(velocity, D))
    momentum = [
        viscosity * lap(a) - inertia * carried(a) - d(pressure) for a, d in zip(velocity, D)
    ]
    return [*momentum, sum(d(a) for a, d in zip(velocity, D))]


def flow(dim, viscosity, inertia=1):
    velocity = [u, v, w][:dim]
    return dict(zip([*velocity, p], navier_stokes(velocity, p, viscosity, inertia)))


def walls(exact):
    return {unknown: ks.Dirichlet(own) for unknown, own in exact.items() if unknown != p}
