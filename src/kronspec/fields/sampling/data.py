"""Data as users give it: a number, a callable of the coordinates, a `Field` or a `Separable`."""

import cmath
import inspect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Complex
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np

from ..._types import Array
from ...basis.interface import Basis
from ...errors import ProblemError, counted
from ...formats.tensor import apply_to_columns
from ...formats.trains.train import TensorTrain
from ...formats.tucker import Tucker
from ..box import MAX_GRID_DIMENSION, Box, axis_names
from ..grid import Grid

Data: TypeAlias = complex | Callable[..., Any]


class Separable:
    """A sum of products of functions of one variable, Σ f(x) g(y) h(z).

    As a coefficient it is split into Kronecker terms exactly.

    Parameters
    ----------
    terms : list of tuples
        Each tuple has a callable of one variable, or a number, for each axis.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> a = ks.Separable([(np.exp, np.exp, np.exp), (1, 1, lambda z: z**2)])
    >>> float(a(0, 0, 2).round(3))
    11.389
    """

    def __init__(self, terms: Iterable[Iterable[Data]]) -> None:
        try:
            listed = [tuple(term) for term in terms]
        except TypeError:
            listed = []
        if len({len(term) for term in listed}) != 1 or not listed[0]:
            raise ProblemError(
                "Separable takes a list of tuples with one function for each axis, "
                "such as [(fx, fy, fz), (gx, gy, gz)]"
            )
        self._terms = [
            tuple(as_data(factor, 1, "a factor of a Separable") for factor in term)
            for term in listed
        ]

    def __call__(self, *coordinates: Any) -> Array:
        """The values at points, whose coordinates broadcast."""
        as_data(self, len(coordinates), "the Separable")
        points = [np.asarray(x, float) for x in coordinates]
        products: Iterable[Any] = (
            math.prod(f(x) if callable(f) else f for f, x in zip(term, points))
            for term in self._terms
        )
        return sum(products, np.zeros(np.broadcast_shapes(*(x.shape for x in points))))


class Tabulated(ABC):
    """Callable data that is a polynomial between knots of its own."""

    @property
    @abstractmethod
    def _knots(self) -> Sequence[Sequence[float]]:
        """For each axis, the coordinates at which it may be other than smooth."""


class Composite(ABC):
    """Data that is no function itself, but has functions as its parts. `Delta` is such."""

    @property
    @abstractmethod
    def _parts(self) -> list[Data]: ...

    @abstractmethod
    def _mapped(self, change: Callable[[Data], Data]) -> "Composite":
        """The same with each part changed."""


class TensorData(Tabulated):
    """Data that is held as coefficients, so that mode products sample it. `Field` is such."""

    @property
    @abstractmethod
    def box(self) -> Box: ...

    @abstractmethod
    def _slab_on(self, grid: Grid) -> Array | None:
        """The slab of values on a grid, or None if the grid's box or processes differ."""

    @abstractmethod
    def _low_rank_on(self, grid: Grid) -> Tucker | None:
        """The values on a grid, or None if the data is not of low rank or the box differs."""

    def _train_on(self, box: Box) -> TensorTrain | None:
        """The coefficients, or None if the data is not a train or the box differs."""
        return None

    def _trains(self) -> list[TensorTrain]:
        """The coefficients of the trains that it is a function of."""
        return []


class Series:
    """A function of one variable from its coefficients, which every process holds."""

    def __init__(self, basis: Basis, coefficients: Array) -> None:
        self._basis, self._coefficients = basis, coefficients.reshape(-1, 1)

    def __call__(self, x: Array) -> Array:
        evaluation = self._basis.evaluation(self._basis.interval.to_reference(np.ravel(x)))
        return apply_to_columns(evaluation, self._coefficients).reshape(np.shape(x))

    def derivative(self) -> "Series":
        return Series(self._basis, self._basis.derivative(self._coefficients))


def is_number(value: Any) -> bool:
    """Whether the value is a Python or NumPy number, or an array of no dimensions."""
    is_wrapped = isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "iufc"
    return isinstance(value, Complex) or is_wrapped


def as_number(value: Any, label: str) -> complex:
    """A user's finite number, as a float unless it has an imaginary part, or a `ProblemError`."""
    if not is_number(value):
        raise ProblemError(f"{label} must be a number, not {value!r}")
    number = complex(value)
    number = number if number.imag else number.real
    if not cmath.isfinite(number):
        raise ProblemError(f"{label} is not finite: {number} (NaN or infinity)")
    return number


def as_real(value: Any, label: str) -> float:
    """`as_number`, for one that must be real."""
    if (number := as_number(value, label)).imag:
        raise ProblemError(f"{label} must be real, but is complex: {number:g}")
    return number.real


def as_data(data: Any, dim: int, label: str) -> Data:
    """A user's data as a number or a callable of `dim` coordinates, or a `ProblemError`."""
    if is_number(data):
        return as_number(data, label)
    if isinstance(data, Composite):
        raise ProblemError(f"{label} cannot be a Delta: only a source or an initial state can")
    if not callable(data):
        kind = f"an array of shape {data.shape}" if isinstance(data, np.ndarray) else repr(data)
        raise ProblemError(
            f"{label} must be a number, a callable, a Field or a Separable, not {kind}"
        )
    if getattr(data, "unknowns", None):
        raise ProblemError(
            f"{label} has an unknown in it, but must be known. Only an equation that is an "
            "expression, such as L(u), may have unknowns in its source and its conditions"
        )
    if hasattr(data, "_monomials"):
        raise ProblemError(f"{label} must be data, not the operator {data!r}")
    if not _takes_arguments(data, dim):
        if depends_on_time(data) and _signature(data).parameters["t"].kind.name == "KEYWORD_ONLY":
            raise ProblemError(f"{label} depends on the time t, which only evolve has")
        names = ", ".join(axis_names(dim)) if dim <= MAX_GRID_DIMENSION else "*x"
        raise ProblemError(
            f"{label} must take {counted(dim, 'argument')}, one for each axis, "
            f"as in `lambda {names}: ...`"
        )
    return data


