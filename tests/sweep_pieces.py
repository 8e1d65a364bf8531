"""The sweep's draws that have `breaks`: layered media, and sources in blocks."""

import math
import warnings

import heat_flows
import numpy as np
import sweep

import kronspec as ks

DERIVATIVES = ks.Dx, ks.Dy, ks.Dz
LEAST_TOL = {1: 1e-11, 2: 1e-10, 3: 1e-7}  # by dimension, so that a draw is quick


class PiecewiseDraw:
    """A box, and a request with cuts that are found or given, at a fixed degree or not."""

    def __init__(self, generator):
        self.generator = generator
        self.dim = dim = int(generator.choice([1, 2, 3], p=[0.3, 0.5, 0.2]))
        self.box = [(low, low + generator.uniform(0.7, 3)) for low in generator.uniform(-1, 1, dim)]
        tol = 10 ** generator.uniform(math.log10(LEAST_TOL[dim]), -2)
        self.keywords = {"box": self.box, "tol": tol, "breaks": "auto"}
        if generator.random() < 0.35:
            self.keywords["degree"] = generator.integers(4, 40 // dim + 1, dim).tolist()

    def draw_cuts(self, count):
        """For each axis, so many coordinates, no two of which are very close."""
        shares = lambda n: (np.arange(n) + self.generator.uniform(0.1, 0.9, n)) / max(n, 1)
        self.cuts = [np.interp(shares(count()), (0, 1), side) for side in self.box]
        if self.generator.random() < 0.3:
            self.keywords["breaks"] = dict(zip("xyz", self.cuts))

    def lines(self):
        count = {1: 100, 2: 30, 3: 10}[self.dim]
        return [heat_flows.crowded(*axis, count) for axis in zip(self.box, self.cuts)]

    def solve(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ks.AccuracyWarning)
            return ks.solve(self.operator, self.source, **self.keywords)

    def __str__(self):
        request = {k: v for k, v in self.keywords.items() if k in ("degree", "tol")}
        return f"{type(self).__name__} {self.kind}, cuts {[len(c) for c in self.cuts]}, {request}"


class Layers(PiecewiseDraw):
    """−Σ ∂_k a_k ∂_k u + c u = f, with a_k layered along its axis, and c jumping at every cut.

    The solution is a product of shapes in s_k = ∫ 1/a_k, so its flux is continuous.
    """

    def __init__(self, generator):
        super().__init__(generator)
        self.draw_cuts(lambda: generator.integers(4))
        self.kind = str(generator.choice(["wave", "peak", "kink", "smooth"]))
        self.values = [10 ** generator.uniform(-1, 1, len(cuts) + 1) for cuts in self.cuts]
        self.edges = [np.insert(side, 1, cuts) for side, cuts in zip(self.box, self.cuts)]
        self.depths = [np.cumsum([0, *np.diff(e) / a]) for e, a in zip(self.edges, self.values)]
        self.shapes = [
            sweep.Shape(generator, self.kind, (0, s[-1]), self.dim, 2) for s in self.depths
        ]
        self.jump = generator.choice([0.0, 5.0])
        self.operator = self.reaction * ks.Id - sum(
            d * (lambda *p, k=k: self.conductivity(k, p[k])) * d
            for k, d in enumerate(DERIVATIVES[: self.dim])
        )
        self.keywords["bc"] = {
            "xyz"[k] + "-+"[side > 0]: self._condition(k, side)
            for k in range(self.dim)
            for side in (-1, 1)
        }

    def _condition(self, axis, side):
        a, b = [(1, 0), (0, 1), (1, 0.3)][self.generator.integers(3)]
        slope = side / self.values[axis][0 if side < 0 else -1]
        return ks.Robin(a, b, lambda *p: a * self.exact(p) + b * slope * self.exact(p, axis, 1))

    def conductivity(self, axis, x):
        return self.values[axis][np.searchsorted(self.cuts[axis], x)]

    def reaction(self, *points):
        return 1 + self.jump * (sum(map(np.searchsorted, self.cuts, points)) % 2)

    def exact(self, points, axis=0, k=0):
        return sweep.product(self.shapes, map(np.interp, points, self.edges, self.depths), axis, k)

    def source(self, *p):
        diffusion = sum(self.exact(p, k, 2) / self.conductivity(k, p[k]) for k in range(self.dim))
        return self.reaction(*p) * self.exact(p) - diffusion

    def truth(self):
        points = np.ix_(*self.lines())
        return points, self.exact(points), 0.0


class Block(PiecewiseDraw):
    """A source of 1 in a block, which may reach the faces. The solution is singular along edges."""

    kind = "source"

    def __init__(self, generator):
        super().__init__(generator)
        self.draw_cuts(lambda: generator.integers(3))
        self.block = [(*cuts, *side[::-1])[:2] if len(cuts) else side for side, cuts in self.axes]
        self.signs = generator.choice([-1, 1], (self.dim, 2), p=[0.65, 0.35]).tolist()
        self.diffusion = 10 ** generator.uniform(-1.5, 0.5, self.dim)
        self.reaction = 10 ** generator.uniform(-1, 2)
        self.operator = self.reaction - sum(c * d**2 for c, d in zip(self.diffusion, DERIVATIVES))
        self.keywords["bc"] = {
            name + side: ks.Dirichlet() if sign == heat_flows.DIRICHLET else ks.Neumann()
            for name, signs in zip("xyz", self.signs)
            for side, sign in zip("-+", signs)
        }

    @property
    def axes(self):
        return zip(self.box, self.cuts)

    def source(self, *points):
        return math.prod(1.0 * (x >= a) * (x <= b) for x, (a, b) in zip(points, self.block))

    def truth(self):
        lines, equation = self.lines(), (self.signs, self.diffusion, self.reaction)
        return np.ix_(*lines), heat_flows.block_solution(lines, self.box, self.block, *equation), 0


def draw(seed):
    return (Layers, Block)[seed % 2](np.random.default_rng(seed))


if __name__ == "__main__":
    import sys

    print(sweep.summary(sweep.first_outcomes(int(sys.argv[1]), draw)))
