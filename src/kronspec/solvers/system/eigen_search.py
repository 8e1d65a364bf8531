"""SLEPc's search for the eigenvalues of a system's pencil that are nearest to a target."""

from contextlib import ExitStack
from itertools import compress
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._types import Array
from ...basis.complex_parts import by_parts
from ...discretize.system.stacks import mixed
from ...errors import ConvergenceError, ProblemError
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from ...petsc.blocks import write_parts
from ...petsc.error_translation import callback_errors, petsc_callback
from ...petsc.monitors import show_restarts
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc, load_slepc
from ..eigen.shift_invert import destroyable_after_failure
from .pencil import Modes, Pencil, Vectors

SEARCH_TOL, _SOLVE_RTOL, _MOST_RESTARTS = 1e-5, 1e-6, 200
_SPARE_VECTORS = 14  # in a Krylov space, beyond twice those that are wanted
_CLUSTER = 1e-2  # eigenvalues within this share of their size are refined together
_INDEPENDENT = 1e-2  # a vector with a smaller share outside the others is a copy
_INFINITE = 1e-7  # of the largest inverse eigenvalue: a smaller one is a constraint's


def nearest_modes(pencil: Pencil, count: int, options: SolverOptions) -> tuple[Modes, str]:
    """So many modes and any that are close to the last, and the name of SLEPc's method.

    A Krylov space sees one copy of a repeated eigenvalue, so the search is repeated without what it
    has found, until it finds none that is as near. Collective.
    """
    basis: Vectors = []
    values: Array = np.zeros(0)
    while True:
        inverses, vectors, method = _search(pencil, basis, max(count - len(values), 1), options)
        largest = np.abs([*inverses, *(1 / (values - pencil.shift))]).max()
        is_finite = np.abs(inverses) > _INFINITE * largest
        reach = _reach(pencil, values, count) + abs(pencil.shift - pencil.target)
        if broadcast(pencil.comm, not is_finite.any() or np.abs(inverses).max() * reach < 1):
            break
        new = [np.concatenate(own, axis=1) for own in zip(*compress(vectors, is_finite))]
        basis, known = _extended(pencil, basis, new), len(values)
        modes = pencil.modes_in(basis, SEARCH_TOL)
        if len(values := modes.values) == known:
            break
    if len(values) < count:
        raise ProblemError(
            f"degree {pencil.system.space.degree} has fewer than {count} eigenvalues"
        )
    kept = np.count_nonzero(np.abs(values - pencil.target) <= _reach(pencil, values, count))
    return Modes(values[:kept], [stack[:, :kept] for stack in modes.vectors]), method


def _reach(pencil: Pencil, values: Array, count: int) -> float:
    """The distance from the target within which an eigenvalue is wanted."""
    if len(values) < count:
        return np.inf
    last = values[count - 1]
    return abs(last - pencil.target) + _CLUSTER * min(
        max(abs(last), pencil.unit), abs(last - pencil.shift)
    )


def _outside(pencil: Pencil, basis: Vectors, vectors: Vectors) -> Vectors:
    """The parts of some vectors that are orthogonal to an orthonormal basis."""
    if not basis:
        return vectors
    inside = pencil.gram(basis, vectors)
    return [a - mixed(inside.T, b) for a, b in zip(vectors, basis)]


def _extended(pencil: Pencil, basis: Vectors, new: Vectors) -> Vectors:
    """An orthonormal basis, with what more vectors add to it."""
    new = _outside(pencil, basis, new)
    gram = pencil.gram(new, new)
    squares, directions = from_root(pencil.comm, lambda: np.linalg.eigh(gram))
    kept = squares > _INDEPENDENT**2 * squares.max()
    new = [mixed((directions[:, kept] / squares[kept] ** 0.5).T, stack) for stack in new]
    return [np.concatenate(own, axis=1) for own in zip(basis, new)] if basis else new


def _search(
    pencil: Pencil, basis: Vectors, count: int, options: SolverOptions
) -> tuple[Array, list[Vectors], str]:
    """Large eigenvalues of (A − σB)⁻¹ B outside a basis, and vectors that span their subspace.

    The vectors are real if the problem is. A complex one is solved in pairs of reals, where each
    eigenvalue comes with its conjugate.
    """
    SLEPc, layout = load_slepc(), pencil.solver.jacobian
    count *= 2 if pencil.system.problem.dtype.kind == "c" else 1

    def vector(entries: Array) -> Vectors:
        return [*layout.stacks(layout.parts_of(entries)).values()]

    def image(entries: Array) -> Array:
        solution = pencil.solver.solve(pencil.mass(vector(entries)), _SOLVE_RTOL)
        return np.concatenate(layout.parts(dict(enumerate(_outside(pencil, basis, solution)))))

    def mult(mat: Any, x: Any, y: Any) -> None:
        with petsc_callback():
            write_parts(y, [by_parts(image, x.getArray(readonly=True))])

    with ExitStack() as cleanup:
        sizes = [(sum(layout.sizes), None)] * 2
        mat = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=mult), pencil.comm)
        mat.setUp()
        eps, (real, imaginary) = SLEPc.EPS().create(pencil.comm), mat.createVecs()
        for one in (mat, real, imaginary, eps):
            cleanup.callback(one.destroy)
        eps.setOptionsPrefix(options.prefix or None)
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        size = mat.getSize()[0]
        eps.setDimensions(min(count, size), min(2 * count + _SPARE_VECTORS, size))
        eps.setTolerances(SEARCH_TOL, _MOST_RESTARTS)
        eps.setFromOptions()
        show_restarts(eps)
        if eps.getST().getType() not in (None, SLEPc.ST.Type.SHIFT):
            raise ProblemError("a system takes no -st_type: kronspec shifts and inverts it itself")
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        # An earlier search's start has nothing left of the copies that it did not find.
        seed = basis[0].shape[1] if basis else 0, pencil.comm.rank
        write_parts(real, [np.random.default_rng(seed).standard_normal(sum(layout.sizes))])
        eps.setInitialSpace([real])
        with callback_errors(), destroyable_after_failure(eps):
            eps.solve()
        if not eps.getConverged():
            raise ConvergenceError("SLEPc found no eigenvalue: a target nearer to one may help")
        values, vectors = [], []
        for k in range(eps.getConverged()):
            value = eps.getEigenpair(k, real, imaginary)
            entries = real.getArray(readonly=True) + 1j * imaginary.getArray(readonly=True)
            values += [value, value]
            vectors += [vector(entries.real), vector(entries.imag)]
        return broadcast(pencil.comm, np.array(values)), vectors, eps.getType()
