"""A plane wave meets a glass disc, which focuses it: Δu + k²n²u = 0 in polar coordinates.

The unknown is the scattered wave. Beyond r = 2 the radius turns into the complex plane, which makes
a layer that absorbs it with no reflection. The reference is the series in Bessel functions.
"""

import numpy as np
from common import draw, say
from scipy.special import h1vp, hankel1, jv, jvp

import kronspec as ks
from kronspec import Dx, Dy

K, INDEX = 8, 1.5  # the wavenumber outside, and the refractive index of the unit disc
LAYER, EDGE = 2, 3  # where the absorbing layer begins and ends
STRETCH = 1 + 1.5j  # dρ/dr in the layer: a wave comes back exp(−2 · 1.5 · K) times as large

incident = lambda r, angle: np.exp(1j * K * r * np.cos(angle))
contrast = lambda r: np.where(r < 1, INDEX**2 - 1, 0)
stretch = lambda r: np.where(r < LAYER, 1, STRETCH)
rho = lambda r: LAYER + stretch(r) * (r - LAYER)


def scattered():
    # The equation is multiplied by ρ dρ/dr, so that the flux is continuous into the layer.
    L = (
        Dx * (lambda r, angle: rho(r) / stretch(r)) * Dx
        + (lambda r, angle: stretch(r) / rho(r)) * Dy**2
        + (lambda r, angle: K**2 * (1 + contrast(r)) * rho(r) * stretch(r))
    )
    return ks.solve(
        L,
        lambda r, angle: -(K**2) * contrast(r) * r * incident(r, angle),
        box=[(0, EDGE), (0, 2 * np.pi)],
        bc={"x-": ks.Bounded(), "x+": ks.Dirichlet(0), "y": ks.Periodic()},
        breaks={"x": [1, LAYER]},
        tol=1e-9,
    )


def series(r, angle):
    """The whole wave, from the continuity of u and ∂u/∂r at r = 1 in each angular mode."""
    total = 0
    for m in range(-45, 46):
        inner, slope = jv(m, INDEX * K), INDEX * jvp(m, INDEX * K)
        matching = [[inner, -hankel1(m, K)], [slope, -h1vp(m, K)]]
        a, b = np.linalg.solve(matching, [jv(m, K), jvp(m, K)])
        outside = jv(m, K * r) + b * hankel1(m, K * np.maximum(r, 1))
        radial = np.where(r < 1, a * jv(m, INDEX * K * r), outside)
        total = total + 1j**m * radial * np.exp(1j * m * angle)
    return total


def picture(r, angle, values, title, colours):
    def panel(axes):
        image = axes.contourf(r * np.cos(angle), r * np.sin(angle), values, 40, cmap=colours)
        axes.figure.colorbar(image)
        axes.plot(np.cos(angle[0]), np.sin(angle[0]), "k", lw=0.8)
        axes.set(title=title, aspect="equal")

    return panel


def main():
    r, angle = np.ix_(np.linspace(0, LAYER, 100), np.linspace(0, 2 * np.pi, 240))
    wave = scattered()(r, angle) + incident(r, angle)
    draw(
        __file__,
        picture(r, angle, wave.real, "The real part", "RdBu_r"),
        picture(r, angle, np.abs(wave), "The amplitude", "viridis"),
    )
    return np.abs(wave - series(r, angle)).max()


if __name__ == "__main__":
    say("largest distance from the series:", main())
