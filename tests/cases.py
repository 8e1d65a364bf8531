"""Problems with known answers, shared by the serial and the parallel tests."""

from dataclasses import dataclass, field

import numpy as np
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Dy, Dz, Id

CUBE = [(-1, 1)] * 3
UNIT = [(0, 1)] * 3
ROOT2 = np.sqrt(2)


def random_points(box, count=1000):
    generator = np.random.default_rng(1)
    return [generator.uniform(low, high, count) for low, high in box]


def error(u, exact):
    points = random_points(u.box)
    return np.abs(u(*points) - exact(*points)).max()


@dataclass
class Case:
    operator: object
    source: object
    exact: object = None
    keywords: dict = field(default_factory=dict)

    def solve(self, **keywords):
        return ks.solve(self.operator, self.source, **{**self.keywords, **keywords})

    def error(self, u):
        return error(u, self.exact)


def sines(x, y, z):
    return sin(pi * x) * sin(pi * y) * sin(pi * z)


def sines_gradient(x, y, z):
    s, c = [sin(pi * t) for t in (x, y, z)], [pi * cos(pi * t) for t in (x, y, z)]
    return c[0] * s[1] * s[2], s[0] * c[1] * s[2], s[0] * s[1] * c[2]


def diffusion(a, gradient, coefficient=None):
    def source(*p):
        transport = sum(g * h for g, h in zip(gradient(*p), sines_gradient(*p)))
        return 3 * pi**2 * a(*p) * sines(*p) - transport

    return Case(-ks.div_grad(coefficient or a), source, sines)


POISSON = Case(ks.laplacian(), lambda *p: -3 * pi**2 * sines(*p), sines)


def _helmholtz():
    kappa = lambda x: 5 - 3 * cos(5 * pi * x / 2)
    exact = lambda x, y, z: exp(-kappa(x) / 5) * cos(5 * pi * y / 2) * cos(3 * pi * z / 2)

    def source(x, y, z):
        slope, bend = 1.5 * pi * sin(5 * pi * x / 2), 3.75 * pi**2 * cos(5 * pi * x / 2)
        return (slope**2 - bend - 8.5 * pi**2 + kappa(x) ** 2) * exact(x, y, z)

    operator = ks.laplacian() + (lambda x, y, z: kappa(x) ** 2) * Id
    return Case(operator, source, exact, {"bc": ks.Dirichlet(exact)})


HELMHOLTZ = _helmholtz()


def convection(speed):
    source = lambda *p: 3 * pi**2 * sines(*p) + speed * sum(sines_gradient(*p))
    return Case(-ks.laplacian() + speed * (Dx + Dy + Dz), source, sines)


def product(x, y, z):
    return (1 + x**2) * (1 + y**2) * (1 + z**2)


def product_gradient(*p):
    return [2 * t / (1 + t**2) * product(*p) for t in p]


SEPARABLE_DIFFUSION = diffusion(product, product_gradient)
_rank_two = (
    lambda x, y, z: product(x, y, z) + exp(x + y + z),
    lambda *p: [g + exp(sum(p)) for g in product_gradient(*p)],
)
RANK_TWO_DIFFUSION = diffusion(*_rank_two)
RANK_TWO = ks.Separable([(lambda t: 1 + t**2,) * 3, (exp,) * 3])
RANK_TWO_DIFFUSION_IN_TERMS = diffusion(*_rank_two, RANK_TWO)


def _contrast(x, y, z):
    return exp(4 * sin(x * y + z + x))


HIGH_CONTRAST = diffusion(
    _contrast,
    lambda x, y, z: [4 * cos(x * y + z + x) * _contrast(x, y, z) * g for g in (y + 1, x, 1)],
)


def root(x, y, z):
    return np.sqrt(x + y + z + 42)


ROOT_HELMHOLTZ = Case(
    ks.laplacian() + root * Id, lambda *p: (root(*p) - 3 * pi**2) * sines(*p), sines
)
MIXED_FACES = Case(
    ROOT_HELMHOLTZ.operator, 1, None, {"bc": {"x+": ks.Neumann(0), "*": ks.Dirichlet(0)}}
)


def _cooling(x, y, z):
    return exp(-2 * pi**2 * z) * sin(pi * x) * sin(pi * y)


SPACE_TIME = Case(
    Dz - Dx**2 - Dy**2,
    0,
    _cooling,
    {"bc": {"*": ks.Dirichlet(_cooling), "z+": []}, "box": [(-1, 1), (-1, 1), (0, 0.1)]},
)

TORSION = Case(-ks.laplacian(), 1)
TORSION_CENTRE = 0.224851319317741

ROBIN_SLAB = Case(
    -ks.laplacian(),
    1,
    lambda x, y, z: (1 - y**2) / 2 + 0.01,
    {"bc": {"y": ks.Robin(1, 0.01, 0), "*": ks.Neumann(0)}},
)


def _cosines(x, y, z):
    return cos(pi * x) * cos(pi * y) * cos(pi * z)


ALL_NEUMANN = Case(
    -ks.laplacian(),
    lambda *p: 3 * pi**2 * _cosines(*p),
    _cosines,
    {"bc": ks.Neumann(0), "box": UNIT},
)


