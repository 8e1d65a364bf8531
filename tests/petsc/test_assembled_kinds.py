"""The PC on matrices with pins, masks, elements, boundary rows and several unknowns."""

import numpy as np
import pytest
import scipy.sparse as sp
from grid_problems import (
    centres,
    coordinates,
    elasticity,
    elements,
    in_ball,
    laplacian,
    masked,
    on_faces,
    species,
    with_fixed_points,
    with_fixed_rows,
    with_one_sided_faces,
)
from hosts import applied, iterations_for, ksp_for, on_dmda
from numpy.testing import assert_allclose

pytestmark = pytest.mark.processes(2, 3)

grids = pytest.mark.parametrize("sizes", [(33, 28), (13, 10, 12)], ids=str)


def scattered(sizes, count, generator):
    return generator.permutation(np.prod(sizes)) < count


@grids
@pytest.mark.parametrize("count", [1, 7, 50])
def test_pinned_points_are_exact(sizes, count, generator):
    matrix = with_fixed_points(laplacian(sizes), scattered(sizes, count, generator))
    assert iterations_for(matrix, sizes, generator, ksp_type="cg") == 1


@pytest.mark.parametrize("transposed", [False, True])
def test_pinned_rows_that_keep_their_columns_are_exact(transposed, generator):
    sizes = 13, 10, 12
    matrix = with_fixed_rows(laplacian(sizes), scattered(sizes, 3, generator))
    assert iterations_for(matrix, sizes, generator, transposed=transposed) == 1


@pytest.mark.parametrize(
    "build",
    [
        *(
            lambda s, kind=kind: masked(kind, s)
            for kind in ("half face", "hole", "L", "active set")
        ),
        lambda s: laplacian(s, "dirichlet", lambda *p: np.where(in_ball(p), 100, 1.0)),
    ],
    ids=["half face", "hole", "L", "active set", "jump on a disc"],
)
def test_the_count_for_a_poor_fit_grows_slowly(build, generator):
    coarse, fine = (
        iterations_for(build(sizes), sizes, generator, ksp_type="cg", ksp_rtol=1e-11)
        for sizes in ((140, 135), (280, 270))
    )
    assert fine <= min(1.3 * coarse + 1, 35)  # a smoother alone would take twice as many


@grids
@pytest.mark.parametrize("power", [1, 1.5], ids=["uniform", "stretched"])
def test_elements_are_exact_for_any_time_step(sizes, power, generator):
    stiffness, mass = elements(sizes, power)
    for ratio in (0, 1e-9, 1e-4, 1e-2, 1 / 6, 1, 1e4):
        matrix = mass + ratio / max(sizes) ** 2 * stiffness
        assert iterations_for(matrix, sizes, generator, ksp_type="preonly") == 1
    fixed = with_fixed_points(stiffness, on_faces(sizes))
    assert iterations_for(fixed, sizes, generator, ksp_type="cg") == 1
    assert iterations_for(stiffness, sizes, generator, singular=True, ksp_type="cg") == 1


@grids
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("weights", [(1, -1), (3, -4, 1), (1.1, -1)], ids=str)
def test_one_sided_faces_are_exact(sizes, weights, transposed, generator):
    matrix = with_one_sided_faces(laplacian(sizes) + sp.identity(np.prod(sizes)), sizes, weights)
    assert iterations_for(matrix, sizes, generator, transposed=transposed, ksp_rtol=1e-9) == 1


@grids
def test_one_sided_faces_with_a_pin_are_exact(sizes, generator):
    pin = np.all(coordinates(sizes) == 4, axis=0)
    matrix = with_fixed_rows(with_one_sided_faces(laplacian(sizes), sizes), pin)
    assert iterations_for(matrix, sizes, generator) == 1


@grids
@pytest.mark.parametrize("reaction", [[[2, -1], [-1, 3]], [[2, -30], [10, 3]]], ids=str)
def test_species_are_exact(sizes, reaction, generator):
    assert iterations_for(species(laplacian(sizes), [1, 10], reaction), sizes, generator) == 1


@grids
def test_elasticity_converges(sizes, generator):
    assert iterations_for(elasticity(sizes), sizes, generator, ksp_type="cg") <= 40


@pytest.mark.parametrize("sizes", [(2033,), (4097, 9), (9, 4097), (129, 103), (127, 150)], ids=str)
@pytest.mark.parametrize("end", ["dirichlet", "neumann", "periodic"])
def test_long_axes_are_exact(sizes, end, generator):
    matrix = laplacian(sizes, end) + 1e3 * sp.identity(np.prod(sizes))
    da = {"boundary_type": ["periodic" if end == "periodic" else "none"] * len(sizes)}
    assert iterations_for(matrix.tocsr(), sizes, generator, da=da, ksp_type="preonly") == 1


