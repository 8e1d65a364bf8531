"""Time against accuracy on Poisson's equation, one core each: compare.py RIVALS_FOLDER."""

import sys
from pathlib import Path

import measure
from matplotlib.figure import Figure

HERE = Path(__file__).parent
# The environment, the script, and the arguments of each run.
SOLVERS = {
    "kronspec": (
        None,
        "one_solve.py",
        [("paper", n, "default", 20) for n in (8, 10, 14, 18, 22, 30, 50)],
    ),
    "shenfun": ("shenfun", "rivals/with_shenfun.py", [(n,) for n in (8, 10, 14, 18, 22, 30, 50)]),
    "NGSolve": ("ngsolve", "rivals/with_ngsolve.py", [(2, p) for p in (4, 6, 8, 10, 12)]),
    "differences, GAMG": (None, "rivals/with_differences.py", [("gamg", n) for n in (16, 32, 64)]),
    "differences, sine transform": (
        None,
        "rivals/with_differences.py",
        [("sine", n) for n in (16, 32, 64, 128, 256)],
    ),
}


def runs(rivals):
    for name, (environment, script, cases) in SOLVERS.items():
        python = rivals / environment / "bin" / "python" if environment else sys.executable
        if environment and not (rivals / environment / "installed").exists():
            print(f"{name} is not installed in {rivals}, and is left out", file=sys.stderr)
            continue
        for case in cases:
            result = measure.in_new_process(HERE / script, *case, python=python)
            size = ", ".join(str(word) for word in case[:2] if isinstance(word, int))
            yield {
                "solver": name,
                "size": size,
                "seconds": result["seconds"],
                "error": result["error"],
            }


def draw(rows, path):
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(SOLVERS, "osD^v"):
        if points := [(row["error"], row["seconds"]) for row in rows if row["solver"] == name]:
            axes.loglog(*zip(*points), marker=marker, ms=4, label=name)
    axes.set(
        xlabel="largest error", ylabel="seconds on one core", title="Poisson's equation on a cube"
    )
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", ncols=2)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    rows = list(runs(Path(sys.argv[1]).absolute()))
    measure.publish("compare", rows)
    draw(rows, measure.RESULTS / "compare.png")
