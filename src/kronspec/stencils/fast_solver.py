"""The solver of a model: banded solves along one axis, and transforms that decouple the others."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .._types import Array
from ..parallel.collective import from_root
from ..parallel.messages import global_sum
from .boxes import Boxes
from .fit import NEGLIGIBLE
from .line_solver import LineSolver
from .model import StencilModel
from .pencils import narrow_ordering
from .transforms import DenseTransform, Transform, dense_transform, fast_transform, kept_transform

_WIDEST_BAND = 16  # half the width beyond which banded factors outgrow the matrix
# What a point costs in a fast transform, and in periodic lines beyond plain ones, as the length of
# the axis whose dense transform costs as much. Measured.
_FAST_COST, _PERIODIC_COST = 90, 60
# Lines along the last axis need no transposed copy, so another must save this many times as much.
_LAST_AXIS_PREFERENCE = 1.3
# An eigensolver errs by a few roundings of the largest eigenvalue: this share of `NEGLIGIBLE`.
_EIGENSOLVER_SHARE = 0.1


def suits(model: StencilModel) -> bool:
    """Return whether `FastSolver` can solve a model."""
    others = [k for k, mode in enumerate(model.modes) if mode is None]
    if len(others) > 1 or not any(_is_banded(model, k) for k in others or range(len(model.modes))):
        return False
    # Null modes can be left out of Hermitian lines only.
    return not (others and model.annihilates_constants)


class FastSolver:
    """The inverse of a model on its kept planes, which leaves out a null mode. All is collective.

    Parameters
    ----------
    boxes : Boxes
        How the right-hand sides are shared.
    is_exact : bool
        If not, transforms that nearly fit will do.
    previous : FastSolver, optional
        Its eigenvectors are kept where they still fit.
    """

    def __init__(self, model: StencilModel, boxes: Boxes, is_exact: bool, previous: Any) -> None:
        comm, lowest = boxes.comm, model.lowest
        floor = None if is_exact or lowest is None or lowest.value <= 0 else lowest.value
        fast = from_root(
            comm,
            lambda: [
                mode and fast_transform(pencil, mode, floor)
                for pencil, mode in zip(model.kept_pencils, model.modes)
            ],
        )
        self._line_axis = line_axis = _choose_line_axis(model, fast)
        self._axes = [k for k in range(len(fast)) if k != line_axis]
        earlier = previous._transforms if isinstance(previous, FastSolver) else {}
        self.decomposition_count: int = getattr(previous, "decomposition_count", 0)
        self._transforms: dict[int, Transform] = {}
        is_new = previous is None
        for k in self._axes:
            pencil, mode = model.kept_pencils[k], model.modes[k]
            assert mode is not None
            keep = partial(kept_transform, earlier.get(k), pencil, mode, floor)
            transform: Transform | None = fast[k] or from_root(comm, keep)
            if transform is None:
                transform, is_new = from_root(comm, partial(dense_transform, pencil)), True
            self._transforms[k] = transform
        self.decomposition_count += is_new
        self._plan_layouts(boxes)

        transforms = [self._transforms[k] for k in self._axes]
        values = [one.stiffness / one.mass for one in transforms] or [np.zeros(1)]
        levels = reduce(np.add.outer, self._lined.parts(values)) + model.shift
        masses = [one.mass for one in transforms] or [np.ones(1)]
        self._weights = None
        if not all(np.allclose(mass, 1, NEGLIGIBLE, 0) for mass in masses):
            self._weights = 1 / reduce(np.multiply.outer, self._lined.parts(masses))[..., None]
        scale = abs(model.shift) + sum(mode.scale for mode in model.modes if mode)
        dense = [v for v, one in zip(values, transforms) if isinstance(one, DenseTransform)]
        scale += _EIGENSOLVER_SHARE * sum(np.abs(v).max() for v in dense)
        null_size = NEGLIGIBLE * scale if floor is None else 0.0
        pencil, mode = model.kept_pencils[line_axis], model.modes[line_axis]
        self._lines = LineSolver(pencil, levels.ravel(), mode, null_size)
        self._null_count = int(global_sum(comm, len(self._lines.null_lines)))
        self.dtype = np.result_type(
            float, model.shift, *(m.dtype for p in model.kept_pencils for m in p)
        )

    def _plan_layouts(self, boxes: Boxes) -> None:
        """Choose the layouts, with the lines last: one for the transforms and one for the lines."""
        self._order = [*self._axes, self._line_axis]

        def permuted(values: Sequence[Any], single: Any) -> tuple[Any, ...]:
            # A lone line is a plane with one line, which process 0 solves.
            return (() if self._axes else (single,)) + tuple(values[k] for k in self._order)

        shape, comm = permuted(boxes.shape, 1), boxes.comm
        self._given = Boxes(shape, tuple(permuted(block, range(1)) for block in boxes.blocks), comm)
        self._first = Boxes.slabs(shape, comm, 0 if len(shape) > 2 or not self._axes else 1)
        self._lined = Boxes.slabs(shape, comm, 1 if len(shape) > 2 else 0)
        places = list(enumerate(self._axes))
        self._early, self._late = (places[1:], places[:1]) if len(shape) > 2 else (places, [])

    def empty(self, dtype: Any) -> Array:
        """Return this process's array for a right-hand side, in the memory order that suits."""
        shape = self._given.local_shape[-len(self._order) :]
        return np.empty(shape, np.result_type(dtype, self.dtype)).transpose(np.argsort(self._order))

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Return the solution for an array from `empty`, which is overwritten."""
        tensor = rhs.transpose(self._order).reshape(self._given.local_shape)
        conjugates = transposed and np.iscomplexobj(tensor)
        tensor = self._given.moved(tensor.conj() if conjugates else tensor, self._first)
        for place, k in self._early:
            tensor = self._transforms[k].forward(tensor, place)
        tensor = self._first.moved(tensor, self._lined)
        for place, k in self._late:
            tensor = self._transforms[k].forward(tensor, place)
        if self._weights is not None:
            tensor *= self._weights
        lines = self._lines.solve(tensor.reshape(-1, tensor.shape[-1]), adjoint=transposed)
        tensor = lines.reshape(tensor.shape)
        for place, k in self._late:
            tensor = self._transforms[k].backward(tensor, place)
        tensor = self._lined.moved(tensor, self._first)
        for place, k in self._early:
            tensor = self._transforms[k].backward(tensor, place)
        tensor = self._first.moved(tensor, self._given)
        tensor = tensor.reshape(self._given.local_shape[-len(self._order) :])
        return (tensor.conj() if conjugates else tensor).transpose(np.argsort(self._order))

    def describe(self, names: Sequence[str]) -> list[str]:
        """Return the lines of a view, for axes with these names."""
        kernels = {k: one.name for k, one in self._transforms.items()} | {
            self._line_axis: "banded solves"
        }
        lines = [f"{names[k]}: {kernels[k]}" for k in sorted(kernels, reverse=True)]
        if self._null_count:
            lines.append(f"null modes left out: {self._null_count}")
        return [*lines, f"decompositions so far: {self.decomposition_count}"]


def _is_banded(model: StencilModel, axis: int) -> bool:
    return narrow_ordering(model.kept_pencils[axis])[1] <= _WIDEST_BAND


def _choose_line_axis(model: StencilModel, fast: Sequence[Any]) -> int:
    """Return the axis that is not Hermitian, or else that whose transform would cost the most."""
    if None in model.modes:
        return model.modes.index(None)

    def saving(k: int) -> float:
        pencil = model.kept_pencils[k]
        size = pencil[0].shape[0]
        cost = _FAST_COST + size.bit_length() if fast[k] else size
        if narrow_ordering(pencil)[0] is not None:
            cost -= min(_PERIODIC_COST, cost / 2)
        return cost * (_LAST_AXIS_PREFERENCE if k == len(fast) - 1 else 1)

    return max((k for k in range(len(fast)) if _is_banded(model, k)), key=saving)