@pytest.mark.parametrize("height", [1, 1e2, 1e4, 1e8, 1e12])
@pytest.mark.parametrize(
    "shape",
    [in_ball, lambda p: ~in_ball(p, 0.45), lambda p: np.exp(-30 * (p[0] - p[1]) ** 2)],
    ids=["disc", "outside a disc", "ridge"],
)
def test_a_high_reaction_is_like_a_hole(shape, height, generator):
    sizes = 65, 60
    matrix = laplacian(sizes, "dirichlet") + sp.diags(height * 65.0**2 * shape(centres(sizes)))
    assert iterations_for(matrix.tocsr(), sizes, generator, ksp_type="cg") <= 30


@pytest.mark.parametrize("share", [0.1, 0.4, 0.9])
@pytest.mark.parametrize("fix", [with_fixed_points, with_fixed_rows])
def test_a_porous_medium_converges(share, fix, generator):
    sizes = 65, 60
    matrix = fix(laplacian(sizes), generator.random(np.prod(sizes)) < share)
    assert iterations_for(matrix, sizes, generator) <= 50


@pytest.mark.parametrize("penalty", [1e13, 1e17])
def test_moderate_penalties_are_exact(penalty, generator):
    sizes = 25, 22
    matrix = laplacian(sizes) + sp.diags(
        penalty * (on_faces(sizes) | scattered(sizes, 2, generator))
    )
    assert iterations_for(matrix.tocsr(), sizes, generator, ksp_type="preonly") == 1


def test_corners_that_hang_on_symmetric_faces_are_exact(generator):
    sizes = 20, 20
    matrix = with_one_sided_faces(laplacian(sizes) / 400 + sp.identity(400), sizes)
    assert iterations_for(matrix, sizes, generator, ksp_type="preonly") == 1


def random_definite_matrix(generator):
    """One of a random element type, coefficient, shift, scaling, and kind of boundary rows."""
    sizes = tuple(generator.integers(4, [12, 11], size=2))
    if generator.random() < 0.3:
        sizes = tuple(generator.integers(4, 6, size=3))
    count, contrast = np.prod(sizes), 10.0 ** generator.integers(-3, 4)
    a = generator.choice(
        [
            lambda *p: 1.0,
            lambda *p: np.exp(np.sin(4 * p[0] * p[1])),
            lambda *p: np.where(in_ball(p, 0.3), contrast, 1),
            lambda *p: contrast ** generator.random(p[0].shape),
        ]
    )
    if generator.random() < 0.5:
        matrix, mass = elements(sizes, generator.choice([1, 1.6]), a)
    else:
        matrix, mass = laplacian(sizes, a=a), sp.identity(count)
    if generator.random() < 0.15:
        matrix = matrix @ matrix
    shift = generator.choice([0, 0, 1e-3, 1e2, 1e6])
    x, y = coordinates(sizes)[:2]
    masks = [
        on_faces(sizes),
        (x == 0) & (y < 2),
        generator.random(count) < generator.random(),
        x + y < 3,
    ]
    masks += [scattered(sizes, 2, generator), x == 2, *[np.zeros(count, bool)] * bool(shift)]
    fixed, matrix = masks[generator.integers(len(masks))], matrix + shift * mass
    fixed[0] |= not shift
    if penalty := generator.choice([0, 0, 0, 1, 1e4, 1e10, 1e20]):
        matrix += sp.diags(penalty * matrix.diagonal() * fixed)
    else:
        matrix = with_fixed_points(matrix, fixed)
    scales = sp.diags(np.exp(generator.choice([0, 0, 0.3, 1]) * generator.normal(size=count)))
    return (scales @ matrix @ scales).tocsr(), sizes


@pytest.mark.parametrize("seed", range(100))
def test_the_pc_of_a_positive_definite_matrix_is_positive_definite(seed):
    matrix, sizes = random_definite_matrix(np.random.default_rng(seed))
    mat, natural = on_dmda(matrix, sizes)
    pc, roots = ksp_for(mat).pc, np.sqrt(matrix.diagonal()[natural])
    inverse = np.array([roots * applied(pc, column) for column in np.diag(roots)])
    assert_allclose(inverse, inverse.T, atol=1e-9 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse)[0] > 1e-13 * np.abs(inverse).max()
