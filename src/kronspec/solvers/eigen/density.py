"""B as the weight of an inner product, in which a self-adjoint problem's modes are orthogonal."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...fields.grid import Grid
from ...fields.sampling.grid_function import ComputedFunction
from ...formats.cp import CP
from ...formats.tensor import Tensor
from ...formats.tucker import Tucker
from ...parallel.collective import from_root
from ...parallel.messages import global_sum

_SIGN_POINTS = 64  # along each axis, where the whole grid is too large to look for a sign
_SPLITTING_ERROR = 50 * EPS  # relative: about the noise that sampling leaves in low rank


def density_product(discrete: DiscreteProblem) -> Callable[[Tensor], Tensor] | None:
    """The map from the coefficients of u to those of B u, if B is a positive function.

    It is None for any other B, and for a constant. Collective, and so is the map.
    """
    problem, space = discrete.problem, discrete.space
    assert problem.mass is not None
    function = problem.mass.get((0,) * problem.dim) if len(problem.mass) == 1 else None
    if function is None or (function.constant is not None and problem.weight is None):
        return None

    def density(grid: Grid) -> Array:
        return function(grid) * (1.0 if problem.weight is None else problem.weight(grid))

    grid = discrete.interpolator.grid
    if space.format.is_low_rank:
        grid = Grid.scattered(problem.box, _SIGN_POINTS, problem.comm)
    values = density(grid)
    if np.iscomplexobj(values) or global_sum(space.comm, np.count_nonzero(values <= 0)):
        return None
    if not space.format.is_low_rank:
        return partial(_full_product, discrete, values)
    sampled = discrete.interpolator.values(ComputedFunction(density))
    assert isinstance(sampled, Tucker)
    terms = from_root(space.comm, partial(sampled.to_cp, _SPLITTING_ERROR * sampled.norm()))
    return partial(_low_rank_product, discrete, terms)


def _on_grid(discrete: DiscreteProblem, tensor: Tensor) -> Tensor:
    return tensor.mode_products([basis.evaluation(basis.points) for basis in discrete.space.bases])


def _full_product(discrete: DiscreteProblem, density: Array, tensor: Tensor) -> Tensor:
    values = _on_grid(discrete, tensor)
    return discrete.interpolator.coefficients(ComputedFunction(lambda _: density * values.slab()))


def _low_rank_product(discrete: DiscreteProblem, density: CP, tensor: Tensor) -> Tensor:
    values, space = _on_grid(discrete, tensor), discrete.space
    terms = [
        values.mode_products([partial(np.multiply, factor[:, [r]]) for factor in density.factors])
        for r in range(density.rank)
    ]
    return space.format.rounded_sum(terms).mode_products([b.to_coefficients for b in space.bases])
