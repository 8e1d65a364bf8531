"""Time against accuracy on Poisson's equation, one core each: compare.py RIVALS_FOLDER.

Each solver's sizes end at the one that the problem needs, or that takes ten seconds or so.
"""

import sys
from pathlib import Path

import measure

DEGREES = 8, 10, 14, 18, 22
# The environment, the script, and the arguments of each run.
ON_CUBE = {
    "kronspec": (None, "with_kronspec.py", [("cube", n) for n in DEGREES]),
    "ten lines of NumPy": (None, "with_numpy.py", [(n,) for n in DEGREES]),
    "shenfun": ("shenfun", "with_shenfun.py", [(n,) for n in DEGREES]),
    "Dedalus": ("dedalus", "with_dedalus.py", [("cube", n) for n in DEGREES]),
    "NGSolve": ("ngsolve", "with_ngsolve.py", [(2, p) for p in (4, 6, 8, 10, 12)]),
    "differences, GAMG": (None, "with_differences.py", [("gamg", n) for n in (16, 32, 64)]),
    "differences, sine transform": (
        None,
        "with_differences.py",
        [("sine", n) for n in (16, 32, 64, 128, 256)],
    ),
}
ON_CHANNEL = {
    "kronspec": (None, "with_kronspec.py", [("channel", 28, 14), ("channel", 52, 22)]),
    "Dedalus": ("dedalus", "with_dedalus.py", [("channel", 16, 14), ("channel", 28, 22)]),
}


def runs(solvers, rivals):
    for name, (environment, script, cases) in solvers.items():
        python = rivals / environment / "bin" / "python" if environment else sys.executable
        if environment and not (rivals / environment / "installed").exists():
            print(f"{name} is not installed in {rivals}, and is left out", file=sys.stderr)
            continue
        for case in cases:
            result = measure.in_new_process(measure.RIVALS / script, *case, python=python)
            size = ", ".join(str(word) for word in case if isinstance(word, int))
            row = {"solver": name, "size": size, "error": result["error"]}
            times = {"seconds": "seconds", "again": "each further source, s"}
            yield row | {label: result[key] for key, label in times.items() if key in result}


def small_problem():
    """The overhead at the degree that the cube needs. The two take turns, as the machine drifts."""
    scripts = ("with_numpy.py",), ("with_kronspec.py", "cube")
    results = [
        measure.in_new_process(measure.RIVALS / script, *words, DEGREES[-1])
        for script, *words in scripts * 5
    ]
    rival = min(result["seconds"] for result in results[::2])
    calls = {
        "seconds": "`solve`, the first at its degree",
        "remembered": "`solve`, a later one",
        "again": "`Solver.solve`",
    }
    yield {"call": "ten lines of NumPy", "seconds": rival, "ratio": 1.0}
    for key, call in calls.items():
        seconds = min(result[key] for result in results[1::2])
        yield {"call": call, "seconds": seconds, "ratio": seconds / rival}


if __name__ == "__main__":
    rivals = Path(sys.argv[1]).absolute()
    measure.publish("small_problem", list(small_problem()))
    measure.publish("compare", list(runs(ON_CUBE, rivals)))
    measure.publish("compare_periodic", list(runs(ON_CHANNEL, rivals)))
