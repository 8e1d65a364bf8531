"""The norm of a residual from a random sketch, at a tenth of the cost of the residual."""

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm
from ..formats.mode_product import mode_product
from ..parallel.messages import global_sum
from .operators import KroneckerProducts

# The columns of Ω. At worst a sketch's squared norm is χ²-distributed with this many degrees of
# freedom, which makes it a hundred times too small with a probability of about 1e-7.
_SKETCH_WIDTH = 8


def sketched_residual(operator: KroneckerProducts, x: Array, b: Array, comm: Comm) -> float:
    """An estimate of ‖b − A x‖ / ‖b‖, as ‖(b − A x) Ω‖ / ‖b Ω‖ for a Gaussian Ω.

    `x` and `b` are this process's slabs of tensors with at least two axes, and Ω acts along
    the last. The sketch of a nonzero residual is ten times too small with a probability below
    1e-6. Collective.
    """
    last = x.ndim - 1
    probe = np.random.default_rng(0).standard_normal((_SKETCH_WIDTH, b.shape[last]))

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

    sketched_b = mode_product(b, probe, last)
    residual = sketched_b - KroneckerProducts(terms).apply(sketched_x, comm)
    own_squares = [np.vdot(residual, residual), np.vdot(sketched_b, sketched_b)]
    residual_squared, b_squared = global_sum(comm, np.real(own_squares))
    return float(np.sqrt(residual_squared / b_squared))
