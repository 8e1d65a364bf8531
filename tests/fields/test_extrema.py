"""Extrema, and integrals over faces."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev

import kronspec as ks

pytestmark = pytest.mark.processes(2, 3)

KINDS = [{}, {"format": "tucker"}, {"breaks": {"x": [0.5], "z": [0]}}]


@pytest.mark.parametrize("keywords", KINDS)
def test_extrema_inside_on_a_face_and_at_a_corner(keywords):
    def bowl(x, y, z):
        return (x - 0.31) ** 2 + (x - 0.31) * (y + 0.2) + (y + 0.2) ** 2 + (z - 0.4) ** 2

    u = ks.Field.interpolate(bowl, **keywords)
    assert u.min() == pytest.approx(0, abs=1e-14)
    assert u.max() == pytest.approx(bowl(-1, -1, -1), rel=1e-14)
    # On the face x = 0.6 the least value is at y + 0.2 = −0.29 / 2.
    assert u.restrict([(0.6, 1), (-1, 1), (-1, 1)]).min() == pytest.approx(
        0.75 * 0.29**2, abs=1e-14
    )


@pytest.mark.parametrize("format", ["full", "tucker"])
def test_the_highest_of_many_nearly_equal_peaks(format):
    def waves(x, y):
        x, y = x - 0.3, y + 0.2
        return np.cos(40 * x) * np.cos(30 * y) * (1 - 1e-6 * (x * x + y * y))

    u = ks.Field.interpolate(waves, box=[(-1, 1)] * 2, format=format)
    assert u.max() == pytest.approx(1, abs=1e-13)


def test_a_low_rank_field_too_large_for_its_grid():
    peak = [lambda x, c=c: 1 / (1 + 400 * (x - c) ** 2) for c in (0.3, -0.7, 0.1)]
    u = ks.Field.interpolate(ks.Separable([peak]), format="tucker", degree=800)
    assert min(u.degree) > 300 and u.max() == pytest.approx(1, abs=1e-11)


def test_a_curved_valley_and_a_peak_beside_a_face():
    u = ks.Field.interpolate(
        lambda x, y: (1 - x) ** 2 + 100 * (y - x * x) ** 2, box=[(-2, 2.3)] * 2
    )
    assert u.min() == pytest.approx(0, abs=1e-11)
    v = ks.Field.interpolate(lambda x: -((x - 0.9999) ** 2), box=[(-1, 1)])
    assert v.max() == pytest.approx(0, abs=1e-14)


def test_random_polynomials_against_the_roots_of_their_derivatives(generator):
    for degree in (1, 2, 5, 20, 60):
        series = chebyshev.Chebyshev(generator.normal(size=degree + 1))
        values = series(np.clip([-1, 1, *series.deriv().roots().real], -1, 1))
        u = ks.Field.interpolate(series, box=[(-1, 1)], degree=degree)
        assert (u.min(), u.max()) == pytest.approx((values.min(), values.max()), rel=1e-12)


def test_both_sides_of_a_jump_count():
    u = ks.Field.interpolate(lambda x: x - (x > 0.5), box=[(0, 1)], breaks={"x": [0.5]})
    assert (u.min(), u.max()) == pytest.approx((-0.5, 0.5), abs=1e-14)


@pytest.mark.parametrize("value", [0, -3, 1e-200, 1e200])
def test_a_constant(value):
    u = ks.Field.interpolate(value)
    assert (u.min(), u.max()) == pytest.approx((value, value), rel=1e-15, abs=0)


def test_a_complex_field_has_no_extrema():
    with pytest.raises(ks.ProblemError, match=r"no maximum.*\.real"):
        ks.Field.interpolate(1j).max()


@pytest.mark.parametrize("keywords", KINDS)
def test_the_fluxes_through_the_faces_add_up_to_the_source(keywords):
    box = [(0, 1), (0, 2), (-1, 3)]
    u = ks.Field.interpolate(lambda x, y, z: np.exp(x) * y**2 + 1j * z**3, box=box, **keywords)
    assert u.diff("x").integral(face="x+") == pytest.approx(np.e * 32 / 3, rel=1e-10)
    flux = sum(u.diff(k).integral(k + "+") - u.diff(k).integral(k + "-") for k in "xyz")
    assert flux == pytest.approx(sum(u.diff(k).diff(k) for k in "xyz").integral(), rel=1e-12)


def test_a_face_of_a_line_is_its_end():
    u = ks.Field.interpolate(np.exp, box=[(1, 2)])
    assert (u.integral("x-"), u.integral("x+")) == pytest.approx((np.e, np.e**2), rel=1e-13)
    with pytest.raises(ks.ProblemError, match=r"face must be one of \['x-', 'x\+'\]"):
        u.integral(face="y+")
