"""Exact solutions for a source in a block, as time integrals of products of 1-D heat flows."""

from functools import reduce

import numpy as np
from scipy.special import erf

DIRICHLET, NEUMANN = -1, 1  # the sign of an image in a face
# On a side of length 1, a few images are enough until this time, and so many modes after it.
IMAGES_UNTIL, MODES = 0.05, 12


def top_hat_flow(x, t, side, hat, signs=(DIRICHLET, DIRICHLET)):
    """u_t = u_xx from 1 on `hat` and 0 elsewhere, with a row for each time."""
    length = side[1] - side[0]
    x, (a, b) = (np.ravel(x) - side[0]) / length, (np.array(hat) - side[0]) / length
    t = np.reshape(t, (-1, 1)) / length**2
    free = lambda y: (erf((y - a) / np.sqrt(4 * t)) - erf((y - b) / np.sqrt(4 * t))) / 2
    early = sum(
        (signs[0] * signs[1]) ** abs(k) * (free(x + 2 * k) + signs[0] * free(2 * k - x))
        for k in range(-4, 5)
    )
    late, phase = 0, np.pi / 2 * (signs[0] == DIRICHLET)
    for k in np.pi * (np.arange(MODES) + (signs[0] != signs[1]) / 2):
        share = 2 * (np.sin(k * b - phase) - np.sin(k * a - phase)) / k if k else b - a
        share *= bool(k or not phase)
        late = late + share * np.cos(k * x - phase) * np.exp(-k * k * t)
    return np.where(t < IMAGES_UNTIL, early, late)


def block_solution(lines, box, block, signs=None, diffusion=None, reaction=0.0):
    """−Σ d_k ∂_k² u + reaction · u = 1 in a block and 0 outside, on the grid of some lines."""
    signs = signs or [(DIRICHLET, DIRICHLET)] * len(box)
    diffusion = np.ones(len(box)) if diffusion is None else diffusion
    step = 0.2  # of the trapezoidal rule in log t, which converges like exp(−π²/step)
    t = np.exp(np.arange(-42, 9, step))
    flows = [
        top_hat_flow(x, d * t, *axis) for x, d, *axis in zip(lines, diffusion, box, block, signs)
    ]
    weighted = (step * t * np.exp(-reaction * t))[:, None]
    outer = lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(t), -1)
    return (reduce(outer, flows[:-1], weighted).T @ flows[-1]).reshape([np.size(x) for x in lines])


def crowded(side, places=(), count=12):
    """Coordinates all over a side, and ever closer to its ends and to some places."""
    steps = (side[1] - side[0]) * np.logspace(-7, -1, count)
    near = [x + sign * steps for x in (*side, *places) for sign in (-1, 1)]
    x = np.unique(np.concatenate([np.linspace(*side, 3 * count), places, *near]))
    return x[(x >= side[0]) & (x <= side[1])]
