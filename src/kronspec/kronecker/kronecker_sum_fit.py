"""Finding, from its terms, the Laplace-like operator that a Kronecker operator is or is near.

A sum of Kronecker products is Laplace-like if each axis has a *mass* matrix such that every term
is a multiple of the mass on all axes but one. So the matrices of each axis are sorted into groups
of multiples, and the groups that leave the least unfitted are taken as the masses.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Matrix
from .operators import KroneckerSum, LinearCombination, Pinned, TensorMap, kronecker_terms
from .terms import merge_terms

# Every combination of the likeliest few masses of each axis is tried. Their number grows
# exponentially, and is 1024 at these limits. With more axes only the likeliest is taken.
_MASS_CANDIDATES = 4
_MAX_AXES_TO_SEARCH = 5
# Matrices are multiples of each other if, once scaled, they agree to this relative to the largest
# entry. It is some twenty rounding errors, an empirical allowance for the norms and the scaling.
_MULTIPLE_TOL = 4e-15
# Keeps the stiffness finite where a Rayleigh quotient is zero, as for a skew matrix.
_TINY = 1e-300


def fit_kronecker_sum(operator: TensorMap) -> tuple[KroneckerSum, bool] | None:
    """A Laplace-like operator near the given one, and whether the two are equal.

    For a `Pinned` map this is the fit to the singular map within. The result is None if the
    operator has neither Kronecker terms nor a preconditioning operator.
    """
    if isinstance(operator, Pinned):
        return fit_kronecker_sum(operator.free)
    if isinstance(operator, KroneckerSum):
        return operator, True
    if isinstance(operator, LinearCombination) and operator.preconditioning_operator is not None:
        fit = operator.preconditioning_operator
        weight, part = operator.parts[0]
        return fit, len(operator.parts) == 1 and weight == 1 and part is fit
    terms, is_whole = kronecker_terms(operator)
    if not terms:
        return None
    fit, is_exact = _fit_terms(terms)
    if not is_exact:
        # A mass matrix may be a sum that is spread over several terms.
        merged_fit, is_exact = _fit_terms(merge_terms(terms))
        if is_exact:
            fit = merged_fit
    return fit, is_exact and is_whole


@dataclass(eq=False)
class FactorGroup:
    """The matrices along one axis that are multiples of each other.

    Attributes
    ----------
    matrix : sparse matrix
        The multiple with unit Frobenius norm and a `rayleigh_quotient` that is real, and not
        negative.
    rayleigh_quotient : float
        That of `matrix` for half a sine wave: the number that it acts like on smooth vectors.
    uses : int
        How many terms have a matrix of this group.
    """

    matrix: Matrix
    rayleigh_quotient: float
    uses: int = 0

    @property
    def stiffness(self) -> float:
        """The root mean square of the singular values, over the Rayleigh quotient.

        It is about 1 for a mass matrix, and large for a derivative.
        """
        return 1 / (abs(self.rayleigh_quotient) * math.sqrt(self.matrix.shape[0]) + _TINY)


class _GroupedTerm(NamedTuple):
    """A term as a number times the Kronecker product of its groups' matrices."""

    scale: complex
    groups: tuple[FactorGroup, ...]

    def axes_without_mass(self, masses: Sequence[FactorGroup]) -> list[int]:
        """The axes where the term is no multiple of the mass. A Laplace-like one has up to one."""
        return [axis for axis, group in enumerate(self.groups) if group is not masses[axis]]


def _fit_terms(terms: Sequence[Sequence[Matrix]]) -> tuple[KroneckerSum, bool]:
    """A Laplace-like operator near the sum of the terms, and whether the two are equal."""
    grouped_terms, groups_by_axis = _group_matrices(terms)
    if not grouped_terms:
        identities = [sp.identity(matrix.shape[0], format="csr") for matrix in terms[0]]
        return KroneckerSum([(0 * identity, identity) for identity in identities]), True
    masses = _choose_masses(grouped_terms, groups_by_axis)
    return _kronecker_sum(grouped_terms, masses), _misfit(grouped_terms, masses) == 0


