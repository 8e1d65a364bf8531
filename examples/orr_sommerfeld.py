"""The stability of the flow U = 1 − x² between two walls, at a Reynolds number of 8000.

A disturbance with the stream function u(x) exp(iα(s − ct)), where s runs along the walls, obeys
the Orr–Sommerfeld equation. With A = D² − α², that is U A u − U″u − A²u / (iα Re) = c A u.
It grows if c has a positive imaginary part, and here one mode does.
"""

import numpy as np
from common import draw, say

import kronspec as ks
from kronspec import Dx

ALPHA, REYNOLDS = 1, 8000
A = Dx**2 - ALPHA**2
L = (lambda x: 1 - x**2) * A + 2 - A**2 / (1j * ALPHA * REYNOLDS)
CHANNEL = {"B": A, "box": [(-1, 1)], "bc": [ks.Dirichlet(0), ks.Neumann(0)]}


def main():
    # Where its three branches meet, the spectrum is too sensitive to rounding to meet a tol.
    spectrum, _ = ks.eigs(L, 36, target=0.55 - 0.1j, degree=110, **CHANNEL)
    (c,), (mode,) = ks.eigs(L, 1, target=spectrum[spectrum.imag.argmax()].round(2), **CHANNEL)
    x = np.linspace(-1, 1, 400)
    velocity = mode.diff("x")(x) / mode(0.0)

    def speeds(axes):
        axes.axhline(0, color="k", lw=0.8)
        axes.plot(spectrum.real, spectrum.imag, "o", ms=4)
        axes.plot(c.real, c.imag, "o", ms=10, mfc="none", label="the growing mode")
        axes.set(title="The spectrum", xlabel="Re c", ylabel="Im c")
        axes.legend()

    def shape(axes):
        axes.plot(x, velocity.real, label="Re")
        axes.plot(x, velocity.imag, label="Im")
        axes.set(title="The growing mode's velocity along the walls", xlabel="x")
        axes.legend()

    draw(__file__, speeds, shape)
    return c


if __name__ == "__main__":
    say(f"the least stable c: {main():.12f}")
