"""Random problems whose errors are known, for putting the error estimate to the test.

Run as a script, it prints the distribution that docs/method.md gives: `python sweep.py 2000`.
"""

import itertools
import math
import sys
import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev, hermite, legendre

import kronspec as ks

# Errors below this, relative to the solution, count as equal: the references are no better.
FLOOR = 2e-14
# By dimension: the highest degree drawn, those of two finer solves, and the points for the error.
MAX_DEGREE, FINE_DEGREES = {1: 200, 2: 56, 3: 20}, {2: (160, 240), 3: (60, 84)}
POINTS = {1: 600, 2: 170, 3: 50}
# By dimension: the largest wavenumber and the least width of a peak, on a side of length 1.
WAVENUMBER, WIDTH = {1: 120, 2: 50, 3: 24}, {1: 0.01, 2: 0.025, 3: 0.06}
# For each order, the derivatives given on the low and on the high face, or "robin".
FACES = {
    1: [[(0,)], [()]],
    2: [[(0,), (1,), ("robin",)]] * 2,
    3: [[(0,), (2,)], [(0, 1), (1, 2)]],
    4: [[(0, 1), (0, 2), (1, 3), (2, 3)]] * 2,
}


@dataclass
class Outcome:
    """One draw's error, estimate and tolerance, relative to the solution's largest value."""

    seed: int
    description: str
    error: float
    estimate: float
    tol: float
    resolved: bool

    @property
    def ratio(self):
        return max(self.estimate, FLOOR) / max(self.error, FLOOR)


class Shape:
    """A wave, a peak, a kink or an exponential along one side, with its derivatives.

    `kink_order` is that of the derivative in which a kink shows.
    """

    def __init__(self, generator, kind, side, dim, kink_order=0):
        self.kind, self.length, self.power = kind, side[1] - side[0], kink_order + 1
        self.centre = side[0] + self.length * generator.uniform(0.1, 0.9)
        self.rate = {
            "wave": generator.uniform(3, WAVENUMBER[dim]),
            "peak": math.exp(generator.uniform(math.log(4), -math.log(WIDTH[dim]))),
            "kink": 1.0,
            "smooth": generator.uniform(-3, 3),
        }[kind] / self.length

    def __call__(self, x, k=0):
        s = self.rate * (x - self.centre)
        if self.kind == "wave":
            value = np.cos(s + k * np.pi / 2)
        elif self.kind == "peak":
            value = (-1) ** k * hermite.hermval(s, [0] * k + [1]) * np.exp(-s * s)
        elif self.kind == "kink":
            value = math.perm(self.power, k) * np.sign(s) ** k * np.abs(s) ** (self.power - k)
        else:
            value = np.exp(s)
        return self.rate**k * value


def product(shapes, points, axis=0, k=0):
    """A product of shapes, with k derivatives along one axis."""
    values = (shape(x, k * (j == axis)) for j, (shape, x) in enumerate(zip(shapes, points)))
    return reduce(np.multiply, values)


