"""Binding an operator to a box: the data in its strong form is sampled and differentiated."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..basis.decay import EPS
from ..equations.operators import Operator
from ..equations.strong_form import Axes, orders_along, with_axis
from ..errors import BREAKS_ADVICE, Caution, ProblemError, Severity
from ..fields.approximation import degree_to_confirm, resolved_interpolant
from ..fields.box import axis_name
from ..fields.field import Field
from ..fields.grid import Grid
from ..fields.request import Request
from ..fields.sampling.data import Separable, Series
from ..fields.sampling.grid_function import ComputedFunction, GridFunction
from ..fields.sampling.sampler import Sampler
from ..fields.space import Space
from ..fields.survey.lines import points_surveyed
from ..fields.survey.needed_degree import needed_degree
from ..fields.survey.shortfall import Shortfall, shortfall
from ..parallel.messages import broadcast, global_max
from .coefficients import Coefficient, Orders, Product

_LABEL = "a coefficient that the operator differentiates"
# The degrees at which interpolating rough data stops, on the whole box and for a factor on a
# line, unless a solve in the full format may go higher.
_MAX_DEGREE, _MAX_LINE_DEGREE = 256, 2048
ROUGHEST = 5e-3  # the relative error at that degree which a kink passes, and a jump does not
# Smooth data goes further, to the degree of a line along one axis, so long as the tensor has no
# more entries than this or a few times the solve's own.
_MAX_ENTRIES, _TIMES_THE_SOLVE = (_MAX_DEGREE + 1) ** 3, 3
# If it needs more than those entries, a solve has so many by default, which takes half a minute.
# The data's interpolant then goes this factor past the solve's degree.
_AFFORDABLE_ENTRIES, _LEAST_AFFORDABLE_DEGREE, _PAST_THE_SOLVE = 112**3, 32, 1.4
# A grid has met something new if the data is further from its interpolant than so many times the
# error that was noted, and than the noise that resolved data may have.
_KNOWN_ERROR_MARGIN, _DATA_NOISE = 100, 1e-10
_RANGE_POINTS = 12  # along each axis, to find the range of the data
# The error of a series is uniform, which is much where the function is small. The series of its
# logarithm has no such weak spot. It is tried from this ratio of the largest value to the least,
_WIDE_RANGE = 30
# taken if it needs at most so many times the plain degree, plus a few,
_LOGARITHM_COST, _LOGARITHM_EXTRA_DEGREES = 1.5, 8
# and taken at any degree from this ratio on.
_VERY_WIDE_RANGE = 1e4


class _Differentiable(NamedTuple):
    """A `Field` or `Separable` that stands for some data, or for its logarithm.

    `original` is what a `Field` interpolates, unless the user gave it.
    """

    form: Any
    is_logarithm: bool = False
    original: GridFunction | None = None


class _WatchedSampler(Sampler):
    """The sampler of an interpolant's derivative, which shows each grid to `watch` first."""

    watch: Callable[[Grid], None]

    def __call__(self, grid: Grid) -> Array:
        self.watch(grid)
        return super().__call__(grid)


