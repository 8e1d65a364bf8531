"""What pieces cannot do, and the advice to use them."""

import cases
import numpy as np
import pytest
from piecewise import LINE, SQUARE, conductivity

import kronspec as ks
from kronspec import Bounded, Delta, Dx, Samples

pytestmark = pytest.mark.processes(2)


def on_line(operator=-(Dx**2), source=1, **keywords):
    return ks.solve(operator, source, box=LINE, **keywords)


def delta_without_breaks():
    with ks.Solver(-(Dx**2), box=LINE, degree=8) as solver:
        solver.solve(Delta(x=0))


REFUSALS = {
    "must be 'auto' or a dict": lambda: on_line(breaks=[0.5]),
    "outside the box": lambda: on_line(breaks={"x": [2]}),
    "axis": lambda: on_line(breaks={"y": [0]}),
    "not finite": lambda: on_line(breaks={"x": [np.nan]}),
    "order 4 in x": lambda: on_line(Dx**4, bc=cases.CLAMPED, breaks={"x": [0]}),
    "'tucker' cannot take breaks": lambda: on_line(breaks="auto", format="tucker"),
    "'tucker' cannot take a Delta": lambda: on_line(source=Delta(x=0), format="tucker"),
    "'tucker' cannot take Bounded": lambda: on_line(bc=Bounded(), format="tucker"),
    "regular on x-": lambda: on_line(bc=Bounded()),
    "needs an operator of order 2": lambda: on_line(Dx, bc={"x-": Bounded()}),
    "all the conditions of its face": lambda: on_line(bc=[Bounded(), ks.Neumann()]),
    "jump": lambda: on_line(Dx**2 * conductivity, breaks="auto"),
    "low.order": lambda: on_line(breaks="auto", options={"kronspec_pc": "low_order"}),
    "cannot be a Delta": lambda: on_line(bc=ks.Dirichlet(Delta(x=1))),
    "Delta at x = 3": lambda: on_line(source=Delta(x=3)),
    "Delta has a y": lambda: on_line(source=Delta(x=0, y=0)),
    "Delta cannot be placed along x": lambda: on_line(Dx, Delta(x=0), bc={"x-": ks.Dirichlet()}),
    "two Deltas": lambda: Delta(x=0) * Delta(x=1),
    "needs a place": Delta,
    "breaks": delta_without_breaks,
    "must balance the flux": lambda: on_line(source=Delta(x=0), bc=ks.Neumann()),
    "shape": lambda: Samples(np.ones((3, 4)), range(4), range(3)),
    "rise or fall": lambda: Samples([1, 2, 3], [0, 2, 1]),
    "not all finite": lambda: Samples([1, np.nan], [0, 1]),
    "beyond the Samples": lambda: on_line(source=Samples(range(5), np.linspace(0, 1, 5))),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(ks.ProblemError, match=cause):
        REFUSALS[cause]()


def test_what_cuts_would_cure_names_them():
    with pytest.raises(ks.ProblemError, match="breaks="):
        on_line(ks.div_grad(conductivity, 1))
    with pytest.warns(ks.AccuracyWarning, match="breaks="):
        on_line(source=conductivity)
    with pytest.warns(ks.AccuracyWarning, match="breaks="):
        ks.Field.interpolate(np.abs, box=LINE)
    with pytest.warns(ks.AccuracyWarning, match="breaks="):
        cases.HOT_FACE.solve(degree=12)
    with pytest.warns(ks.AccuracyWarning, match="breaks="):
        ks.eigs(-(Dx**2) + conductivity, 1, box=LINE, max_degree=64)


@pytest.mark.parametrize(
    "source",
    [lambda x, y: 1.0 * (x * x + y * y < 0.25), lambda x, y: abs(x + y / 2)],
    ids=["a circle", "an oblique kink"],
)
def test_a_jump_that_no_cut_can_follow_gets_a_warning(source):
    with pytest.warns(ks.AccuracyWarning, match="curved or oblique"):
        u = ks.solve(-ks.laplacian(2), source, box=SQUARE, breaks="auto")
    assert not u.report.resolved