class Draw:
    """A coercive operator with its conditions, a source, and the keywords of a solve."""

    def __init__(self, seed):
        self.generator = generator = np.random.default_rng(seed)
        self.dim = dim = int(generator.choice([1, 2, 3], p=[0.45, 0.4, 0.15]))
        self.box = [(low, low + generator.uniform(0.7, 3)) for low in generator.uniform(-1, 1, dim)]
        self.orders = generator.choice([1, 2, 3, 4], dim, p=[0.15, 0.45, 0.15, 0.25]).tolist()
        self.kind = str(
            generator.choice(["wave", "peak", "kink", "smooth"], p=[0.3, 0.3, 0.3, 0.1])
        )
        self.is_manufactured = generator.random() < (0.2 if dim == 1 else 0.45)
        # Only without a third derivative in a condition is a much finer solve more accurate.
        highest = 3 if dim == 1 or self.is_manufactured else 2
        self.faces = [self._draw_faces(order, highest) for order in self.orders]
        self.terms = self._draw_terms()
        self.operator = sum(c * (ks.Dx, ks.Dy, ks.Dz)[axis] ** k for axis, k, c in self.terms)
        kink_orders = self.orders if self.is_manufactured else [0] * dim
        self.shapes = [
            Shape(generator, self.kind, side, dim, k) for side, k in zip(self.box, kink_orders)
        ]
        self.background = generator.choice([0.0, 1.0])
        self.keywords = {"box": self.box, "bc": self._bc(), **self._draw_request()}

    def _draw_faces(self, order, highest):
        """For each face, the weights of the derivatives in each condition; None if periodic."""
        generator = self.generator
        if not self.is_manufactured and order <= highest + 1 and generator.random() < 0.15:
            return None
        robin = {0: generator.uniform(0.5, 2), 1: generator.uniform(0.05, 2)}
        faces = []
        for choices in FACES[order]:
            allowed = [c for c in choices if all(k == "robin" or k <= highest for k in c)]
            chosen = allowed[generator.integers(len(allowed))]
            faces.append([robin if k == "robin" else {k: 1.0} for k in chosen])
        return faces

    def _draw_terms(self):
        """Triples (axis, order, coefficient), with the signs that make the problem well posed."""
        generator, box = self.generator, self.box

        def coefficient(size, axis):
            phase, kind = generator.normal(), generator.choice(3, p=[0.65, 0.2, 0.15])
            # A much finer solve in three dimensions is quick only if it is direct.
            is_direct = self.dim == 3 and not self.is_manufactured
            axes = [axis] if kind == 1 or is_direct else range(self.dim)
            angle = lambda p: phase + sum(2 * p[k] / (box[k][1] - box[k][0]) for k in axes)
            return (lambda *p: size * (1 + 0.3 * np.sin(angle(p)))) if kind else size

        terms = [(0, 0, coefficient(generator.uniform(1, 20), 0))]
        for axis, order in enumerate(self.orders):
            size = math.exp(generator.uniform(-3, 0.5)) * (-1 if order == 2 else 1)
            terms.append((axis, order, coefficient(size, axis)))
            if order == 2 and generator.random() < 0.4:
                terms.append((axis, 1, coefficient(size * generator.uniform(-2, 2), axis)))
        return terms

    def _draw_request(self):
        generator, most = self.generator, MAX_DEGREE[self.dim]
        request = {"tol": 10 ** generator.uniform(-9, -2), "max_degree": most}
        if generator.random() < 0.55:
            request["degree"] = np.exp(generator.uniform(np.log(6), np.log(most), self.dim))
            request["degree"] = request["degree"].astype(int).tolist()
        if generator.random() < 0.12:
            request["format"] = "tucker"
        return request

    def _bc(self):
        bc = {}
        for axis, faces in enumerate(self.faces):
            for side, face in zip((-1, 1), faces or (None, None)):
                conditions = faces and [self._condition(axis, side, weights) for weights in face]
                bc["xyz"[axis] + "-+"[side > 0]] = conditions if faces else ks.Periodic()
        return bc

    def _condition(self, axis, side, weights):
        data = lambda *p: sum(
            w * side**k * self.exact(*p, axis=axis, k=k) for k, w in weights.items()
        )
        data = data if self.is_manufactured else 0
        if len(weights) == 2:
            return ks.Robin(weights[0], weights[1], data)
        return ks.NormalDerivative(next(iter(weights)), data)

    def exact(self, *points, axis=0, k=0):
        return product(self.shapes, points, axis, k) + self.background * (k == 0)

    def source(self, *points):
        if not self.is_manufactured:
            return self.exact(*points)
        return sum(
            (c(*points) if callable(c) else c) * self.exact(*points, axis=axis, k=order)
            for axis, order, c in self.terms
        )

    def solve(self, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ks.AccuracyWarning)
            return ks.solve(self.operator, self.source, **{**self.keywords, **keywords})

    def truth(self):
        """Points that crowd towards the faces, the solution's values there, and their doubt."""
        if self.dim == 1 and not self.is_manufactured:
            x, values, doubt = by_integral_equation(self)
            return [x], values, doubt
        shares = (1 + chebyshev.chebpts2(POINTS[self.dim] + 1)) / 2
        points = np.ix_(*(np.interp(shares, (0, 1), side) for side in self.box))
        if self.is_manufactured:
            return points, self.exact(*points), 0.0
        fine, finer = (self._unchecked(degree)(*points) for degree in FINE_DEGREES[self.dim])
        return points, finer, np.abs(finer - fine).max()

    def _unchecked(self, degree):
        """A solution through the Solver's parts, which spend nothing on an estimate."""
        with ks.Solver(
            self.operator, bc=self.keywords["bc"], box=self.box, degree=degree
        ) as solver:
            unknowns = solver.mat.createVecRight()
            solver.ksp.solve(solver.rhs(self.source), unknowns)
            return solver.field(unknowns)

    def __str__(self):
        faces = [f and [[tuple(weights) for weights in face] for face in f] for f in self.faces]
        request = {k: v for k, v in self.keywords.items() if k in ("degree", "format")}
        origin = "solution" if self.is_manufactured else "source"
        return f"{self.kind} {origin}, orders {self.orders}, faces {faces}, {request}"


