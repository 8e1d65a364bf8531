"""The modes of a round drum, in polar coordinates, with a bare skin and with a loaded centre.

A tabla has a patch of paste that brings its overtones near to whole ratios. The bare drum's
frequencies are zeros of Bessel functions.
"""

import numpy as np
from common import draw, say
from scipy.special import jn_zeros

import kronspec as ks
from kronspec import Dx, Dy

POLAR = Dx**2 + (lambda r, angle: 1 / r) * Dx + (lambda r, angle: 1 / r**2) * Dy**2
DISC = {
    "box": [(0, 1), (0, 2 * np.pi)],
    "bc": {"x-": ks.Bounded(), "x+": ks.Dirichlet(0), "y": ks.Periodic()},
    "tol": 1e-10,
}


def skin(mode, title):
    r, angle = np.ix_(np.linspace(0, 1, 100), np.linspace(0, 2 * np.pi, 200))
    values = mode(r, angle)

    def panel(axes):
        levels = np.linspace(-1, 1, 30) * np.abs(values).max()
        axes.contourf(r * np.cos(angle), r * np.sin(angle), values, levels, cmap="RdBu_r")
        axes.set(title=title, aspect="equal")

    return panel


def main():
    bare, bare_modes = ks.eigs(-POLAR, 6, **DISC)
    density = lambda r, angle: np.where(r < 0.4, 9.8, 1)
    loaded, loaded_modes = ks.eigs(-POLAR, 6, B=density, breaks="auto", **DISC)
    say("frequencies over the lowest, bare:  ", np.sqrt(bare / bare[0]).round(3))
    say("frequencies over the lowest, loaded:", np.sqrt(loaded / loaded[0]).round(3))
    draw(__file__, skin(bare_modes[3], "A bare mode"), skin(loaded_modes[3], "The same, loaded"))
    zeros = np.sort(np.concatenate([jn_zeros(abs(m), 2) for m in range(-3, 4)]))
    return np.abs(np.sqrt(bare) - zeros[:6]).max()


if __name__ == "__main__":
    say("largest distance from a Bessel zero:", main())
