"""Fitting a scaled Kronecker sum to a sparse matrix on a grid.

The model is A = diag(w) Σ_k I⊗…⊗a_k⊗…⊗I, and the fit is exact where A has that form. That
covers stretched grids and separable coefficients. Otherwise a_k is the stencil's mean over the
planes of axis k, and diagonal neighbours are put down to tridiagonal masses in place of I.

The separable part of w goes into the pencils, as a lumped mass for each axis. Every function here
that takes a stencil is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from ...basis.complex_parts import by_parts
from ...kronecker.operators import KroneckerSum
from ...kronecker.terms import add_up
from ...parallel.messages import global_sum
from .stencil import NEGLIGIBLE, PlaneAverager, Stencil

# The mass (θ, 1 − 2θ, θ) has eigenvalues down to 1 − 4θ, so θ has to stay clear of 1/4.
_LARGEST_THETA = 0.22
_SMALLEST_THETA = 1e-3  # a mass that is this near to diagonal is taken as diagonal
# The angle of an axis's couplings can be told if their sum keeps this share of their moduli, and
# stays within the second number of their mean angle, clear of the logarithm's cut. Empirical.
_LEAST_COHERENCE, _WIDEST_ANGLE = 0.1, 0.97 * math.pi

Symmetry = Literal["symmetric", "Hermitian"] | None


@dataclass
class StencilFit:
    """The approximation A ≈ diag(left) operator diag(right) of a matrix's free rows and columns."""

    operator: KroneckerSum
    kept: list[Array]  # for each axis, the planes with a free row: the operator acts on these
    left: Array  # for each local row
    right: Array


def fit_stencil(stencil: Stencil, row_sums: Array, symmetry: Symmetry) -> StencilFit:
    """Return the scaled Kronecker sum that fits a stencil, and has the matrix's symmetry.

    `row_sums` has the sum of each local row over the columns that are not fixed.
    """
    free = (~stencil.is_fixed).astype(float)
    kept = [np.flatnonzero(stencil.plane_sums(axis, free)) for axis in range(len(stencil.shape))]
    is_hermitian = symmetry == "Hermitian"
    may_turn = np.iscomplexobj(stencil.diagonal) and not is_hermitian
    scaling, masses = _row_scaling(stencil, free, may_turn)
    weights = _averaging_weights(stencil, free, kept)
    averager = PlaneAverager(stencil, weights)

    # Derivatives annihilate a constant, so the row sums are the term of order zero.
    is_zero = np.abs(row_sums) <= NEGLIGIBLE * np.abs(stencil.diagonal)
    reaction = np.where(is_zero, 0, row_sums) / scaling
    shift, axis_reactions = _split_reaction(stencil, reaction, weights, averager, kept)
    theta = _mass_theta(stencil, weights / scaling)

    pencils = []
    for axis, (planes, mass) in enumerate(zip(kept, masses)):
        steps = stencil.steps[axis]
        means = {step: averager.means(axis, entries / scaling) for step, entries in steps.items()}
        coupling = _coupling_matrix(means, mass)[planes][:, planes]
        if symmetry:
            coupling = (coupling + (coupling.T.conj() if is_hermitian else coupling.T)) / 2
        diagonal = (mass * axis_reactions[axis])[planes] - coupling @ np.ones(len(planes))
        stiffness = (coupling + sp.diags(diagonal.real if is_hermitian else diagonal)).tocsr()
        pencils.append((stiffness, _mass_matrix(mass, planes, coupling, theta)))

    operator = KroneckerSum(pencils, shift.real if is_hermitian else shift)
    remainder = scaling / math.prod(mass[points] for mass, points in zip(masses, stencil.points))
    if symmetry:
        root = np.sqrt(remainder)
        return StencilFit(operator, kept, left=root, right=root)
    return StencilFit(operator, kept, left=remainder, right=np.ones(len(remainder)))


def _row_scaling(stencil: Stencil, free: Array, may_turn: bool) -> tuple[Array, list[Array]]:
    """Return w for each local row, and for each axis its factor in the separable fit to w.

    In the model, log |coupling along axis k| = log w + p_k, where p_k depends only on the plane
    of axis k. Comparing the axes separates the two, so with fewer than two axes w is 1.
    It is positive unless it `may_turn` in the complex plane, as it does in an absorbing layer.
    """
    strengths = {}
    for axis, steps in enumerate(stencil.steps):
        if steps:
            strength = sum(map(np.abs, steps.values()))
            if global_sum(stencil.comm, free @ (strength > 0)):
                strengths[axis] = strength
    # The weight is 1 for the free rows that are coupled along all those axes, and else 0.
    usable = free * np.all([strength > 0 for strength in strengths.values()], axis=0)
    if len(strengths) < 2 or not global_sum(stencil.comm, usable.sum()):
        return np.ones(len(free)), [np.ones(n) for n in stencil.shape]

    averager = PlaneAverager(stencil, usable)
    logs = {axis: np.log(np.where(s > 0, s, 1)) for axis, s in strengths.items()}
    if may_turn and (angles := _coupling_angles(stencil, strengths, usable)):
        logs = {axis: logs[axis] + 1j * angles[axis] for axis in logs}
    sum_of_logs = sum(logs.values())
    log_scaling = np.zeros(len(free))
    for axis, log_strength in logs.items():
        # log w cancels in the excess over the other axes, whose plane means are p_k + constant.
        excess = log_strength - (sum_of_logs - log_strength) / (len(logs) - 1)
        profile = averager.means(axis, excess)
        log_scaling = log_scaling + (log_strength - profile[stencil.points[axis]]) / len(logs)
    total, count = global_sum(stencil.comm, [usable @ log_scaling, usable.sum()])
    log_scaling = usable * (log_scaling - total / count)
    masses = [np.exp(averager.means(axis, log_scaling)) for axis in range(len(stencil.shape))]
    return np.exp(log_scaling), masses