def harmonic(x, y, z):
    return exp(ROOT2 * x) * sin(y) * cos(z)


def harmonic_gradient(x, y, z):
    e = exp(ROOT2 * x)
    return ROOT2 * harmonic(x, y, z), e * cos(y) * cos(z), -e * sin(y) * sin(z)


def face_condition(kind, face, u, gradient):
    """Kind D, N or R on one face, with data from u."""
    axis, sign = "xyz".index(face[0]), int(face[1] + "1")
    normal = lambda *p: sign * gradient(*p)[axis]
    if kind == "R":
        return ks.Robin(2, 0.7, lambda *p: 2 * u(*p) + 0.7 * normal(*p))
    return ks.Dirichlet(u) if kind == "D" else ks.Neumann(normal)


FACES = ["x-", "x+", "y-", "y+", "z-", "z+"]


def harmonic_with(kinds):
    bc = {f: face_condition(kind, f, harmonic, harmonic_gradient) for f, kind in zip(FACES, kinds)}
    return Case(ks.laplacian(), 0, harmonic, {"bc": bc, "box": [(0, 3), (-1, 0.5), (2, 2.1)]})


HOT_FACE = Case(ks.laplacian(), 0, None, {"bc": {"z+": ks.Dirichlet(1), "*": ks.Dirichlet(0)}})


def _biharmonic():
    u = lambda x, y, z: x * harmonic(x, y, z)

    def gradient(x, y, z):
        gx, gy, gz = harmonic_gradient(x, y, z)
        return x * gx + harmonic(x, y, z), x * gy, x * gz

    bc = {f: [face_condition(kind, f, u, gradient) for kind in "DN"] for f in FACES}
    return Case(ks.laplacian() ** 2, 0, u, {"bc": bc})


BIHARMONIC = _biharmonic()
CLAMPED = [ks.Dirichlet(0), ks.Neumann(0)]
CLAMPED_PLATE = Case(ks.laplacian() ** 2, 1, None, {"bc": CLAMPED})


def monomial(order):
    powers, degree = ([values[k] for k in order] for values in ((3, 5, 8), (6, 9, 13)))
    exact = lambda x, y, z: x ** powers[0] * y ** powers[1] * z ** powers[2]
    reaction = lambda x, y, z: 2 + x * y * z

    def source(*p):
        lowered = ([n - 2 * (j == k) for j, n in enumerate(powers)] for k in range(3))
        bends = (
            n * (n - 1) * p[0] ** a * p[1] ** b * p[2] ** c for n, (a, b, c) in zip(powers, lowered)
        )
        return reaction(*p) * exact(*p) - sum(bends)

    keywords = {"bc": ks.Dirichlet(exact), "degree": degree}
    return Case(-ks.laplacian() + reaction * Id, source, exact, keywords)


_ALONG_X = {"x": ks.Dirichlet(0), "*": ks.Neumann(0)}
PARABOLA = Case(
    -ks.laplacian(), lambda x, y, z: 2, lambda x, y, z: x * (1 - x), {"bc": _ALONG_X, "box": UNIT}
)
LAYER = Case(
    -ks.laplacian() / 200 + Dx,
    0,
    lambda x, y, z: np.expm1(200 * x) / np.expm1(200),
    {"bc": {**_ALONG_X, "x+": ks.Dirichlet(1)}, "box": UNIT},
)
RESONANT = Case(ks.laplacian() + 3 * pi**2 / 4 * Id, 1)


def _mixed_derivatives():
    exact = lambda x, y, z: exp(x) * cos(2 * y + z)

    def source(x, y, z):
        c, s = exact(x, y, z), exp(x) * sin(2 * y + z)
        return 4 * c - s + 0.6 * c + y * c + 2 * x * s - s

    operator = -ks.laplacian() + 0.5 * Dx * Dy - 0.3 * Dy * Dz + Dz
    operator += (lambda x, y, z: y) * Dx - (lambda x, y, z: x) * Dy
    return Case(operator, source, exact, {"bc": ks.Dirichlet(exact)})


MIXED_DERIVATIVES = _mixed_derivatives()


def _periodic():
    wave = lambda x, y: exp(sin(pi * x)) * cos(pi * y)
    exact = lambda x, y, z: wave(x, y) * (1 + z**3)

    def source(x, y, z):
        bend = pi**2 * (cos(pi * x) ** 2 - sin(pi * x) - 1)
        return (1 - bend) * exact(x, y, z) - 6 * z * wave(x, y)

    bc = {"z": ks.Dirichlet(exact), "*": ks.Periodic()}
    return Case(Id - ks.laplacian(), source, exact, {"bc": bc})


PERIODIC = _periodic()


def peaks(width, centres):
    squares = lambda *p: [sum((t - c) ** 2 for t, c in zip(p, at)) / width**2 for at in centres]
    source = lambda *p: sum((6 - 4 * r) * exp(-r) for r in squares(*p)) / width**2
    return Case(-ks.laplacian(), source, lambda *p: sum(exp(-r) for r in squares(*p)))
