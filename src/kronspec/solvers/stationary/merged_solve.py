"""A direct solve whose first transform is merged with that of the source's values.

A KSP needs the right-hand side as a vector, which takes a transform along each axis, and then the
Laplace-like solver transforms each axis again. The products of those matrices go from the values
to the modes at once, which spares a third of the GEMMs and half of the parallel transposes.
"""

import scipy.sparse as sp

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...fields.sampling.full_interpolator import LARGEST_ANALYSIS, FullInterpolator, Transforms
from ...formats.slab_product import first_axis_product
from ...kronecker.residual_sketch import sketching_matrix
from ...laplace.solver import LaplaceLikeSolver


def has_only_sampled_source(discrete: DiscreteProblem) -> bool:
    """Whether the right-hand side is no more than the transform of a full grid of values."""
    if discrete.problem.weak is not None or max(discrete.space.shape) > LARGEST_ANALYSIS:
        return False
    grid = discrete.interpolator.grid
    return not discrete.lifting().has_data and discrete.source.at().separated(grid) is None


def merged_solve(discrete: DiscreteProblem, solver: LaplaceLikeSolver) -> tuple[Array, Array]:
    """This process's slabs of the unknowns and of the right-hand side's sketch. Collective."""
    space, interpolator, masses = discrete.space, discrete.interpolator, discrete.trial.masses
    assert isinstance(interpolator, FullInterpolator)
    pairs = list(zip(solver.reductions, masses))
    distinct = {(id(r), id(m)): (r, m) for r, m in pairs}  # equal axes share their matrices
    # A sparse product adds in one order for every point, and so keeps a symmetry exact.
    merged = {key: sp.csr_matrix(r.forward @ m) for key, (r, m) in distinct.items()}
    to_modes = Transforms(space, [merged[id(r), id(m)] for r, m in pairs])
    *others, last = masses
    to_sketch = Transforms(space, [*others, sketching_matrix(last.shape[0]) @ last])
    planes, sketched = interpolator.streamed(discrete.source.at(), to_modes, to_sketch)
    sketched = first_axis_product(to_sketch.first, sketched, space.comm)
    return solver.finish(planes, to_modes.first), sketched
