"""The divergence form of an expression that is linear in u: Σ p ∂^α (q ∂^β u).

Along a *weak* axis the last derivative that was written stays outside, to be integrated by parts.
What it acts on is the flux, which is continuous across a cut. Along any other axis the product
rule is used, as in the strong form.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .expression import Derivative, Expression, Operation, U, nodes
from .formula import to_data
from .strong_form import Axes, DataFactor, Monomial, product_rule, with_axis


class FluxTerm(NamedTuple):
    """The term Π left · ∂^outer (flux). No axis is twice in `outer`, nor weak and twice in flux."""

    left: tuple[DataFactor, ...]
    outer: Axes
    flux: Monomial


def flux_terms(expression: Expression, weak_axes: Collection[int]) -> list[FluxTerm]:
    """The terms in u, with like ones added together and none that is zero."""
    sums: dict[Expression, list[FluxTerm]] = {}
    data: dict[Expression, Any] = {}
    for node in nodes(expression, containing=U.name):
        operands = [sums.get(operand, []) for operand in node.operands]
        terms: Iterable[FluxTerm]
        if not operands:
            terms = [FluxTerm((), (), Monomial(1.0, (), ()))]
        elif isinstance(node, Derivative):
            terms = (new for one in operands[0] for new in _derivative(one, node.axis, weak_axes))
        elif isinstance(node, Operation) and node.function is np.add:
            terms = operands[0] + operands[1]
        else:
            (factor,) = (operand for operand in node.operands if U.name not in operand.symbols)
            if factor not in data:
                data[factor] = to_data(factor)
            terms = (_times(term, data[factor]) for term in operands[0] or operands[1])
        sums[node] = _merged(terms)
    return _merged(_with_low_flux(term, weak_axes) for term in sums.get(expression, []))


def _times(term: FluxTerm, data: Any) -> FluxTerm:
    flux = term.flux
    if not callable(data):
        return term._replace(flux=flux._replace(scalar=data * flux.scalar))
    if term.outer:
        return term._replace(left=(DataFactor(data, ()), *term.left))
    return term._replace(flux=flux._replace(factors=(DataFactor(data, ()), *flux.factors)))


def _derivative(term: FluxTerm, axis: int, weak_axes: Collection[int]) -> Iterator[FluxTerm]:
    left, outer, flux = term
    if left:
        fluxes = _expanded(flux, outer)
        outer, fluxes = (), [one._replace(factors=left + one.factors) for one in fluxes]
    elif axis in outer:
        outer, fluxes = tuple(k for k in outer if k != axis), _expanded(flux, (axis,))
    else:
        fluxes = [flux]
    for one in fluxes:
        if axis in weak_axes and (one.factors or axis in one.axes):
            yield FluxTerm((), with_axis(outer, axis), one)
        else:
            yield from (FluxTerm((), outer, new) for new in _expanded(one, (axis,)))


def _expanded(flux: Monomial, axes: Axes) -> list[Monomial]:
    terms = [flux]
    for axis in axes:
        terms = list(product_rule(terms, axis))
    return terms


def _with_low_flux(term: FluxTerm, weak_axes: Collection[int]) -> FluxTerm:
    """The term with c u″, which the product rule may have left on a weak axis, as c ∂(u′)."""
    left, outer, flux = term
    for axis in weak_axes:
        if flux.axes.count(axis) > 1:
            axes = list(flux.axes)
            axes.remove(axis)
            left, outer = left + flux.factors, with_axis(outer, axis)
            flux = Monomial(flux.scalar, (), tuple(axes))
    return FluxTerm(left, outer, flux)


def _merged(terms: Iterable[FluxTerm]) -> list[FluxTerm]:
    merged: dict[Hashable, FluxTerm] = {}
    for term in terms:
        key = factors_key(term.left), term.outer, factors_key(term.flux.factors), term.flux.axes
        if key in merged:
            scalar = merged[key].flux.scalar + term.flux.scalar
            term = term._replace(flux=term.flux._replace(scalar=scalar))
        merged[key] = term
    return [term for term in merged.values() if term.flux.scalar]


def factors_key(factors: Iterable[DataFactor]) -> Hashable:
    """A value that is equal for products of the same factors, in any order."""
    return frozenset(Counter((id(data), axes) for data, axes in factors).items())