def _group_matrices(
    terms: Sequence[Sequence[Matrix]],
) -> tuple[list[_GroupedTerm], list[list[FactorGroup]]]:
    """The terms that are not zero, written with groups, and the groups of each axis."""
    groups_by_axis: list[list[FactorGroup]] = [[] for _ in terms[0]]
    grouped_terms = []
    for term in terms:
        matrices = [sp.csr_matrix(matrix) for matrix in term]
        if any(matrix.count_nonzero() == 0 for matrix in matrices):
            continue
        scale: complex = 1.0
        groups = []
        for matrix, known_groups in zip(matrices, groups_by_axis):
            multiple, group = _find_or_add_group(matrix, known_groups)
            scale *= multiple
            group.uses += 1
            groups.append(group)
        grouped_terms.append(_GroupedTerm(scale, tuple(groups)))
    return grouped_terms, groups_by_axis


def _find_or_add_group(matrix: Matrix, groups: list[FactorGroup]) -> tuple[complex, FactorGroup]:
    """The c and the group for which matrix = c · group.matrix. A new group joins `groups`."""
    norm = float(np.linalg.norm(matrix.data))
    for group in groups:
        multiple = norm * _phase(matrix.multiply(group.matrix.conj()).sum())
        if abs(matrix - multiple * group.matrix).max() <= _MULTIPLE_TOL * abs(matrix).max():
            return multiple, group
    size = matrix.shape[0]
    half_sine = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    quotient = half_sine @ (matrix @ half_sine) / (half_sine @ half_sine)
    multiple = norm * _phase(quotient)
    group = FactorGroup(matrix / multiple, float(abs(quotient)) / norm)
    groups.append(group)
    return multiple, group


def _phase(number: complex) -> complex:
    """The number over its modulus, which is real if the number is, or 1 for zero."""
    return number / abs(number) if number else 1.0


def _choose_masses(
    terms: Sequence[_GroupedTerm], groups_by_axis: Sequence[Sequence[FactorGroup]]
) -> Sequence[FactorGroup]:
    """A group for each axis, such that the misfit is least. Of equals, the least stiff win."""

    def most_used_then_least_stiff(group: FactorGroup) -> tuple[int, float]:
        return -group.uses, group.stiffness

    def misfit_then_stiffness(masses: Sequence[FactorGroup]) -> tuple[float, float]:
        return _misfit(terms, masses), sum(math.log(mass.stiffness) for mass in masses)

    count = _MASS_CANDIDATES if len(groups_by_axis) <= _MAX_AXES_TO_SEARCH else 1
    candidates = [
        sorted(groups, key=most_used_then_least_stiff)[:count] for groups in groups_by_axis
    ]
    return min(itertools.product(*candidates), key=misfit_then_stiffness)


def _misfit(terms: Sequence[_GroupedTerm], masses: Sequence[FactorGroup]) -> float:
    """The sum of the Frobenius norms of the terms that are not Laplace-like with these masses."""
    return sum(abs(term.scale) for term in terms if len(term.axes_without_mass(masses)) > 1)


def _kronecker_sum(terms: Sequence[_GroupedTerm], masses: Sequence[FactorGroup]) -> KroneckerSum:
    """The Laplace-like operator with these masses that stands for the terms.

    A term that does not fit keeps its stiffest matrix. Each of its others is replaced by the
    multiple of the mass that has the same Rayleigh quotient.
    """
    stiffness_matrices = [0 * mass.matrix for mass in masses]
    shift: complex = 0.0
    for term in terms:
        scale, groups = term
        axes = term.axes_without_mass(masses)
        if not axes:
            shift += scale
            continue
        kept = max(axes, key=lambda axis: groups[axis].stiffness)
        for axis in axes:
            if axis != kept:
                # If the mass's quotient is zero, no multiple matches, and the term is dropped.
                mass_quotient = masses[axis].rayleigh_quotient or math.inf
                scale *= groups[axis].rayleigh_quotient / mass_quotient
        stiffness_matrices[kept] = stiffness_matrices[kept] + scale * groups[kept].matrix
    pencils = [(stiffness, mass.matrix) for stiffness, mass in zip(stiffness_matrices, masses)]
    return KroneckerSum(pencils, shift)
