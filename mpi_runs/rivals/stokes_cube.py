"""A smooth Stokes flow in [−1, 1]³, for any library's sin and cos, and the points to compare at."""

import numpy as np

LINES = [np.linspace(-0.97, 0.93, 7)] * 3
WAVE = 2.5


def flow(x, y, z, sin, cos):
    """The velocity, and the source of −Δu + ∇p with p = sin(xy + z)."""
    s, c = ([f(WAVE * t) for t in (x, y, z)] for f in (sin, cos))
    velocity = s[0] * c[1] * c[2], c[0] * s[1] * c[2], -2 * c[0] * c[1] * s[2]
    slopes = y, x, 1
    return velocity, [3 * WAVE**2 * a + b * cos(x * y + z) for a, b in zip(velocity, slopes)]