def by_integral_equation(draw, panels=64, nodes=16):
    """A 1-D solution that owes nothing to kronspec: its points, its values there, and their doubt.

    The unknowns are the highest derivative at Gauss points on panels, one of which ends at the
    kink, and the lower derivatives at the low end. Integration gives all else.
    """
    ((low, high),), (order,) = draw.box, draw.orders
    edges = np.union1d(np.linspace(low, high, panels + 1), [draw.shapes[0].centre])
    halves, (gauss, weights) = np.diff(edges) / 2, legendre.leggauss(nodes)
    x = (edges[:-1, None] + halves[:, None] * (gauss + 1)).ravel()
    within = legendre.legval(gauss, legendre.legint(np.eye(nodes), lbnd=-1)).T
    within = within @ np.linalg.inv(legendre.legvander(gauss, nodes - 1))
    earlier = np.tril(np.ones((len(halves),) * 2), -1) * halves
    integral = np.kron(np.diag(halves), within) + np.kron(earlier, np.tile(weights, (nodes, 1)))
    # Rows 0 and -1 are for the two ends.
    integral = np.vstack([np.zeros(len(x)), integral, np.kron(halves, weights)])
    derivatives = {order: np.eye(len(x) + 2, len(x) + order, -1)}
    for k in reversed(range(order)):
        derivatives[k] = integral @ derivatives[k + 1][1:-1]
        derivatives[k][:, len(x) + k] += 1

    value = lambda c: np.reshape(c(x) if callable(c) else c, (-1, 1))
    equations = sum(value(c) * derivatives[k][1:-1] for _, k, c in draw.terms)
    if draw.faces[0] is None:
        rows = [derivatives[k][-1] - derivatives[k][0] for k in range(order)]
    else:
        rows = [
            sum(w * side**k * derivatives[k][end] for k, w in condition.items())
            for side, end, face in zip((-1, 1), (0, -1), draw.faces[0])
            for condition in face
        ]
    # By QR, since the pivots of LU grow like the modes that the conditions rule out.
    right = np.append(draw.source(x), [0] * order)
    rotated, triangle = scipy.linalg.qr_multiply(np.vstack([equations, *rows]), right)
    unknowns = scipy.linalg.solve_triangular(triangle, rotated)
    # Integrating a wave cancels digits, so the doubt is a rounding of the sum of the moduli.
    doubt = np.finfo(float).eps * (np.abs(derivatives[0]) @ np.abs(unknowns)).max()
    return np.array([low, *x, high]), derivatives[0] @ unknowns, doubt


def outcome(seed, drawn=Draw):
    """How a draw came out, or None if it was refused or its reference cannot tell the error."""
    draw = drawn(seed)
    try:
        u = draw.solve()
    except ks.ConvergenceError:
        print(f"draw {seed} did not converge: {draw}")
        return None
    points, values, doubt = draw.truth()
    size = np.abs(values).max()
    error, estimate = np.abs(u(*points) - values).max() / size, u.report.error_estimate / size
    if doubt / size > max(error / 2, FLOOR):
        return None
    description = f"{draw}, reached {u.degree}"
    return Outcome(seed, description, error, estimate, draw.keywords["tol"], u.report.resolved)


def first_outcomes(count, drawn=Draw):
    """The outcomes of the first so many draws that have a reference."""
    outcomes = (outcome(seed, drawn) for seed in itertools.count())
    return list(itertools.islice(filter(None, outcomes), count))


def summary(outcomes):
    ratios = np.array([one.ratio for one in outcomes])
    resolved = [one for one in outcomes if one.resolved]
    shares = [0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1]
    quantiles = (f"{q:.0%}: {r:.2g}" for q, r in zip(shares, np.quantile(ratios, shares)))
    within = (f"{f}: {np.mean(np.maximum(ratios, 1 / ratios) <= f):.1%}" for f in (2, 10))
    return (
        f"{len(outcomes)} draws of {outcomes[-1].seed + 1} had a reference.\n"
        f"Estimate / error, by quantile: {', '.join(quantiles)}\n"
        f"Within a factor of {', of '.join(within)}\n"
        f"{len(resolved)} resolved, with error / tol at most "
        f"{max(one.error / one.tol for one in resolved):.2g}"
    )


if __name__ == "__main__":
    print(summary(first_outcomes(int(sys.argv[1]))))
