"""The coefficients of an operator as one train, and the Laplace-like form that they may have."""

import math
from collections.abc import Mapping

import numpy as np

from ..._types import Array, Shape
from ...basis import chebyshev
from ...fields.box import Box
from ...fields.trains.values import common_shape, surveyed, to_values
from ...formats.trains.train import TensorTrain, along_mode, sum_cores, train_sum
from ..coefficients import Orders

# Relative to an operator's largest term: what interpolating and differentiating leave in another.
_COEFFICIENT_NOISE = 1e-13


class Symbol:
    """The operator Σ c_α(x) ∂^α, from a train of Chebyshev coefficients for each c_α.

    Attributes
    ----------
    coefficients : dict
        Those trains, by the orders α, without any that is rounding error.
    sizes : dict
        Likewise each term's size on a function that varies once across the box.
    lines : list of ndarray, or None
        If the operator is Laplace-like, for each axis the series of its own terms: an array with a
        row for each order.
    cores : list of ndarray
        For each axis, an array of shape (rank, order + 1, length, next rank). They are a train
        whose index along an axis is the pair of an order and a Chebyshev coefficient.
    """

    def __init__(self, coefficients: Mapping[Orders, TensorTrain], orders: Shape, box: Box) -> None:
        self.orders, self.box = orders, box
        sizes = {key: _largest(c) / self._length_factor(key) for key, c in coefficients.items()}
        self._noise = _COEFFICIENT_NOISE * max(sizes.values())
        self.sizes = {
            key: size
            for key, size in sizes.items()
            if size > self._noise or (size and max(coefficients[key].shape) == 1)
        }
        self.coefficients = {key: coefficients[key] for key in self.sizes}
        self._shape = common_shape(list(coefficients.values()))
        self.lines = self._laplace_like_lines()
        self.cores = self._rounded_cores() if self.lines is None else _sum_cores(self.lines)

    @property
    def has_zeroth_order(self) -> bool:
        return not all(map(any, self.coefficients))

    @property
    def is_complex(self) -> bool:
        return any(c.dtype.kind == "c" for c in self.coefficients.values())

    def _length_factor(self, orders: Orders) -> float:
        return math.prod(side.half_width**k for side, k in zip(self.box, orders))

    def _laplace_like_lines(self) -> list[Array] | None:
        dtype = complex if self.is_complex else float
        lines = [np.zeros((order + 1, n), dtype) for order, n in zip(self.orders, self._shape)]
        for key, train in self.coefficients.items():
            axes = [k for k, order in enumerate(key) if order]
            if len(axes) > 1:
                return None
            if max(train.shape) == 1:  # a constant, which the axes share if it can go to any
                for k in axes or range(len(key)):
                    lines[k][key[k], 0] += train.first_entry() / len(axes or key)
                continue
            own = _univariate_part(train, axes or list(range(len(key))))
            part = TensorTrain([core[:, 0] for core in _sum_cores([s[None] for s in own])])
            misfit = surveyed([train, part * -1.0]).largest
            if misfit > self._noise * self._length_factor(key):
                return None
            for k, series in enumerate(own):
                lines[k][key[k], : len(series)] += series
        return lines

    def _rounded_cores(self) -> list[Array]:
        # Each derivative is weighted so that no axis's leading term is lost beside another term.
        largest, weights = max(self.sizes.values()), []
        for k, (order, side) in enumerate(zip(self.orders, self.box)):
            leading = max((s for key, s in self.sizes.items() if key[k] == order), default=largest)
            gain = (largest / leading) ** (1 / max(order, 1)) / side.half_width
            weights.append(gain ** np.arange(order + 1))
        terms = []
        for key, train in self.coefficients.items():
            places = [
                np.kron(w[order] * np.eye(len(w), 1, -order), np.eye(n))
                for order, w, n in zip(key, weights, self._shape)
            ]
            terms.append(to_values(train, self._shape).mode_products(places))
        cores = []
        for core, weight, n in zip(train_sum(terms).cores, weights, self._shape):
            series = along_mode(np.kron(np.diag(1 / weight), chebyshev.analysis(n - 1)), core)
            cores.append(series.reshape(len(core), len(weight), n, -1))
        return cores


def _largest(train: TensorTrain) -> float:
    return abs(train.first_entry()) if max(train.shape) == 1 else surveyed([train]).largest


def _univariate_part(train: TensorTrain, axes: list[int]) -> list[Array]:
    """A series for each axis, zero but for `axes`, whose sum is the function if any such sum is."""
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for first, last in zip(train.cores, train.cores[::-1]):
        lefts.append(lefts[-1] @ first[:, 0])
        rights.insert(0, last[:, 0] @ rights[0])
    series = [np.zeros(n, train.dtype) for n in train.shape]
    for k in axes:
        series[k] += np.tensordot(lefts[k], train.cores[k], 1) @ rights[k + 1]
        series[k][0] /= len(axes)  # each has the whole mean
    return series


def _sum_cores(lines: list[Array]) -> list[Array]:
    """The cores of a sum with one line for each axis."""
    return sum_cores(lines, [np.eye(1, line.size).reshape(line.shape) for line in lines])
