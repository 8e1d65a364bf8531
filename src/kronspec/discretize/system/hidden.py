"""Narrow features of a function of an unknown, which may lie between the values on a grid."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Array, Comm
from ...equations.expression import Expression, Operation, nodes
from ...equations.jets import Jet, Mapped, leaves_of
from ...parallel.messages import broadcast, global_max

_LEVELS = 4096  # at which a function is looked at, between the least and the greatest value
_UNSEEN = 1.5  # with so many times the variation that the grid sees, it has a feature between
_FLAT = 1e-9  # of its size: a smaller range of an unknown, or of a function, is noise


class Nonlinearities:
    """The subexpressions of a form that are real functions of one jet, other than polynomials."""

    def __init__(self, form: Sequence[Expression]) -> None:
        inner = (leaf.inner for leaf in leaves_of(form) if isinstance(leaf, Mapped))
        arguments: dict[Expression, frozenset[Expression]] = {}
        self._by_jet: dict[Expression, list[Operation]] = {}
        for node in dict.fromkeys(node for one in (*form, *inner) for node in nodes(one)):
            own = [arguments[operand] for operand in node.operands]
            is_leaf = not own and node.value is None
            arguments[node] = frozenset([node] if is_leaf else []).union(*own)
            jet, *others = arguments[node] or [None]
            if isinstance(node, Operation) and isinstance(jet, Jet) and not others:
                self._by_jet.setdefault(jet, []).append(node)
        self._by_jet = {
            jet: own for jet, own in self._by_jet.items() if not all(map(_is_polynomial, own))
        }

    def __bool__(self) -> bool:
        return bool(self._by_jet)

    def hidden_at(self, at: Callable[[Expression], Array], comm: Comm) -> list[Array]:
        """The values of each jet between which one of its functions has a feature. Collective."""
        found = []
        for jet, steps in self._by_jet.items():
            if np.iscomplexobj(values := at(jet)):
                continue
            ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
            low, high = global_max(comm, ends) * (-1, 1)
            if not high - low > _FLAT * max(abs(low), abs(high)):
                continue
            places = np.rint((values.ravel() - low) / (high - low) * _LEVELS).astype(int)
            is_seen = global_max(comm, np.bincount(places, minlength=_LEVELS + 1)) > 0
            known = {jet: np.linspace(low, high, _LEVELS + 1)}
            with np.errstate(all="ignore"):
                for step in steps:
                    known[step] = step.function(*(known.get(a, a.value) for a in step.operands))
                is_hidden = any(_hides(own, is_seen) for own in known.values())
            found += [values] * broadcast(comm, is_hidden)
        return found


def _is_polynomial(step: Operation) -> bool:
    power = step.operands[1].value if step.function is np.power else None
    is_whole = isinstance(power, float) and power >= 0 and power.is_integer()
    return is_whole or step.function in (np.add, np.multiply)


def _hides(values: Array, is_seen: Array) -> bool:
    whole, seen = (np.abs(np.diff(own)).sum() for own in (values, values[is_seen]))
    return bool(whole > _UNSEEN * seen + _FLAT * np.abs(values).max())
