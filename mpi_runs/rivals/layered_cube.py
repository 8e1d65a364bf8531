"""−∇·(a∇u) = 1 on [−1, 1]³ with u = 0 on the faces, where a is 1 below z = 0 and a contrast above.

This is its solution by series, which needs NumPy alone, so that each solver is judged by it.
"""

import numpy as np

# Points that crowd towards the edges, and towards the plane between the layers.
_NEAR_FACE = 1 - np.array([0.003, 0.01, 0.03, 0.1, 0.3, 0.6])
LINES = [np.append(_NEAR_FACE, 0.0)] * 2 + [
    np.array([-0.997, -0.97, -0.5, -0.03, -0.003, 0.003, 0.5])
]
_WAVES = np.pi / 2 * np.arange(1, 4000, 2)  # the last decays by e⁻¹⁸ from a plane to the points


def exact(contrast):
    """The values on the grid of `LINES`."""
    x, y, heights = LINES
    shares = 2 * np.sin(_WAVES) / _WAVES
    along_x, along_y = (shares * np.cos(np.outer(line, _WAVES)) for line in (x, y))
    # The solution for a long bar, which each layer then corrects near its two planes.
    from_faces = lambda k, s, t: (np.exp(-k * s) + np.exp(-k * t)) / (1 + np.exp(-k * (s + t)))
    bar = (1 - x[:, None] ** 2) / 2 - along_x @ (
        from_faces(_WAVES, 1 - y[:, None], 1 + y[:, None]) / _WAVES**2
    ).T
    k = np.hypot(_WAVES[:, None], _WAVES)
    between = 2 * (1 - from_faces(k, 1, 1)) / (1 + contrast)
    planes = []
    for z in heights:
        sinh_ratio = lambda s: np.exp(-k * (1 - s)) * np.expm1(-2 * k * s) / np.expm1(-2 * k)
        a = contrast if z > 0 else 1
        modes = (between - 1 / a) * sinh_ratio(1 - abs(z)) - sinh_ratio(abs(z)) / a
        planes.append(bar / a + along_x @ (modes / k**2) @ along_y.T)
    return np.stack(planes, axis=-1)
