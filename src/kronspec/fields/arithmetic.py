"""Operators and ufuncs on fields: which are taken, and the cheapest way to each result."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..basis.decay import EPS
from ..errors import ProblemError
from ..formats.cp import CP
from ..formats.format import FULL, TRAIN, TUCKER, Format
from ..formats.tensor import Tensor
from ..parallel.collective import collective_call, require_same
from ..parallel.communicator import same_processes
from ..parallel.messages import broadcast
from ..parallel.threads import limited_blas_threads
from .approximation import require_memory
from .composition import composed, require_no_zero
from .field import Field
from .products import product
from .sampling.data import is_number
from .space import Space
from .trains.arithmetic import as_field, composed_trains, product_of_trains, sum_of_trains, train_of

Operand = Field | complex

# A full field and a low-rank one combine in the full format, unless the low-rank one's degree
# would make the result so many times larger.
_TOLERABLE_GROWTH = 8
_HIGHEST_EXACT_POWER = 64  # past which one interpolation is cheaper than repeated squaring
_POWERS, _LOGARITHMS = (np.power, np.float_power), (np.log, np.log2, np.log10)
_INSTEAD = "Evaluate the field at points first, as in u(x, y, z)"


class _OperandError(ProblemError, TypeError):
    """A refusal of an operation, which Python's own code expects to be a TypeError."""


def applied(
    ufunc: np.ufunc, inputs: Sequence[Any], method: str = "__call__", **keywords: Any
) -> Any:
    """A ufunc of fields and numbers, or NotImplemented if an operand is of some other class."""
    if not all(isinstance(a, Field | np.ndarray | np.bool_) or is_number(a) for a in inputs):
        return NotImplemented
    name = ufunc.__name__
    if method != "__call__":
        raise _OperandError(
            f"{name}.{method} cannot take a Field, which is a function and has no entries. It has "
            "the methods integral, norm, min and max"
        )
    if keywords:
        raise _OperandError(
            f"{name} of a Field takes no {next(iter(keywords))}=: it returns a new Field"
        )
    if ufunc in (np.equal, np.not_equal):
        # NumPy's scalars come here for ==, by which a field equals only itself.
        return (inputs[0] is inputs[1]) == (ufunc is np.equal)
    operands = [_as_operand(a, name) for a in inputs]
    if ufunc.signature is not None:
        raise _OperandError(f"{name} does not work point by point. {_INSTEAD}")
    if ufunc in _LINEAR and (result := _LINEAR[ufunc](*operands)) is not None:
        return result
    _require_numeric(ufunc, operands)
    fields = [a for a in operands if isinstance(a, Field)]
    with limited_blas_threads(), collective_call(fields[0]._space.comm, name):
        described = [a.degree if isinstance(a, Field) else repr(a) for a in operands]
        require_same(fields[0]._space.comm, **{f"the operands of {name}": described})
        return _nonlinear(ufunc, _aligned(operands))


def _as_operand(value: Any, name: str) -> Operand:
    """A field, or a number as one of Python's. Some ufuncs need a whole one to stay so."""
    if isinstance(value, Field):
        return value
    if isinstance(value, np.ndarray) and not is_number(value):
        raise _OperandError(
            f"{name} cannot combine a Field with an array of shape {value.shape}. {_INSTEAD}, or "
            "make a field of the array with Field.interpolate(Samples(...))"
        )
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if isinstance(value, Real) else complex(value)


def _require_numeric(ufunc: np.ufunc, operands: Sequence[Operand]) -> None:
    """Refuse a ufunc that does not take these kinds of number, or does not return numbers."""
    empty = [np.zeros(0, a._space.dtype) if isinstance(a, Field) else a for a in operands]
    try:
        results = ufunc(*empty)
    except TypeError:
        kind = "complex" if any(map(np.iscomplexobj, empty)) else "real"
        raise _OperandError(f"{ufunc.__name__} is not defined for these {kind} operands") from None
    if any(r.dtype.kind not in "fc" for r in (results if ufunc.nout > 1 else [results])):
        raise _OperandError(
            f"{ufunc.__name__} gives no real or complex numbers for a Field to hold. {_INSTEAD}"
        )


# Linear operations, which work on the coefficients


def _sum(first: Operand, second: Operand) -> Field:
    u, other = (first, second) if isinstance(first, Field) else (second, first)
    assert isinstance(u, Field)
    v = other if isinstance(other, Field) else _constant(u._space, other)
    space = _common_space([u, v])
    if space.format is TRAIN:
        return sum_of_trains(u, v)
    a, b = _moved(u, space), _moved(v, space)
    total = a + b
    if space.format.is_low_rank:
        total = total.truncated(EPS * max(a.norm(), b.norm()))
    return Field(space, total)


def _scaled(first: Operand, second: Operand) -> Field | None:
    """A field times a number, or None for two fields."""
    u, factor = (first, second) if isinstance(first, Field) else (second, first)
    assert isinstance(u, Field)
    return None if isinstance(factor, Field) else Field(u._space, u._tensor * (factor * 1.0))


