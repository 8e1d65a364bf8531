"""Operators and ufuncs on fields, against the same operations on their closed forms."""

import numpy as np
import pytest
import scipy.special
from cases import error
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

import kronspec as ks

pytestmark = pytest.mark.processes(2)

BOX = [(0, 1), (-1, 0.5)]
KINDS = {
    "full": ({}, {}),
    "tucker": ({"format": "tucker"},) * 2,
    "pieces": ({"breaks": {"x": [0.3]}}, {"breaks": {"x": [0.6], "y": [0]}}),
    "mixed": ({"format": "tucker"}, {"breaks": {"y": [0]}}),
}
OPERATIONS = {
    "product": lambda u, v: (+u) * v - 2 * u**3 + v**0,
    "quotient": lambda u, v: u / v + 3 / v - v**-2,
    "power": lambda u, v: v**u + 2**u + v**0.5,
    "ufunc": lambda u, v: np.hypot(np.exp(u), v) * scipy.special.jv(1, u) + abs(-v),
    "complex": lambda u, v: np.log(v + 1j * u) / (u + 2j) + abs(u - 1j * v),
    "parts": lambda u, v: (
        np.exp(1j * u).imag + (v + 1j * u).conj() ** 2 + (u * 1j + v).real + v.imag
    ),
}


def first(x, y):
    return np.sin(2 * x + y) + x * y


def second(x, y):
    return 3 + np.cos(x * y) * y


def line(function=lambda x: x, **keywords):
    return ks.Field.interpolate(function, box=[(-1, 1)], **keywords)


@pytest.fixture(scope="module", params=KINDS)
def pair(request):
    given = zip((first, second), KINDS[request.param])
    return [ks.Field.interpolate(f, box=BOX, tol=1e-14, **keywords) for f, keywords in given]


@pytest.mark.parametrize("name", OPERATIONS)
def test_results_match_their_closed_forms(name, pair):
    operation, (u, v) = OPERATIONS[name], pair
    result = operation(u, v)
    assert error(result, lambda *p: operation(first(*p), second(*p))) < 1e-12
    assert result.breaks == (u + v).breaks and result.report is None
    assert (result.ranks is None) == (v.ranks is None)


@pytest.mark.parametrize("format", ["full", "tucker"])
def test_three_dimensions(format):
    u = ks.Field.interpolate(lambda x, y, z: x + y * z, format=format)
    assert error(np.exp(u) * u, lambda x, y, z: np.exp(x + y * z) * (x + y * z)) < 1e-13
    assert (u**3).degree == (3, 3, 3) and (u**3).ranks in (None, (4, 4, 4))


def test_a_product_is_exact_at_any_degree(generator):
    a, b = generator.normal(size=701), generator.normal(size=6)
    u, v = (line(chebyshev.Chebyshev(c), degree=len(c) - 1) for c in (a, b))
    expected = chebyshev.chebmul(u.coefficients(), v.coefficients())
    assert_allclose((u * v).coefficients(), expected, atol=1e-13, rtol=0)


def test_a_product_drops_its_tail_of_noise():
    u = line(np.exp, degree=100)
    assert (u * u).degree[0] < 110 and (line(np.exp) ** 8).degree[0] < 40


def test_a_jump_in_sign_is_no_zero_and_no_kink():
    u = line(lambda x: np.sign(x) * (2 + x), breaks={"x": [0]})
    assert error(1 / u, lambda x: np.sign(x) / (2 + x)) < 1e-13
    assert error(abs(line(breaks={"x": [0]})), abs) < 1e-14


def test_a_very_narrow_piece_keeps_its_digits():
    u = line(lambda x: np.clip(x * 2**30, 0, 1), breaks={"x": [0, 2**-30]}, degree=1)
    assert np.exp(u).max() == pytest.approx(np.exp(u.max()), rel=1e-14)


