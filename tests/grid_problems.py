"""Matrices on grids with masks, boundary rows and elements, numbered with x fastest."""

import itertools
from functools import reduce

import numpy as np
import scipy.sparse as sp
from hosts import cell_centred, kron_sum, laplace_terms


def coordinates(sizes):
    """Each row's index along x, y and z."""
    return np.indices(sizes[::-1]).reshape(len(sizes), -1)[::-1]


def centres(sizes):
    return [(index + 0.5) / n for index, n in zip(coordinates(sizes), sizes)]


def on_faces(sizes):
    return np.any([(i == 0) | (i == n - 1) for i, n in zip(coordinates(sizes), sizes)], axis=0)


def in_ball(points, radius=0.25):
    return sum((x - 0.5) ** 2 for x in points) < radius**2


def laplacian(sizes, end="neumann", a=lambda *p: 1.0):
    return cell_centred(sizes, [end] * len(sizes), a)


def with_fixed_rows(matrix, fixed):
    """What MatZeroRows leaves."""
    return (sp.diags(1.0 * ~fixed) @ matrix + sp.diags(3.0 * fixed)).tocsr()


def with_fixed_points(matrix, fixed):
    """What MatZeroRowsColumns leaves."""
    return with_fixed_rows(matrix @ sp.diags(1.0 * ~fixed), fixed)


def masked(kind, sizes, a=lambda *p: 1.0):
    """Diffusion on a part of the box."""
    points = centres(sizes)
    x, y = points[:2]
    fixed = {
        "half face": (coordinates(sizes)[0] == 0) & (y < 0.5),
        "hole": on_faces(sizes) | in_ball(points),
        "L": on_faces(sizes) | ((x > 0.5) & (y > 0.5)),
        "active set": on_faces(sizes) | (np.sin(7 * x) * np.sin(5 * y + x) > 0.6),
    }[kind]
    return with_fixed_points(laplacian(sizes, a=a), fixed)


def with_one_sided_faces(matrix, sizes, weights=(1, -1), axes=None):
    """Rows Σ weights[k] u_k = 0 on the faces of some axes. A later axis has the edges."""
    for axis in range(len(sizes)) if axes is None else axes:
        index, stride = coordinates(sizes)[axis], int(np.prod(sizes[:axis]))
        for plane, inward in ((0, stride), (sizes[axis] - 1, -stride)):
            on_face = 1.0 * (index == plane)
            row = sum(w * sp.eye(len(index), k=k * inward) for k, w in enumerate(weights))
            matrix = sp.diags(1 - on_face) @ matrix + sp.diags(on_face) @ row
    return matrix.tocsr()


def _element_operators(nodes):
    """For each Gauss point of the cells, the maps to values and to gradients, and the weights."""
    for places in itertools.product(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), repeat=len(nodes)):
        values, slopes = [], []
        for x, t in zip(nodes, places):
            left, right = sp.eye(len(x) - 1, len(x)), sp.eye(len(x) - 1, len(x), 1)
            values.append((1 - t) * left + t * right)
            slopes.append(sp.diags(1 / np.diff(x)) @ (right - left))
        gradient = [kron_sum([term[::-1]]) for term in laplace_terms(list(zip(slopes, values)))]
        volumes = reduce(np.kron, [np.diff(x) / 2 for x in nodes[::-1]])
        yield kron_sum([values[::-1]]), gradient, volumes


def elements(sizes, power=1.0, a=lambda *p: 1.0):
    """Stiffness and mass of bilinear or trilinear elements, with `a` constant on each cell."""
    nodes = [np.linspace(0, 1, n) ** power for n in sizes]
    weights = a(*centres([n - 1 for n in sizes]))
    stiffness = mass = 0
    for values, gradient, volumes in _element_operators(nodes):
        stiffness += sum(g.T @ sp.diags(weights * volumes) @ g for g in gradient)
        mass += values.T @ sp.diags(volumes) @ values
    return stiffness.tocsr(), mass.tocsr()


def elasticity(sizes, lame=1.5):
    """Linear elasticity with shear modulus 1, clamped at x = 0, with the components fastest."""
    matrix, units = 0, np.eye(len(sizes))
    for _, gradient, volumes in _element_operators([np.linspace(0, 1, n) for n in sizes]):
        slopes = [[sp.kron(g, unit[None]) for unit in units] for g in gradient]
        pairs = itertools.product(range(len(sizes)), repeat=2)
        strains = [(0.5, slopes[i][j] + slopes[j][i]) for i, j in pairs]
        divergence = sum(slopes[i][i] for i in range(len(sizes)))
        matrix += sum(c * s.T @ sp.diags(volumes) @ s for c, s in [*strains, (lame, divergence)])
    return with_fixed_points(matrix, np.repeat(coordinates(sizes)[0] == 0, len(sizes)))


def species(diffusion, diffusivities, reaction):
    """Species that diffuse alike but for a factor, and react at a constant rate."""
    identity = sp.identity(diffusion.shape[0])
    return kron_sum([(diffusion, np.diag(diffusivities)), (identity, np.array(reaction))])
