"""When the Tucker format pays: for a high degree with low ranks, and not the other way round."""

import time

import numpy as np
from common import curves, draw, say

import kronspec as ks

SOURCES = {
    "f = 1": (1, {"full": [32, 64, 128, 192], "tucker": [32, 128, 512, 2048]}),
    # A ridge that is not aligned with the axes has ranks that grow with its frequency.
    "f = sin 30xyz": (
        lambda x, y, z: np.sin(30 * x * y * z),
        {"full": [64, 96], "tucker": [64, 96]},
    ),
}


def timed(f, degree, format):
    start = time.perf_counter()
    u = ks.solve(-ks.laplacian(), f, degree=degree, format=format)
    return time.perf_counter() - start, u


def main():
    timed(1, 16, "tucker")  # the first call loads PETSc
    panels, finest = [], {}
    for name, (f, formats) in SOURCES.items():
        lines = {}
        for format, degrees in formats.items():
            seconds, fields = zip(*(timed(f, n, format) for n in degrees))
            lines[format], finest[name] = (degrees, seconds), fields[-1]
            say(f"{name}, {format}: {fields[-1]} in {seconds[-1]:.2f} s")
        panels.append(curves(lines, f"−Δu = f with {name}", ylabel="seconds"))
    draw(__file__, *panels)
    return finest["f = 1"](0, 0, 0)


if __name__ == "__main__":
    say("u(0, 0, 0) for f = 1:", main())
