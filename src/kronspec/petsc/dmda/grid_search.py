"""Finding the grid of an assembled Mat: from a DMDA, from an option, or from its sparsity."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..._types import Array, Shape
from ...errors import ProblemError, warn_caller
from ...parallel.collective import from_root
from ...parallel.messages import allgather
from ...stencils.lines import periodic_distance
from ..runtime import PETSc
from .host_matrix import HostMatrix
from .layout import GridLayout

_SAMPLED_ROWS = 1500  # in all: enough to meet the rows at the edges of the processes' boxes
_MOST_STRIDES = 100  # of the commonest distances from the diagonal; a box stencil of 5³ has 62
# On the right grid this share of the entries lie within this many points of their row's.
_NEAR_SHARE, _NEAR = 0.98, 5
_MOST_SPATIAL_AXES = 3
# With no block size to tell, a fastest axis is taken for the components if it is this short.
_MOST_GUESSED_COMPONENTS = 4
_GATHERED_OPTIONS = tuple(f"{pc}_pc_laplace_grid" for pc in ("sub", "redundant", "telescope"))
# For those, no count of rows tells the first box. So many strides and boxes are tried.
_MOST_GATHERED_STRIDES, _MOST_GATHERED_BOXES = 30, 3


class NoGridError(ProblemError):
    """The rows of a matrix are not the points of a box."""


def find_layout(pc: Any, matrix: HostMatrix, grid: Sequence[int] | None) -> tuple[GridLayout, str]:
    """Return the layout of a Pmat's rows, and where it comes from. Collective.

    That is a DMDA of the Pmat, the Amat or the PC. Without one it is `grid`, which is (nx, ny, nz),
    unless the sparsity shows a better one.
    """
    rows, option = matrix.mat.getSize()[0], f"-{pc.getOptionsPrefix() or ''}pc_laplace_grid"
    for dm in (*(mat.query("__PETSc_dm") for mat in pc.getOperators()[::-1]), pc.getDM()):
        if isinstance(dm, PETSc.DMDA) and dm and dm.comm.size == matrix.comm.size:
            layout = GridLayout.of_dmda(dm)
            if math.prod(layout.shape) == rows:
                return layout, "from the DMDA"

    option_text = f"{option} {','.join(map(str, grid)) if grid else 'nx,ny,nz'}"
    given = None if grid is None else layout_of_grid(grid, rows, option_text)
    pairs = _sampled_entries(matrix)
    counts, block_size = np.diff(matrix.mat.getOwnershipRanges()), matrix.block_size
    # A subdomain or a redundant copy keeps the numbering of the processes that it came from.
    is_gathered = matrix.comm.size == 1 and option.endswith(_GATHERED_OPTIONS)
    sources = PETSc.COMM_WORLD.size if is_gathered else 1
    found = from_root(matrix.comm, lambda: _best_layout(pairs, counts, block_size, given, sources))
    if found is None:
        raise NoGridError(
            f"LaplaceLikePC found no grid in the sparsity of this matrix of {rows} rows. They must "
            "be all the points of a box, which a reduced matrix of vinewtonrsls is not "
            f"(vinewtonssls keeps them all). For a wide stencil, give a DMDA or {option_text}"
        )
    if given is None or found == given:
        return found, "from the sparsity" if given is None else f"from {option}"
    if found.shape == given.shape:
        return found, f"from {option}, in the ordering of a DMDA, which the sparsity shows"
    if matrix.comm.rank == 0:
        warn_caller(f"{option_text} does not fit the matrix, whose {found} is used", UserWarning)
    return found, f"from the sparsity, which {option_text} does not fit"


def layout_of_grid(grid: Sequence[int], rows: int, name: str) -> GridLayout:
    """Return the natural layout of rows on a grid (nx, ny, nz). More rows make components."""
    points = math.prod(grid)
    if min(grid) < 1 or rows % points:
        raise ProblemError(f"{name} has {points} points, but the matrix has {rows} rows")
    components = [rows // points] if rows > points else []
    return GridLayout.natural([*grid[::-1], *components], bool(components))


def _sampled_entries(matrix: HostMatrix) -> Array:
    """Return [row or column, entry] for the stored entries of some rows. Collective."""
    first, stop = matrix.mat.getOwnershipRange()
    count = min(stop - first, _SAMPLED_ROWS // matrix.comm.size + 1)
    rows = first + np.random.default_rng(0).choice(stop - first, count, replace=False)
    rows = np.unique([*rows, first, stop - 1] if count else rows)
    entries = matrix.read_rows(rows)
    pairs = np.array([np.repeat(rows, np.diff(entries.indptr)), entries.indices])
    return np.hstack(allgather(matrix.comm, pairs))


def _best_layout(
    pairs: Array, counts: Array, block_size: int, given: GridLayout | None, sources: int
) -> GridLayout | None:
    """Return the layout with the fewest offsets from rows to columns, and then the shortest."""
    distances, frequencies = np.unique(np.abs(pairs[1] - pairs[0]), return_counts=True)
    strides = sorted({*distances[np.argsort(-frequencies)[:_MOST_STRIDES]].tolist(), block_size})
    shapes = _shapes(int(counts.sum()), strides)
    candidates: list[list[Shape]] = [[(n,) for n in shape] for shape in shapes]
    if len(counts) > 1 and counts.all():
        for box in _shapes(int(counts[0]), strides):
            candidates += _partitions(box, counts)
    if sources > 1:
        for box in _likeliest_boxes(distances, frequencies):
            candidates += _gathered_partitions(int(counts[0]), box, sources)

    best, least = given, _rating(given, pairs)[0] if given else None
    for widths in sorted(candidates, key=len):
        fastest = sum(widths[-1])
        is_short = fastest == block_size or fastest <= _MOST_GUESSED_COMPONENTS
        is_extra = len(widths) > _MOST_SPATIAL_AXES or (is_short and len(widths) > 1)
        layout = GridLayout(tuple(widths), is_extra and len(widths[-1]) == 1)
        rating, is_near = _rating(layout, pairs)
        if is_near and (least is None or rating < least):
            best, least = layout, rating
    return best


def _rating(layout: GridLayout, pairs: Array) -> tuple[tuple[int, int], bool]:
    """Return the number of offsets and their total length, and whether nearly all are short."""
    shape = np.array(layout.shape)[:, None]
    steps = (layout.coordinates(pairs[1]) - layout.coordinates(pairs[0])) % shape
    lengths = periodic_distance(steps, 0, shape)
    offsets = np.unique(np.ravel_multi_index(tuple(steps), layout.shape))
    far = np.count_nonzero(lengths[layout.spatial_axes].max(axis=0) > _NEAR)
    return (len(offsets), int(lengths.sum())), far <= (1 - _NEAR_SHARE) * pairs.shape[1]


def _shapes(count: int, strides: Sequence[int]) -> Iterator[Shape]:
    """Yield the shapes of `count` points in which the step along each axis is one of `strides`."""
    divisors = [stride for stride in strides if 1 < stride < count and count % stride == 0]
    for length in range(_MOST_SPATIAL_AXES + 1):
        for chain in itertools.combinations(divisors, length):
            neighbours = list(itertools.pairwise((1, *chain, count)))
            if all(larger % smaller == 0 for smaller, larger in neighbours):
                yield tuple(larger // smaller for smaller, larger in reversed(neighbours))


def _partitions(box: Shape, counts: Array) -> Iterator[list[Shape]]:
    """Yield the widths of each DMDA whose first box this is, and whose boxes have these counts."""
    factors = [k for k in range(1, len(counts) + 1) if len(counts) % k == 0]
    # The box may be one plane of a further axis.
    for first in (box, (1, *box))[: 1 + (len(box) <= _MOST_SPATIAL_AXES)]:
        for parts in itertools.product(factors, repeat=len(first)):
            if math.prod(parts) != len(counts):
                continue
            table = counts.reshape(parts).astype(int)
            edges = (np.moveaxis(table, k, 0).reshape(n, -1)[:, 0] for k, n in enumerate(parts))
            widths = [width * edge // table.flat[0] for width, edge in zip(first, edges)]
            if np.array_equal(reduce(np.multiply.outer, widths), table):
                yield [tuple(along_axis.tolist()) for along_axis in widths]


def _likeliest_boxes(distances: Array, frequencies: Array) -> Iterator[Shape]:
    """Yield the widths, but for the slowest, of the boxes with the most entries as neighbours."""
    strides = sorted({*distances[np.argsort(-frequencies)[:_MOST_GATHERED_STRIDES]]} - {0, 1})
    for length in range(1, _MOST_SPATIAL_AXES + 1):
        offsets = np.array(list(itertools.product((-1, 0, 1), repeat=length + 1)))
        rated = []
        for chain in itertools.combinations(map(int, strides), length):
            steps = list(itertools.pairwise((1, *chain)))
            if all(larger % smaller == 0 for smaller, larger in steps):
                box = tuple(larger // smaller for smaller, larger in reversed(steps))
                rated.append((-frequencies[np.isin(distances, offsets @ (1, *chain))].sum(), box))
        yield from (box for _, box in sorted(rated)[:_MOST_GATHERED_BOXES])


def _gathered_partitions(count: int, box: Shape, sources: int) -> Iterator[list[Shape]]:
    """Yield the widths of a DMDA on `sources` processes, and of its box with an overlap of 1."""

    def even(total: int, parts: int) -> Shape:
        return tuple(total // parts + (k < total % parts) for k in range(parts))

    factors = [k for k in range(1, sources + 1) if sources % k == 0]
    cuts = ([even(w * p + more, p) for p in factors for more in range(1 - p, p)] for w in box)
    for widths in itertools.product(*cuts):
        planes, rest = divmod(count, math.prod(map(sum, widths)))
        parts, spare = divmod(sources, math.prod(map(len, widths)))
        if not rest and not spare and parts < sources and planes >= max(parts, 2):
            yield [even(planes, parts), *widths]
    overlaps = ([(w,), (1, w), (w, 1), (1, w, 1)] for w in box)
    for widths in itertools.islice(itertools.product(*overlaps), 1, None):
        planes, rest = divmod(count, math.prod(map(sum, widths)))
        if not rest and planes > 2:
            for slowest in ((planes,), (1, planes - 1), (planes - 1, 1), (1, planes - 2, 1)):
                yield [slowest, *widths]
