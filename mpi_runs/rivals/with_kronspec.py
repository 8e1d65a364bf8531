"""Poisson's equation by kronspec, on the others' clock: with_kronspec.py cube|channel DEGREE…"""

import sys
import warnings
from pathlib import Path

from poisson_problems import channel, channel_source, sines, sines_source
from timing import POINTS, least_time, report

sys.path.append(str(Path(__file__).parents[1]))
from measure import forget_axes

import kronspec as ks

degree = [int(word) for word in sys.argv[2:]]
source, exact, keywords = sines_source, sines, {"degree": degree[0]}
if sys.argv[1] == "channel":
    bc = {"z": ks.Dirichlet(0), "*": ks.Periodic()}
    source, exact, keywords = channel_source, channel, {"degree": [degree[0], *degree], "bc": bc}


def solve():
    return ks.solve(-ks.laplacian(), source, **keywords)


warnings.simplefilter("ignore", ks.AccuracyWarning)
solve()
seconds, u = least_time(lambda: (forget_axes(), solve())[1])
with ks.Solver(-ks.laplacian(), **keywords) as solver:
    again = least_time(lambda: solver.solve(source))[0]
report(seconds, u(*POINTS) - exact(*POINTS), again=again, remembered=least_time(solve)[0])
