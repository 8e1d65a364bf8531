"""The low-order PC by itself, as -kronspec_pc forces it."""

import numpy as np
import pytest

import kronspec as ks
from kronspec import Dx, Dy, Id

pytestmark = pytest.mark.processes(2)

FORCED = {"kronspec_pc": "low_order"}
SQUARE, LAPLACIAN = [(-1, 1)] * 2, ks.laplacian(2)
FIXED, FREE = ks.Dirichlet(0), ks.Neumann(0)
DRIFT = (lambda x, y: 3 * np.sin(np.pi * y)) * Dx
REACTION = (lambda x, y: np.exp(2 * x * y)) * Id


def source(x, y):
    """Odd in x, which balances it for the singular problems."""
    return np.sin(np.pi * x) * (2 + np.cos(np.pi * y))


CASES = {
    "Dirichlet": (-LAPLACIAN + DRIFT, FIXED),
    "Neumann": (LAPLACIAN - REACTION, FREE),
    "Robin": (-LAPLACIAN + REACTION, {"x": ks.Robin(1, 2, 1), "y-": FREE, "y+": FIXED}),
    "periodic": (-LAPLACIAN + DRIFT + Id, ks.Periodic()),
    "singular and periodic": (-LAPLACIAN + DRIFT, ks.Periodic()),
    "singular": (-LAPLACIAN + (lambda x, y: x * np.exp(y)) * Dx, FREE),
    "mixed derivative": (-LAPLACIAN + Dx * Dy, FIXED),
    "order 0": (-(Dx**2) + REACTION, {"x": FIXED}),
    "order 1": (Dy - Dx**2 + REACTION, {"x": FIXED, "y-": FIXED}),
    "order 1, backward": (Dy + Dx**2 - REACTION, {"x": FIXED, "y+": FIXED}),
    "order 1, periodic": (Dy - Dx**2 + REACTION, {"x": FIXED, "y": ks.Periodic()}),
}


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_takes_every_kind_of_axis(name):
    """The reference is the same discrete problem under the Laplace-like PC."""
    operator, bc = CASES[name]
    given = {"bc": bc, "box": SQUARE, "degree": (20, 17)}
    u = ks.solve(operator, source, options=FORCED, **given)
    reference = ks.solve(operator, source, options={"kronspec_pc": "laplace"}, **given)
    assert u.report.method == "gmres with PC low-order (-kronspec_pc asks for it)"
    assert u.report.iterations <= (70 if name.startswith("order 1") else 35)
    assert (u - reference).norm() < 1e-11 * reference.norm()


def test_it_solves_a_boundary_layer_on_a_line():
    """The closed form is x − exp((x − 1)/ε), to within exp(−1/ε)."""
    u = ks.solve(-0.01 * Dx**2 + Dx, 1, box=[(0, 1)], degree=80, options=FORCED)
    assert u(0.99) == pytest.approx(0.99 - np.exp(-1), abs=1e-11)
    assert u.report.iterations <= 40


def test_a_process_may_have_no_plane():
    """The closed form is (1 − x²)/2."""
    given = {"box": [(-1, 1)] * 3, "degree": (0, 6, 6), "options": FORCED}
    u = ks.solve(-(Dy**2) - ks.Dz**2, 1, bc={"y": FIXED, "z": FREE}, **given)
    assert u(0, 0, 0) == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("bc", [FIXED, FREE], ids=["regular", "singular"])
def test_its_transpose_is_its_adjoint(dim, bc):
    operator = -ks.laplacian(dim) + 5 * Dx
    with ks.Solver(operator, bc=bc, box=[(0, 1)] * dim, degree=10, options=FORCED) as solver:
        (x, image), (y, coimage) = solver.mat.createVecs(), solver.mat.createVecs()
        x.setRandom()
        y.setRandom()
        y.shift(-0.3)
        solver.ksp.pc.apply(x, image)
        solver.ksp.pc.applyTranspose(y, coimage)
        assert y.tDot(image) == pytest.approx(x.tDot(coimage), rel=1e-10)


def test_the_inner_solver_obeys_options_under_its_prefix(comm, capfd):
    inner = {"low_order_ksp_type": "bcgs", "low_order_ksp_rtol": 1e-14, "low_order_pc_type": "sor"}
    options = {**FORCED, **inner, "ksp_view": True}
    ks.solve(-LAPLACIAN, 1, box=SQUARE, degree=12, options=options, options_prefix="my_")
    view = comm.bcast(capfd.readouterr().out)
    for words in "(my_low_order_)", "type: bcgs", "type: sor", "because -kronspec_pc asks for it":
        assert words in view


def test_it_is_refused_where_there_are_no_differences():
    with pytest.raises(ks.ProblemError, match=r"not available.*order 4 along x"):
        ks.solve(Dx**4, 1, bc=[FIXED, FREE], box=[(0, 1)], degree=12, options=FORCED)
    with pytest.raises(ks.ProblemError, match="-kronspec_pc must be auto or"):
        ks.solve(Dx**2, 1, box=[(0, 1)], degree=12, options={"kronspec_pc": "best"})


def test_it_knows_how_convection_spoils_an_eigenvalue():
    """With speed c on [-1, 1] the condition number is near exp(c)/100, here 1e6."""
    operator = -LAPLACIAN + 20 * Dx + (lambda x, y: 1e-3 * x * y) * Id
    _, (u,) = ks.eigs(operator, 1, box=SQUARE, degree=(44, 14), options=FORCED)
    _, (reference,) = ks.eigs(operator, 1, box=SQUARE, degree=(44, 14))
    assert "low-order" in u.report.method and "Laplace-like" in reference.report.method
    assert 0.1 < u.report.error_estimate / reference.report.error_estimate < 10