def _takes_arguments(function: Callable[..., Any], count: int) -> bool:
    if isinstance(function, Separable):
        return len(function._terms[0]) == count
    if isinstance(function, Series):
        return count == 1
    if isinstance(function, np.ufunc):
        return function.nin == count  # further arguments would be overwritten as outputs
    if isinstance(function, Tabulated):
        return len(function._knots) == count
    is_plain = type(function) is FunctionType and not vars(function)  # with no other signature
    code = function.__code__ if is_plain else None
    if code and code.co_argcount == count and not code.co_kwonlyargcount:
        return True  # the usual case, for a small part of the cost of a signature
    try:
        _signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass  # a built-in without a signature
    return True


def _signature(function: Any) -> inspect.Signature:
    return inspect.signature(function.pyfunc if isinstance(function, np.vectorize) else function)


def _wrapped(function: Any) -> Any:
    """The function that this one is a wrapper of, or None."""
    return getattr(
        function, "pyfunc" if isinstance(function, np.vectorize) else "__wrapped__", None
    )


def depends_on_time(data: Any) -> bool:
    """Whether the data is a callable with a parameter named t that no `partial` has bound."""
    if isinstance(data, Composite):
        return any(map(depends_on_time, data._parts))
    if not callable(data):
        return False
    inner = data
    while inner is not None:
        if isinstance(inner, partial) and "t" in inner.keywords:
            return False
        inner = inner.func if isinstance(inner, partial) else _wrapped(inner)
    try:
        return "t" in _signature(data).parameters
    except (TypeError, ValueError):
        return False


def at_time(data: Any, time: float | None) -> Any:
    """The data at one time, as a function of the coordinates alone.

    Its parameter named t may stand anywhere. In a stationary problem `time` is None, and t is a
    coordinate like any other.
    """
    if time is None or not depends_on_time(data):
        return data
    if isinstance(data, Composite):
        return data._mapped(partial(at_time, time=time))
    parameters = _signature(data).parameters
    if _is_of_time_alone(data):
        return (
            data(t=time) if parameters["t"].kind == inspect.Parameter.KEYWORD_ONLY else data(time)
        )
    if parameters["t"].kind == inspect.Parameter.KEYWORD_ONLY:
        return partial(data, t=time)
    place = list(parameters).index("t")

    def frozen(*coordinates: Any) -> Any:
        if place > len(coordinates):  # parameters with defaults stand between
            return data(*coordinates, t=time)
        return data(*coordinates[:place], time, *coordinates[place:])

    others = [p for name, p in parameters.items() if name != "t"]
    frozen.__signature__ = inspect.Signature(others)  # type: ignore[attr-defined]
    return frozen


def refuse_misread_time(given: Iterable[Any], dim: int) -> None:
    """Raise `ProblemError` if a run's data has a parameter t that would not get the time."""
    advice = "If t is not the time, rename it or bind it with functools.partial"
    parts = (data._parts if isinstance(data, Composite) else [data] for data in given)
    for data in itertools.chain(*parts):
        _require_coordinates(data, dim)
        terms = data._terms if isinstance(data, Separable) else []
        # The first parameter of a factor is its coordinate, whatever its name.
        if any(depends_on_time(f) and not _is_coordinate(f, 1) for term in terms for f in term):
            raise ProblemError(
                "a factor of a Separable has a parameter named t beside its coordinate, but a "
                f"Separable cannot depend on the time: write the data as one callable. {advice}"
            )


def initial_state(data: Any, dim: int) -> Any:
    """The data that starts a run. A parameter t is 0, unless it has a default of its own.

    If the box's coordinates need its place, it is one of them.
    """
    if isinstance(data, Composite):
        return data._mapped(partial(initial_state, dim=dim))
    if not depends_on_time(data) or (dim == 1 and _is_of_time_alone(data)):
        return data
    if not _is_of_time_alone(data) and not _takes_arguments(at_time(data, 0.0), dim):
        return data
    has_default = _signature(data).parameters["t"].default is not inspect.Parameter.empty
    return data if has_default and not _is_coordinate(data, dim) else at_time(data, 0.0)


def _is_of_time_alone(data: Any) -> bool:
    return len(_signature(data).parameters) == 1


def _require_coordinates(data: Any, dim: int) -> None:
    """Raise `ProblemError` if the data's parameter t stands in the place of a coordinate."""
    if not depends_on_time(data) or _is_of_time_alone(data):
        return
    if not _takes_arguments(at_time(data, 0.0), dim):
        raise ProblemError(
            "some data has a parameter named t, which in evolve is the time, so it must take none "
            f"or {counted(dim, 'argument')} besides, one for each axis, as in "
            f"`lambda {', '.join(axis_names(dim))}, t: ...`. If t is a coordinate, rename it"
        )


def _is_coordinate(function: Any, dim: int) -> bool:
    """Whether the parameter t would get one of `dim` coordinates that are given by position."""
    try:
        return "t" in _signature(function).bind_partial(*range(dim)).arguments
    except TypeError:
        return False