def test_a_peak_between_the_first_points_is_found():
    result = 1 + np.exp(-1e5 * (line() - 0.31) ** 2)
    assert result.integral() == pytest.approx(2 + np.sqrt(np.pi / 1e5), rel=1e-12)


def test_rounding_does_not_leave_the_domain():
    u = line(lambda x: (1 - x) ** 2 - 1e-15, degree=2)
    assert error(u**1.5, lambda x: (1 - x) ** 3) < 1e-13


def test_a_ufunc_may_have_several_results():
    sine_integral, _ = scipy.special.sici(2 + line())
    assert error(sine_integral.diff(0), lambda x: np.sin(2 + x) / (2 + x)) < 1e-12


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (np.log, r"log of the field is not finite at \(-1\).*u \+ 0j"),
        (lambda x: np.log(1 + x), "its input is 0"),
        (lambda x: np.sqrt((x - 0.31) ** 2 - 1e-9), r"not finite at \(0.31\)"),
        (lambda x: np.arcsin(1.001 * x), "not finite"),
        (lambda x: np.exp(1000 * x), "not finite"),
        (lambda x: (1e200 * x) ** 2, "not finite"),
        (lambda x: 1 / (x - 0.31), "divisor has a zero.*changes sign"),
        (lambda x: x / (x - 0.31) ** 2, r"divisor has a zero.*\(0.31\)"),
        (lambda x: 1 / ((x - 0.31) * (1 + 2j)), "divisor has a zero"),
        (lambda x: x**-1, "has a zero"),
        (lambda x: np.tan(2 * x), "has a zero"),
        (lambda x: x * ks.Field.interpolate(1, box=[(0, 1)]), "different boxes"),
    ],
)
def test_a_value_outside_the_domain_is_refused(operation, message):
    with pytest.raises(ks.ProblemError, match=message):
        operation(line())


@pytest.mark.parametrize("format", ["full", "tucker"])
def test_a_kink_is_warned_of_with_its_error(format):
    with pytest.warns(ks.AccuracyWarning, match="not smooth") as caught:
        result = abs(line(format=format))
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    x = np.linspace(0, 2e-4, 20)
    assert stated / 30 < np.abs(result(x) - x).max() < stated
    assert caught[0].filename == __file__


def test_a_loss_of_digits_is_warned_of():
    with pytest.warns(ks.AccuracyWarning, match="magnifies rounding"):
        np.log(1 + 1e-10 * line())


def test_numpy_scalars_are_numbers():
    x = line()
    result = np.float32(2) * x + np.array(3.0) / (np.int64(2) - x) + np.complex128(1j) * x
    assert error(result, lambda x: (2 + 1j) * x + 3 / (2 - x)) < 1e-13
    assert np.float64(0) != x and x not in [np.float64(0)]


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (lambda u: u * np.ones(3), "array of shape"),
        (lambda u: np.ones(3) + u, "array of shape"),
        (lambda u: np.exp(u, out=np.ones(3)), "no out="),
        (np.sum, "has no entries"),
        (lambda u: np.greater(u, 0), "no real or complex numbers"),
        (lambda u: np.hypot(u, 1j * u), "complex operands"),
    ],
)
def test_what_only_arrays_can_do_is_refused(operation, message):
    with pytest.raises(TypeError, match=message) as caught:
        operation(line())
    assert isinstance(caught.value, ks.ProblemError)


def test_other_classes_get_their_turn():
    x = line()
    for other in (ks.Dx, np.sin, "text"):
        for name in ("add", "sub", "mul", "truediv", "pow"):
            assert getattr(x, f"__{name}__")(other) is NotImplemented
            assert getattr(x, f"__r{name}__")(other) is NotImplemented
        assert x.__array_ufunc__(np.hypot, "__call__", x, other) is NotImplemented
    u = ks.solve((2 + x) * ks.Dx**2, 2 * (2 + x), box=x.box)
    assert error(u, lambda x: x * x - 1) < 1e-13
