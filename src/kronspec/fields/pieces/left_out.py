"""The neighbourhoods in which a solution is discontinuous or infinite, and no error is claimed."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..box import Box, axis_name

# At a jump the largest error is the jump's size, at any degree. So the error is given for outside
# this share of each side, which from degree 16 on is wider than the grid's spacing at a face.
MARGIN = 0.01
_MOST_NAMED = 4


class Locus(NamedTuple):
    """A point or a line at which the solution `behaves` badly, by its coordinate on some axes."""

    coordinates: tuple[tuple[int, float], ...]
    behaves: str

    def distances(self, box: Box, points: Sequence[Array]) -> Array:
        """The distance of a grid's reference points in the maximum norm, in margins."""
        grids = np.ix_(*points)
        gaps = (np.abs(grids[k] - box[k].to_reference(np.array(x))) for k, x in self.coordinates)
        return reduce(np.maximum, gaps) / (2 * MARGIN)

    def __str__(self) -> str:
        return f"({', '.join(f'{axis_name(k)} = {x:.6g}' for k, x in self.coordinates)})"


def in_words(loci: Sequence[Locus]) -> str:
    """What a report says of the neighbourhoods that its estimate leaves out, or "" for none."""
    if not loci:
        return ""
    names = [*map(str, loci[:_MOST_NAMED])]
    if len(loci) > _MOST_NAMED:
        names.append(f"{len(loci) - _MOST_NAMED} more")
    behaviours = " or ".join(dict.fromkeys(locus.behaves for locus in loci))
    return (
        f"within {MARGIN:.0%} of the box's side from {', '.join(names)}, "
        f"where the solution is {behaviours}"
    )
