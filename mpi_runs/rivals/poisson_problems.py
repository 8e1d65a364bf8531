"""Solutions of −Δu = f on [−1, 1]³, with their sources."""

from numpy import cos, exp, pi, sin


def sines(x, y, z):
    """Zero on all the faces."""
    return sin(pi * x) * sin(pi * y) * sin(pi * z)


def sines_source(x, y, z):
    return 3 * pi**2 * sines(x, y, z)


def channel(x, y, z):
    """Periodic in x and y, and zero on the faces across z."""
    return exp(sin(pi * x) + cos(pi * y)) * sin(pi * z)


def channel_source(x, y, z):
    curvature = cos(pi * x) ** 2 - sin(pi * x) + sin(pi * y) ** 2 - cos(pi * y) - 1
    return -(pi**2) * curvature * channel(x, y, z)
