"""Fields as tensor trains: interpolation, calculus, arithmetic, files and pictures."""

import math
import pickle

import h5py
import numpy as np
import pytest
from launch import ROOT
from many_axes import cube, error, slope, wave

import kronspec as ks
from kronspec.formats.trains.train import TensorTrain, train_sum


@pytest.mark.parametrize("seed", range(6))
def test_a_rounded_sum_has_the_entries_of_the_sum(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(1, 6, size=1 + seed)

    def random_train():
        ranks = [1, *generator.integers(1, 4, size=len(shape) - 1), 1]
        sizes = zip(ranks, shape, ranks[1:])
        return TensorTrain(
            [generator.standard_normal((*size, 2)) @ [1, seed % 2 * 1j] for size in sizes]
        )

    a, b = random_train(), random_train()
    total, entries = train_sum([a, b, a * -1.0, b]), 2 * b.to_array()
    assert np.abs(total.to_array() - entries).max() < 1e-13 * (a.norm() + b.norm())
    assert total.largest_entry() == pytest.approx(np.abs(entries).max())
    assert total.norm() == pytest.approx(np.linalg.norm(entries))
    assert np.allclose(a.real_part().to_array(), a.to_array().real)


def test_a_sum_keeps_a_peak_that_fills_no_volume():
    # In 80 dimensions the peak has 1e-28 of the constant's L² norm.
    peak = ks.Separable([[lambda x: np.exp(-16 * x * x)] * 80])
    u = ks.Field.interpolate(peak, **cube(80)) + 1
    assert u(*[0] * 80) == pytest.approx(2, abs=1e-11)


@pytest.mark.processes(2, 3)
def test_a_field_of_forty_axes_has_the_calculus_of_its_function():
    u = ks.Field.interpolate(wave, **cube(40, (0, 1)))
    mean = (np.exp(1j / 3) - 1) * 3 / 1j
    assert u.ranks == (2,) * 39 and u.report.resolved and error(u, wave) < 1e-12
    assert u.integral() == pytest.approx((mean**40).imag, abs=1e-12)
    assert u.integral("39+") == pytest.approx((mean**39 * np.exp(1j / 3)).imag, abs=1e-12)
    squared = (1 - (((np.exp(2j / 3) - 1) * 3 / 2j) ** 40).real) / 2
    assert u.norm() == pytest.approx(squared**0.5, abs=1e-12)
    assert error(u.diff(17), slope) < 1e-11
    with pytest.raises(ks.ProblemError, match="GB of memory"):
        u.coefficients()
    with pytest.raises(ks.ProblemError, match="up to 3 dimensions"):
        u.max()


def test_a_cross_finds_both_of_two_peaks():
    bump = lambda x, at: np.exp(-sum((one - at) ** 2 for one in x))
    u = ks.Field.interpolate(
        lambda *x: bump(x, 2) + bump(x, -2) / 100, tol=1e-9, **cube(12, (-5, 5))
    )
    assert [u(*[at] * 12) for at in (2, -2)] == pytest.approx([1, 0.01], abs=1e-9)


def test_features_on_a_background_are_found_in_corners_and_where_a_field_has_them():
    assert ks.Field.interpolate(lambda *x: 1 + math.prod(x), **cube(60, (0, 1)))(
        *[1] * 60
    ) == pytest.approx(2)
    peak = ks.Separable([[lambda x: np.exp(-30 * (x - 0.5) ** 2)] * 10])
    u = ks.Field.interpolate(peak, **cube(10))
    assert np.cos(u / 4)(*[0.5] * 10) == pytest.approx(np.cos(1 / 4), abs=1e-11)


def test_a_vectorized_function_may_return_an_int():
    ramp = np.vectorize(lambda *x: 1 + x[0] ** 3 if x[0] > 0 else 1)
    assert ks.Field.interpolate(ramp, tol=1e-3, **cube(4))(1, 0, 0, 0) == pytest.approx(2, abs=1e-3)


def test_a_norm_needs_no_square_of_the_volume():
    assert ks.Field.interpolate(1, **cube(100, (0, 1e4))).norm() == pytest.approx(1e200)


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    "written",
    [
        lambda *x: math.sin(sum(x) / 3),
        lambda *x: np.sin(np.sum(x) / 3),
        lambda *x: np.sin(np.sum(x, axis=0) / 3),
    ],
    ids=["math", "reduced", "stacked"],
)
def test_a_callable_means_what_it_gives_point_by_point(written):
    assert error(ks.Field.interpolate(written, **cube(4)), wave) < 1e-12


def test_rough_data_is_reported_and_hopeless_data_refused():
    kink = lambda *x: abs(x[1]) + x[3]
    with pytest.warns(ks.AccuracyWarning, match="not smooth"):
        u = ks.Field.interpolate(kink, max_degree=100, **cube(5))
    assert not u.report.resolved and error(u, kink) < 2 * u.report.error_estimate < 0.1
    with pytest.warns(ks.AccuracyWarning, match="zero at every point"):
        ks.Field.interpolate(lambda *x: 1.0 * (abs(sum(x) - 0.123) < 1e-9), **cube(5))
    with pytest.raises(ks.ProblemError, match="not finite: NaN"):
        ks.Field.interpolate(lambda *x: np.sqrt(x[4]), **cube(5))


def test_arithmetic_stays_in_the_train():
    u = ks.Field.interpolate(wave, **cube(8))
    assert (u * u).ranks == (3,) * 7 and error(
        u * u - u, lambda *x: wave(*x) ** 2 - wave(*x)
    ) < 1e-12
    assert error(np.exp(u / 4), lambda *x: np.exp(wave(*x) / 4)) < 1e-11
    assert error((u * (2 + 3j)).conj().imag, lambda *x: -3 * wave(*x)) < 1e-12
    assert error(ks.laplacian(8)(u), lambda *x: -8 / 9 * wave(*x)) < 1e-10


def test_in_three_dimensions_a_train_mixes_with_the_other_formats():
    train, tucker, full = (ks.Field.interpolate(wave, format=f) for f in ("tt", "tucker", "full"))
    assert (train - tucker).norm() < 1e-12 > (train * full - tucker**2).norm()
    assert train.max() == pytest.approx(np.sin(1)) and train.coefficients().ndim == 3
    assert error(ks.solve(-ks.laplacian(), train / 3, bc=ks.Dirichlet(train)), wave) < 1e-11


def test_a_train_is_saved_pickled_and_drawn(tmp_path):
    exact = lambda *x: np.exp(1j * sum(x) / 3) + x[5]
    u = ks.Field.interpolate(exact, **cube(6))
    u.save(tmp_path / "u.h5")
    for copy in (ks.load(tmp_path / "u.h5"), pickle.loads(pickle.dumps(u))):
        assert (copy.ranks, copy.report) == (u.ranks, u.report) and error(copy, u) == 0
    assert "axis 4" in [axes.get_xlabel() for axes in u.real.plot(tmp_path / "u.png").axes]
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        del file["fields/0/core3"]
        file["fields/0/core3"] = np.ones((5, 4, 1))
    with pytest.raises(ks.ProblemError, match="damaged"):
        ks.load(tmp_path / "u.h5")


def test_a_stored_train_of_version_2_opens():
    u = ks.load(ROOT / "tests" / "io" / "version2" / "train.h5")
    assert u.ranks == (2,) * 4 and u.report.resolved and error(u, wave) < 1e-12
