"""Second-order finite differences on [-1, 1]³, which two examples compare with."""

import numpy as np
import scipy.fft


class Grid:
    """n + 1 points along each axis. The sine transform diagonalizes its Laplacian."""

    def __init__(self, n):
        self.points = np.ix_(*[np.linspace(-1, 1, n + 1)[1:-1]] * 3)
        along_one = (n * np.sin(np.pi * np.arange(1, n) / (2 * n))) ** 2
        self.eigenvalues = sum(np.ix_(along_one, along_one, along_one))

    def function_of_laplacian(self, function, values):
        """function(−Δ_h) applied to values at the points."""
        return scipy.fft.idstn(function(self.eigenvalues) * scipy.fft.dstn(values, type=1), type=1)
