"""What the benchmarks share: the yardstick, the clock, and where results go."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

RESULTS = Path(__file__).parent / "results"
RIVALS = Path(__file__).parent / "rivals"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def forget_axes():
    """Empty kronspec's memory of small axes, so that a repeat has the whole set-up."""
    from kronspec.basis.polynomial import remembered_axis
    from kronspec.laplace.pencil import remembered_reduction

    remembered_axis.cache_clear(), remembered_reduction.cache_clear()


def best_time(job, repeats=5, comm=None):
    """The least of several times in seconds, after a run to warm up, and the last result."""
    times = []
    for _ in range(repeats + 1):
        result = None  # freed before the next run, so that the two do not add up in memory
        forget_axes()
        if comm is not None:
            comm.Barrier()
        start = time.perf_counter()
        result = job()
        if comm is not None:
            comm.Barrier()
        times.append(time.perf_counter() - start)
    return min(times[1:] or times), result


def yardstick(n, comm=None):
    """G(n): six products of an (n+1)×(n+1) by an (n+1)×(n+1)² matrix, into memory at hand.

    The processes of `comm` share the columns.
    """
    generator = np.random.default_rng(0)
    columns = (n + 1) ** 2 // (comm.size if comm else 1)
    square, wide = generator.random((n + 1, n + 1)), generator.random((n + 1, columns))
    out = np.empty_like(wide)
    return 6 * best_time(lambda: np.matmul(square, wide, out=out), 8, comm)[0]


def largest_error(u, exact, box=((-1, 1),) * 3):
    generator = np.random.default_rng(1)
    points = [generator.uniform(low, high, 1000) for low, high in box]
    return float(np.abs(u(*points) - exact(*points)).max())


def peak_bytes(usage=None):
    """The peak of memory in a process's resource usage, by default this one's."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_new_process(script, *arguments, processes=1, python=sys.executable, launcher=None):
    """Run a script with one thread for each process, and read the JSON that it prints last."""
    command = [str(python), str(script), *map(str, arguments)]
    if processes > 1 or launcher:
        # Under `-m mpi4py`, an exception on one process ends them all.
        command[:1] = [
            launcher or str(Path(python).with_name("mpiexec")),
            "-n",
            str(processes),
            command[0],
            "-m",
            "mpi4py",
        ]
    done = subprocess.run(
        command, env={**os.environ, **ONE_THREAD}, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def ngsolve_python(rivals):
    """The path of NGSolve's Python in a folder of rivals, after a notice if it is not there."""
    python = Path(rivals).absolute() / "ngsolve" / "bin" / "python"
    if not python.exists():
        print(f"NGSolve is not installed in {rivals}, and is left out", file=sys.stderr)
    return python


def publish(name, rows):
    """Print rows as a table, and keep them in results/NAME.json."""
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(rows, indent=1, ensure_ascii=False) + "\n")
    print(f"\n{name}\n\n{as_table(rows)}", flush=True)


def as_table(rows):
    """Rows as a Markdown table."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = ([_cell(row.get(column, "")) for column in columns] for row in rows)
    return "".join(
        f"| {' | '.join(line)} |\n" for line in (columns, ["---"] * len(columns), *cells)
    )


def _cell(value):
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    if not isinstance(value, float):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.1e}".replace(".0e", "e").replace("e-0", "e-")
    return f"{float(f'{value:.3g}' if value >= 1 else f'{value:.2g}'):g}"
