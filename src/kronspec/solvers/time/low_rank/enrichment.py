"""The basis update: new directions for each axis, from what a run on a core leaves unsolved.

The error along an axis lies near the span of (A + sM)⁻¹ times the residual's fibres. The shifts s
mirror the axis's own Ritz values, and spread over the spectrum of the other axes.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ...._types import Array
from ....basis import chebyshev
from ....formats.eigenvalues import eigvals
from ....formats.mode_product import core_products, unfolding
from ....formats.scaling import power_of_two_near
from ....formats.spans import outside_span
from ....formats.tucker import Tucker
from ....kronecker.terms import map_matrices
from ....laplace.banded import BandedPencil
from ....parallel.collective import distribute_jobs
from .core_problem import CoreProblem
from .separated import Instant, SeparatedEquation, is_identity

# The shifts of each of the two kinds, the random mixtures of fibres that are solved for at each,
# and the random combinations along each other axis that make those fibres. All are empirical.
_SHIFTS, _MIXTURES, _PROBES = 20, 2, 3
# The least shift is this over the duration. A solve then reaches about as far as a wave travels in
# that time, where with a smaller one the bases would fill with places that it never comes to.
_RATE = 8.0
_LEAST_SPREAD = 100  # of the shifts, for bases so small that their Ritz values say little


class Directions(NamedTuple):
    """Series that a basis lacks, as columns, and about the error that each would remove."""

    series: Array
    sizes: Array


class Enrichment:
    """A random sketch of the residual of a run on a core, which lasts some `duration`."""

    def __init__(self, equation: SeparatedEquation, core: CoreProblem, duration: float) -> None:
        self._equation, self._core, self._duration = equation, core, duration
        self._subspaces = core.trial.subspaces
        self._generator = np.random.default_rng(0)  # seeded, so that all processes draw alike
        self._fibres = [np.zeros((rule.size, 2 * _SHIFTS * _MIXTURES)) for rule in equation.rules]
        self._probes = [
            self._generator.standard_normal((_PROBES, rule.size)) / np.sqrt(_PROBES * rule.size)
            for rule in equation.rules
        ]
        self._images: tuple[object, list[tuple[Array, ...]]] = None, []
        timing = core.problem.timing
        self._order = timing.order if timing else 1

    def note_residual(self, instant: Instant, core: Array, weight: float) -> None:
        """Take in f − A u for a trial part. What the bases hold, as they do u̇, is dropped later."""
        if self._images[0] is not instant.operator:
            images = map_matrices(instant.terms, lambda k, one: self._subspaces[k].image(one))
            self._images = instant.operator, images
        negated = -core
        for axis in range(core.ndim):
            pairs = zip(instant.terms, self._images[1])
            terms = [Tucker(negated, own) for term, own in pairs if not is_identity(term[axis])]
            self._note(axis, [*terms, *cast(list[Tucker], instant.loads)], weight)

    def note_motion(self, before: Instant, after: Instant) -> None:
        """Take in how the lift has moved, which acts as a source."""
        moved = [*before.lift_values, *(one * -1.0 for one in after.lift_values)]
        terms = cast(list[Tucker], moved)
        for axis in range(len(self._fibres)):
            self._note(axis, terms, self._duration**-self._order)

    def _note(self, axis: int, terms: Sequence[Tucker], weight: float) -> None:
        if not terms:
            return
        # The other axes' probes change with each call, by random signs that all terms share.
        probes = [one * self._generator.choice([-1, 1], one.shape[1]) for one in self._probes]
        fibres = np.zeros(())
        for term in terms:
            maps = [None if k == axis else probes[k] @ f for k, f in enumerate(term.factors)]
            fibres = fibres + term.factors[axis] @ unfolding(core_products(term.core, maps), axis)
        mixture = self._generator.standard_normal((fibres.shape[1], 2 * _SHIFTS * _MIXTURES))
        self._fibres[axis] = self._fibres[axis] + fibres @ (weight * mixture)

    def directions(self, time: float) -> list[Directions]:
        """Those of each axis, by the operator at a time. Collective."""
        whole, projected = self._equation.discrete.at(time), self._core.at(time)
        banded, small = (one.stiffness.preconditioning_operator for one in (whole, projected))
        assert banded is not None and small is not None
        spectra = [eigvals(matrix.toarray()) for matrix, _ in small.pencils]
        highest = max(float(np.abs(values).max()) for values in spectra)
        jobs = [
            partial(self._directions, axis, BandedPencil(*pencil), self._shifts(values, highest))
            for axis, (pencil, values) in enumerate(zip(banded.pencils, spectra))
        ]
        return distribute_jobs(whole.comm, jobs)

    def _shifts(self, ritz_values: Array, highest: float) -> Array:
        rate, values = _RATE / self._duration, ritz_values[np.argsort(np.abs(ritz_values))]
        values = values[np.linspace(0, len(values) - 1, _SHIFTS).round().astype(int)] + 0j
        exponents = values if self._order == 1 else 1j * np.sqrt(values)
        mirrored = (rate + np.abs(exponents.real) - 1j * exponents.imag) ** self._order
        lowest = rate**self._order
        spread = np.geomspace(lowest, max(highest, _LEAST_SPREAD * lowest), _SHIFTS)
        return np.concatenate([mirrored, spread])

    def _directions(self, axis: int, pencil: BandedPencil, shifts: Array) -> Directions:
        whole, subspace, fibres = self._equation.discrete, self._subspaces[axis], self._fibres[axis]
        trial, mass = whole.trial.axes[axis], whole.mass_size
        fibres = fibres - subspace.values @ (subspace.tests @ fibres)
        rhs = mass * (trial.matrix(0) @ chebyshev.to_coefficients(fibres)[: trial.basis.size])
        is_real = not (np.iscomplexobj(rhs) or self._core.stiffness.dtype.kind == "c")
        solve = pencil.real_span if is_real else pencil.span
        parts = np.hsplit(rhs, len(shifts))
        unknowns = np.hstack([solve(mass * shift, part) for shift, part in zip(shifts, parts)])
        candidates = trial.recombination @ unknowns
        unit = power_of_two_near(float(np.abs(candidates).max()))
        candidates = outside_span(np.linalg.qr(subspace.functions)[0], candidates / unit)
        series, sizes, _ = np.linalg.svd(candidates, full_matrices=False)
        room = trial.unknowns - subspace.rank
        return Directions(series[:, :room], _RATE**self._order * unit * sizes[:room])