class Binder:
    """The maker of coefficients for the operators of one problem, which share their samplers.

    It adds its doubts to `cautions`, also later, when a grid shows more than the survey did.

    Attributes
    ----------
    error : float
        The relative error of the roughest data that had to be differentiated.
    """

    def __init__(self, request: Request, cautions: list[Caution]) -> None:
        self._box, self._comm = request.box, request.comm
        self._request, self._cautions = request, cautions
        self._limit = request.degree or request.max_degree
        self._asked = request.degree or request.given_max_degree or (0,) * len(self._box)
        self._samplers: dict[tuple[int, Axes], Sampler] = {}
        self._differentiable: dict[int, _Differentiable] = {}
        self._largest_compared: dict[int, int] = {}  # the points of a grid, by interpolant
        self.error = 0.0

    def bind(self, operator: Operator) -> dict[Orders, Coefficient]:
        """The coefficient of each derivative in the operator. Collective."""
        products: dict[Orders, list[Product]] = {}
        for scalar, factors, axes in operator._monomials:
            sums = [self._derivative(factor.data, factor.axes) for factor in factors]
            terms = [Product(scalar, sum(choice, ())) for choice in itertools.product(*sums)]
            products.setdefault(orders_along(axes, len(self._box)), []).extend(terms)
        return {orders: Coefficient(terms) for orders, terms in products.items()}

    def _derivative(self, data: Callable[..., Any], axes: Axes) -> list[tuple[Sampler, ...]]:
        """A derivative of the data, as a sum of products."""
        plain = self._sampler(data, ())
        if not axes:
            return [(plain,)]
        if id(data) not in self._differentiable:
            self._differentiable[id(data)] = self._differentiable_form(plain)
        stand_in = self._differentiable[id(data)]
        if not stand_in.is_logarithm:
            return [(self._sampler(stand_in.form, axes, stand_in),)]
        return [
            (plain, *(self._sampler(stand_in.form, part, stand_in) for part in partition))
            for partition in _partitions(axes)
        ]

    def _sampler(self, data: Any, axes: Axes, stand_in: _Differentiable | None = None) -> Sampler:
        if (id(data), axes) not in self._samplers:
            arguments = _differentiated(data, axes), len(self._box), "a coefficient", self._cautions
            if stand_in is None or stand_in.original is None:
                self._samplers[id(data), axes] = Sampler(*arguments)
            else:
                self._samplers[id(data), axes] = watched = _WatchedSampler(*arguments)
                watched.watch = partial(self._compare, stand_in)
        return self._samplers[id(data), axes]

    def _differentiable_form(self, sampler: Sampler) -> _Differentiable:
        data = sampler.data
        if isinstance(data, Field) and not any(data.breaks):
            return _Differentiable(data)
        if isinstance(data, Separable):
            axes = [[self._on_line(f, k) for f in axis] for k, axis in enumerate(sampler.factors)]
            return _Differentiable(Separable(zip(*axes)))
        all_axes = range(len(self._box))
        finest = self._finest(all_axes, _MAX_DEGREE)
        plain_degree = self._surveyed(sampler, finest, all_axes)
        function, degree = self._better_logarithm(sampler, finest, plain_degree)
        field = self._resolved(function, finest, degree, all_axes)
        return _Differentiable(field, function is not sampler, function)

    def _finest(self, axes: Sequence[int], least: int) -> Space:
        """The space over some of the box's axes in which rough data is interpolated."""
        is_full = not self._request.format.is_low_rank
        degree = tuple(max(least, self._asked[k]) if is_full else least for k in axes)
        return Space.of_polynomials(tuple(self._box[k] for k in axes), degree, self._comm)

    def _surveyed(
        self, function: GridFunction, finest: Space, axes: Sequence[int]
    ) -> list[int | None]:
        """The degree that resolves a function, from a look no coarser than a fixed degree."""
        fixed = self._request.degree
        least = fixed and [min(fixed[k], most) for k, most in zip(axes, finest.degree)]
        return needed_degree(function, finest, EPS, least_degree=least)

    def _better_logarithm(
        self, sampler: Sampler, finest: Space, plain_degree: list[int | None]
    ) -> tuple[GridFunction, list[int | None]]:
        """log |data| if that is the better one to differentiate, else the data; and its degree."""
        values = sampler.all_values(Grid.scattered(self._box, _RANGE_POINTS, self._comm))
        if np.iscomplexobj(values):
            return sampler, plain_degree
        sign = np.sign(values.flat[0])
        least, most = (sign * values).min(), (sign * values).max()
        if not 0 < _WIDE_RANGE * least < most:
            return sampler, plain_degree
        tiny = np.finfo(float).tiny
        logarithm = ComputedFunction(lambda grid: np.log(np.maximum(sign * sampler(grid), tiny)))
        log_degree = self._surveyed(logarithm, finest, range(finest.dim))
        allowance = _LOGARITHM_COST if most < _VERY_WIDE_RANGE * least else math.inf
        for n, plain, limit in zip(log_degree, plain_degree, finest.degree):
            if n is None or n > allowance * ((plain or limit) + _LOGARITHM_EXTRA_DEGREES):
                return sampler, plain_degree
        return logarithm, log_degree

    def _on_line(self, factor: Sampler, axis: int) -> Any:
        """A factor of a `Separable` as a number or a `Series`."""
        if factor.constant is not None:
            return factor.constant
        finest = self._finest([axis], _MAX_LINE_DEGREE)
        u = self._resolved(factor, finest, self._surveyed(factor, finest, [axis]), [axis])
        return Series(u._space.bases[0], u._tensor.to_array())

    def _resolved(
        self, function: GridFunction, finest: Space, degree: list[int | None], axes: Sequence[int]
    ) -> Field:
        """The interpolant to rounding error, or to an `error` that is noted, or a refusal.

        `degree` is the survey's, and `axes` are those of the box that `finest` spans.
        """
        lacks = {k: shortfall(function, finest, k, EPS) for k, n in enumerate(degree) if n is None}
        finest = self._affordable(finest, degree, lacks) or self._widened(finest, degree, lacks)
        space, tensor, is_resolved = resolved_interpolant(function, finest, EPS, degree)
        scale, errors = tensor.norm() or 1.0, np.zeros(space.dim)
        if not is_resolved:
            pairs = zip(space.bases, tensor.profiles())
            errors[:] = [basis.truncation_error(p, scale) / scale for basis, p in pairs]
        for k, lack in lacks.items():
            if lack.degree is None or lack.degree > finest.degree[k]:
                errors[k] = max(errors[k], lack.unseen)
        errors = broadcast(self._comm, errors)

        worst = int(errors.argmax())
        along = f" along {axis_name(axes[worst])}" if len(self._box) > 1 else ""
        needed = lacks[worst].degree if worst in lacks else None
        if errors[worst] > ROUGHEST and needed is None:
            raise ProblemError(
                f"{_LABEL} is not smooth{along}: degree {finest.degree[worst]} leaves an error of "
                f"{errors[worst]:.0e}. One polynomial cannot take a jump in it, but "
                f"{BREAKS_ADVICE}"
            )
        if errors[worst] > ROUGHEST:
            raise ProblemError(
                f"{_LABEL} varies too fast{along} for degree {finest.degree[worst]}, and needs "
                f"{needed} or so. Raise the degree, or give the coefficient as a Separable. "
                f"If it is a layer, {BREAKS_ADVICE}"
            )
        self.error = max(self.error, float(errors.sum()))
        allowed = self._request.space(self._limit)
        for k, lack in lacks.items():
            on_box = Shortfall(axes[k], lack.degree, 0.0)
            if on_box.outruns(allowed):
                self._note(on_box.reason("a coefficient", allowed))
            elif lack.degree and errors[k] > _DATA_NOISE:
                self._note(lack.reason(_LABEL, finest))
        return Field(space, tensor)

    def _affordable(
        self, finest: Space, degree: list[int | None], lacks: dict[int, Shortfall]
    ) -> Space | None:
        """For smooth data that outruns the largest tensor, the space that the solve can use.

        Resolving it would take minutes, so this also lowers the default `max_degree`.
        """
        needed = [n or 1 if k not in lacks else lacks[k].degree or 0 for k, n in enumerate(degree)]
        entries, request = math.prod(needed), self._request
        if not lacks or entries <= _MAX_ENTRIES or finest.dim < 3 or request.format.is_low_rank:
            return None
        share = (_AFFORDABLE_ENTRIES / entries) ** (1 / finest.dim)
        affordable = [max(2 * round(share * n / 2), _LEAST_AFFORDABLE_DEGREE) for n in needed]
        request.hold_default_to(affordable)
        if not (request.degree or request.given_max_degree):
            self._note("the default max_degree was lowered to save minutes: give one to go on")
        self._limit = request.degree or request.max_degree
        wanted = [math.ceil(_PAST_THE_SOLVE * max(two)) for two in zip(affordable, self._limit)]
        return finest.with_degree(wanted) if math.prod(wanted) < math.prod(finest.shape) else None

    def _widened(
        self, finest: Space, degree: list[int | None], lacks: dict[int, Shortfall]
    ) -> Space:
        """The space with the degrees that smooth data needs beyond it, if that is affordable."""
        wanted, longest = list(finest.degree), _MAX_LINE_DEGREE
        if finest.dim == 1 or not self._request.format.is_low_rank:
            longest = max(longest, *self._limit)  # only a single axis needs no square matrix
        for k, lack in lacks.items():
            if lack.degree is not None and lack.degree <= longest:
                wanted[k] = max(wanted[k], degree_to_confirm(lack.degree))
        used = (most if n is None else degree_to_confirm(n) for n, most in zip(degree, wanted))
        entries = max(_MAX_ENTRIES, _TIMES_THE_SOLVE * math.prod(finest.shape))
        return finest.with_degree(wanted) if math.prod(n + 1 for n in used) <= entries else finest

    def _compare(self, stand_in: _Differentiable, grid: Grid) -> None:
        """Note how far an interpolant is from its data, on a grid that is finer than any before."""
        field, size = stand_in.form, math.prod(grid.shape)
        if size <= self._largest_compared.get(id(field), points_surveyed(len(self._box))):
            return
        self._largest_compared[id(field)] = size
        assert stand_in.original is not None
        values = stand_in.original.shared_slab(grid)
        sizes = [np.abs(a).max(initial=0.0) for a in (values - field._slab_on(grid), values)]
        misfit, peak = global_max(self._comm, sizes)
        error = float(misfit / (peak or 1.0))
        if error > max(_KNOWN_ERROR_MARGIN * self.error, _DATA_NOISE):
            self.error = error
            self._note(f"{_LABEL} has a feature that is too narrow for its survey")

    def _note(self, reason: str) -> None:
        caution = Caution(reason, Severity.NEEDS_CHECK)
        if caution not in self._cautions:
            self._cautions.append(caution)


def _partitions(axes: Axes) -> list[tuple[Axes, ...]]:
    """The products of derivatives of g whose sum is ∂^axes exp(g) / exp(g), by Faà di Bruno."""
    partitions: list[tuple[Axes, ...]] = [()]
    for axis in axes:
        # The next derivative falls on one of the factors, or on exp(g) and makes a new one.
        partitions = [
            (*parts[:i], with_axis(parts[i] if i < len(parts) else (), axis), *parts[i + 1 :])
            for parts in partitions
            for i in range(len(parts) + 1)
        ]
    return partitions


def _differentiated(data: Any, axes: Axes) -> Any:
    """A derivative of a `Field`, or of a `Separable` whose factors are numbers and `Series`."""
    for axis in axes:
        if isinstance(data, Separable):
            terms = [list(term) for term in data._terms]
            for term in terms:
                factor = term[axis]
                term[axis] = factor.derivative() if isinstance(factor, Series) else 0
            data = Separable(terms)
        else:
            data = data.diff(axis)
    return data