_LINEAR: dict[np.ufunc, Callable[..., Field | None]] = {
    np.add: _sum,
    np.subtract: lambda a, b: _sum(a, -b),
    np.multiply: _scaled,
    np.divide: lambda a, b: None if isinstance(b, Field) else _scaled(a, 1 / b),
    np.negative: partial(_scaled, -1.0),
    np.positive: lambda u: Field(u._space, u._tensor),
    np.conjugate: Field.conj,
}


def _constant(like: Space, value: complex) -> Field:
    """A constant on the box of a space, in its format."""
    space = Space.of_polynomials(like.box, (0,) * like.dim, like.comm, like.format)
    ones = CP([basis.padded(np.ones((1, 1))) for basis in space.bases])
    return Field(space, space.format.from_cp(ones, space.comm) * (value * 1.0))


def _common_space(fields: Sequence[Field]) -> Space:
    """The smallest space that holds all the fields."""
    first, *others = spaces = [u._space for u in fields]
    for other in others:
        if other.box != first.box:
            raise ProblemError(f"the fields are on different boxes: {first.box} and {other.box}")
        if not same_processes(first.comm, other.comm):
            raise ProblemError("the fields are on different communicators")
    space = reduce(Space.joined, spaces)
    return space.with_format(_common_format(space, spaces))


def _common_format(combined: Space, spaces: Sequence[Space]) -> Format:
    """The format in which fields from some spaces are combined."""
    if all(space.format is TRAIN for space in spaces):
        return TRAIN
    # Beside another format, a train has few enough axes to stand as a Tucker tensor.
    low_rank = [TUCKER for space in spaces if space.format.is_low_rank]
    full_entries = max((s.entries for s in spaces if not s.format.is_low_rank), default=0)
    return (
        FULL
        if not low_rank or combined.entries <= _TOLERABLE_GROWTH * full_entries
        else low_rank[0]
    )


def _moved(u: Field, space: Space) -> Tensor:
    """The coefficients in another space, with no communication if the planes stay as they are."""
    has_same_planes = space.bases[0].transfer_from(u._space.bases[0]) is None
    is_local = space.format.is_low_rank == u._space.format.is_low_rank and has_same_planes
    with u._collective("add", is_local):
        return u._coefficients_in(space)


# Other operations, which work on values


def _aligned(operands: Sequence[Operand]) -> list[Operand]:
    """The operands with the same cuts and format, each at its own degrees."""
    common = _common_space([a for a in operands if isinstance(a, Field)])
    if any(common.breaks):
        common = common.with_format(FULL)
    bare = common.with_degree([0] * common.dim)

    def aligned(u: Field) -> Field:
        space = bare.joined(u._space).simplified()
        if u.ranks:
            require_memory(space)
        return Field(space, u._coefficients_in(space))

    return [aligned(a) if isinstance(a, Field) else a for a in operands]


def _nonlinear(ufunc: np.ufunc, operands: Sequence[Any]) -> Field | tuple[Field, ...]:
    first, last, name = operands[0], operands[-1], ufunc.__name__
    if ufunc in (np.multiply, np.square):
        return _product(first, last)
    if ufunc in _POWERS and last in range(_HIGHEST_EXACT_POWER + 1):
        return _power(first, int(last.real)) * (1 + 0j if isinstance(last, complex) else 1)
    is_train = any(isinstance(a, Field) and a._space.format is TRAIN for a in operands)
    compose = composed_trains if is_train else composed
    if not is_train:  # which has no extrema to check at: a pole shows in the cross's own check
        _require_no_pole(ufunc, operands)
    label = "the quotient" if ufunc is np.divide else f"{name} of the field"
    if ufunc.nout == 1:
        return compose(ufunc, operands, label)
    outputs = (partial(_output, ufunc, index) for index in range(ufunc.nout))
    return tuple(compose(output, operands, label) for output in outputs)


def _require_no_pole(ufunc: np.ufunc, operands: Sequence[Any]) -> None:
    first, last, name = operands[0], operands[-1], ufunc.__name__
    if ufunc in (np.divide, np.reciprocal):
        require_no_zero(last, "the divisor")
    elif ufunc in _POWERS and not isinstance(last, Field) and last.real < 0:
        require_no_zero(first, "the base of a negative power")
    elif ufunc in _LOGARITHMS and first._space.dtype.kind == "c":
        require_no_zero(first, f"the argument of {name}")
    elif ufunc is np.tan:
        require_no_zero(composed(np.cos, operands, "cos of the field"), "the cosine in tan")


def _output(ufunc: np.ufunc, index: int, *values: Any) -> Any:
    return ufunc(*values)[index]


def _product(u: Field, v: Field) -> Field:
    if u._space.format is TRAIN:
        return as_field(product_of_trains(train_of(u), train_of(v), u._space), u._space)
    with np.errstate(over="ignore", invalid="ignore"):
        result = Field(*product(u._space, u._tensor, v._space, v._tensor))
        if not broadcast(u._space.comm, math.isfinite(result._tensor.norm())):
            raise ProblemError("the product of the fields is not finite")
    return result


def _power(u: Field, exponent: int) -> Field:
    """A whole power, by repeated squaring."""
    if exponent <= 1:
        return u if exponent else _constant(u._space, 1.0)
    root = _power(u, exponent // 2)
    square = _product(root, root)
    return _product(square, u) if exponent % 2 else square
