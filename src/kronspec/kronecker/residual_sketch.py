"""The norm of a residual from a random sketch, at a tenth of the cost of the residual."""

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm
from ..formats.full import FullTensor
from ..formats.mode_product import mode_product
from .operators import KroneckerProducts

# The columns of Ω. At worst a sketch's squared norm is χ²-distributed with this many degrees of
# freedom, which makes it a hundred times too small with a probability of about 1e-7.
_SKETCH_WIDTH = 8


def sketching_matrix(length: int) -> Array:
    """The transpose of the Gaussian Ω for an axis, scaled to keep a norm on average."""
    return np.random.default_rng(0).standard_normal((_SKETCH_WIDTH, length)) / _SKETCH_WIDTH**0.5


def sketch(slab: Array) -> Array:
    """The product with Ω along the last axis."""
    return mode_product(slab, sketching_matrix(slab.shape[-1]), slab.ndim - 1)


def sketched_norms(
    operator: KroneckerProducts, x: Array, sketched_b: Array, comm: Comm
) -> tuple[float, float]:
    """Estimates of ‖b − A x‖ and ‖b‖, as ‖(b − A x) Ω‖ and ‖b Ω‖.

    The arrays are this process's slabs of x and of the `sketch` of b, with at least two axes. The
    sketch of a nonzero residual is ten times too small with a probability below 1e-6. Collective.
    """
    last = x.ndim - 1
    probe = sketching_matrix(operator.shape_out[last])

    # One pass over x makes the sketched products with all the matrices of the last axis.
    last_matrices = {id(term[last]): term[last] for term in operator.terms}
    stacked = np.vstack([probe @ matrix for matrix in last_matrices.values()])
    sketched_x = mode_product(x, stacked, last)

    # Along that axis, each term then has only to select its own part of the stack.
    selectors = {
        key: sp.eye(_SKETCH_WIDTH, len(stacked), k=_SKETCH_WIDTH * position, format="csr")
        for position, key in enumerate(last_matrices)
    }
    terms = [(*term[:last], selectors[id(term[last])]) for term in operator.terms]

    residual = sketched_b - KroneckerProducts(terms).apply(sketched_x, comm)
    shape = (*operator.shape_out[:last], _SKETCH_WIDTH)
    return FullTensor(residual, shape, comm).norm(), FullTensor(sketched_b, shape, comm).norm()