def _coupling_angles(
    stencil: Stencil, strengths: dict[int, Array], usable: Array
) -> dict[int, Array] | None:
    """Return the angle of each row's couplings along each axis, or None if any is in doubt."""
    angles = {}
    for axis, strength in strengths.items():
        sums = add_up(stencil.steps[axis].values())
        directions = usable * sums / np.where(strength > 0, strength, 1)
        mean = global_sum(stencil.comm, directions.sum())
        angles[axis] = usable * np.angle(directions * np.conj(mean))
        is_unclear = (abs(directions) < _LEAST_COHERENCE) | (abs(angles[axis]) > _WIDEST_ANGLE)
        if global_sum(stencil.comm, usable @ is_unclear):
            return None
    return angles


def _averaging_weights(stencil: Stencil, free: Array, kept: Sequence[Array]) -> Array:
    """Return each row's weight in the plane means, which is zero for a fixed row.

    If the free rows fill a box, the weights fall towards the grid's faces, since the boundary rows
    of one axis would blur the means of the others.
    """
    weights = free
    if global_sum(stencil.comm, free.sum()) == math.prod(map(len, kept)):
        for points, n in zip(stencil.points, stencil.shape):
            window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
            weights = weights * window[points]
    return weights


def _split_reaction(
    stencil: Stencil,
    reaction: Array,
    weights: Array,
    averager: PlaneAverager,
    kept: Sequence[Array],
) -> tuple[complex, list[Array]]:
    """Return a constant and, for each axis, a function of its planes, whose sum fits `reaction`."""
    dim = len(stencil.shape)
    profiles = [averager.means(axis, reaction) for axis in range(dim)]
    # Each axis takes its rise over its median, so that boundary terms stay with their axis.
    levels = [by_parts(np.median, profile[planes]) for profile, planes in zip(profiles, kept)]
    # Each profile contains the overall mean, which must count only once.
    total, total_weight = global_sum(stencil.comm, [weights @ reaction, weights.sum()])
    constant = sum(levels) - (dim - 1) * total / total_weight
    return constant.item(), [profile - level for profile, level in zip(profiles, levels)]


def _mass_theta(stencil: Stencil, weights: Array) -> float:
    """Return the θ of masses (θ, 1 − 2θ, θ) that explains the diagonal neighbours.

    It is 1/6 for Q1 elements, and 0 for a star stencil.
    """
    local_along = sum(weights @ entries for steps in stencil.steps for entries in steps.values())
    across, along = global_sum(stencil.comm, [weights @ stencil.diagonal_neighbours, local_along])
    if not across or not along:
        return 0.0
    # Each other axis's mass moves the share 2θ of an axis's coupling to diagonal neighbours.
    theta = np.real(across / (2 * (len(stencil.shape) - 1) * along))
    return float(min(theta, _LARGEST_THETA)) if theta > _SMALLEST_THETA else 0.0


def _coupling_matrix(means: dict[int, Array], mass: Array) -> Matrix:
    """Return an axis's stiffness off the diagonal: mass · means[step], wrapping round."""
    size = len(mass)
    rows = np.arange(size)
    matrix = sp.csr_matrix((size, size))
    for step, values in means.items():
        matrix += sp.csr_matrix((mass * values, (rows, (rows + step) % size)), (size, size))
    return matrix


def _mass_matrix(mass: Array, planes: Array, coupling: Matrix, theta: float) -> Matrix:
    """Return an axis's mass matrix on the kept planes, whose row sums are the lumped `mass`.

    Adjacent planes that are coupled share θ times the smaller of their masses.
    """
    lumped = sp.diags(mass[planes], format="csr")
    if not theta:
        return lumped
    rows, columns = coupling.nonzero()
    distances = np.abs(planes[rows] - planes[columns])
    is_adjacent = np.isin(distances, (1, len(mass) - 1))  # the second across a periodic boundary
    rows, columns = rows[is_adjacent], columns[is_adjacent]
    shared = theta * np.minimum(mass[planes][rows], mass[planes][columns])
    off_diagonal = sp.csr_matrix((shared, (rows, columns)), lumped.shape)
    return (lumped + off_diagonal - sp.diags(off_diagonal @ np.ones(len(planes)))).tocsr()
