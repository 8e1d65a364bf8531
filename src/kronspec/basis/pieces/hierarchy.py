"""Bases of the continuous and of the broken functions on pieces, as columns of coefficients.

The hats are hierarchical: each spans the cuts that came before it. Nodal hats would make a
constant on a tiny piece the sum of two steep functions, and lose as many digits as it is small.
"""

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from .gauss import gauss_rule
from .mollifiers import smooth_spike
from .piecewise import Piece, PiecewiseBasis

_SHORTEST_RAMP = 5e-3  # in half-widths; a steeper one would have rounding errors of its own


def lines(basis: PiecewiseBasis, end_values: Array) -> Array:
    """The linear functions whose values at the two ends are the columns of `end_values`."""
    middle, slope = end_values.mean(axis=0), (end_values[1] - end_values[0]) / 2
    result = np.zeros((basis.size, end_values.shape[1]))
    for span, _, entries in basis.pieces:
        result[entries.start] = middle + slope * (span.low + span.high) / 2
        result[entries.start + 1] = slope * span.half_width
    return result


def ramps(basis: PiecewiseBasis) -> Array:
    """Two broken lines, which are 1 at the low and at the high end, and 0 from a cut near it on.

    The solution has to cancel what a lift has inside the box, which for sharp data costs digits.
    """
    edges, result = basis.edges, np.zeros((basis.size, 2))
    starts = np.array([piece.entries.start for piece in basis.pieces])
    for column, distances in enumerate((edges + 1, 1 - edges)):
        values = np.maximum(1 - distances / distances[distances >= _SHORTEST_RAMP].min(), 0)
        result[starts, column] = (values[1:] + values[:-1]) / 2
        result[starts + 1, column] = np.diff(values) / 2
    return result


def interior_functions(basis: PiecewiseBasis) -> Matrix:
    """The continuous functions that vanish at both ends: the hats, and then the bubbles."""

    def bubbles(piece: Piece) -> Array:
        legendre = gauss_rule(piece.degree).legendre
        return legendre[:, :-2] - legendre[:, 2:]

    return sp.hstack([_hats(basis), basis.blocks(bubbles)], format="csr")


def _hats(basis: PiecewiseBasis) -> Matrix:
    edges, starts = basis.edges, np.array([piece.entries.start for piece in basis.pieces])
    rows, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    stretches = [(0, len(edges) - 1)] if basis.cuts else []
    for column, (first, last) in enumerate(stretches):  # the list grows meanwhile
        centre = (edges[first] + edges[last]) / 2
        peak = first + 1 + int(np.abs(edges[first + 1 : last] - centre).argmin())
        for foot, own in ((first, range(first, peak)), (last, range(peak, last))):
            low, high, run = edges[own], edges[1:][own], edges[peak] - edges[foot]
            rows += [starts[own], starts[own] + 1]
            entries += [
                ((low - edges[foot]) + (high - edges[foot])) / 2 / run,
                (high - low) / 2 / run,
            ]
            columns.append(np.full(2 * len(own), column))
        stretches += [(a, b) for a, b in ((first, peak), (peak, last)) if b - a > 1]
    places = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_matrix((np.concatenate(entries), places), (basis.size, len(basis.cuts)))


def local_functions(basis: PiecewiseBasis, lost_degrees: int) -> Matrix:
    """The Legendre polynomials of each piece, short of its degree."""
    return basis.blocks(lambda p: gauss_rule(p.degree).legendre[:, : p.degree + 1 - lost_degrees])


def broken_functions(basis: PiecewiseBasis, lost_degrees: int) -> Matrix:
    """`local_functions`, but the first is 1 on all the pieces."""
    own = local_functions(basis, lost_degrees)
    return sp.hstack([sp.csr_matrix(basis.padded(np.ones((1, 1)))), own[:, 1:]], format="csr")


def spike(basis: PiecewiseBasis, index: int, side: int) -> Array:
    """The function that is 1 at one end of a piece, and as small as can be elsewhere.

    It vanishes at the other end, and is orthogonal to all but the two highest degrees.
    """
    piece, result = basis.pieces[index], np.zeros(basis.size)
    degree, legendre = piece.degree, gauss_rule(piece.degree).legendre
    result[piece.entries] = (
        side**degree * (legendre[:, degree] + side * legendre[:, degree - 1]) / 2
    )
    return result


def closer(basis: PiecewiseBasis, index: int, side: int) -> Array:
    """`spike`, or where the pieces resolve it the smooth one, which may span several."""
    edges = [basis.interval.low, *basis.cuts, basis.interval.high]
    x, own = edges[index + (side > 0)], spike(basis, index, side)
    values = smooth_spike(basis, x, -side) if x in (*basis.interval, *basis.anchors) else None
    if values is None:
        return own
    smooth = basis.to_coefficients(values[:, None])[:, 0]
    # Interpolation leaves small jumps, and small misfits at the ends.
    for k in range(index, len(basis.pieces)) if side < 0 else range(index, -1, -1):
        wanted = 1.0 if k == index else basis.limit_row(k + side, -side) @ smooth
        smooth += (wanted - basis.limit_row(k, side) @ smooth) * spike(basis, k, side)
    return smooth - (basis.limit_row(k, -side) @ smooth) * spike(basis, k, -side)


def continuity(basis: PiecewiseBasis) -> Matrix:
    """The projection that closes each jump, by half from each side."""
    cuts = range(len(basis.cuts))
    jumps = [basis.limit_row(k + 1, -1) - basis.limit_row(k, 1) for k in cuts]
    closers = [(closer(basis, k, 1) - closer(basis, k + 1, -1)) / 2 for k in cuts]
    return sp.identity(basis.size, format="csr") + sp.csr_matrix(closers).T @ sp.csr_matrix(jumps)
