"""Strong or weak scaling, with a thread for each process.

    scaling.py strong --processes 1 2 4 --degree 256 --problems poisson convection diffusion
    scaling.py weak --processes 1 8 64 --degree 200 --launcher srun

Under weak scaling the unknowns for each process stay fixed. Its work grows with the degree.
"""

import argparse
from pathlib import Path

import measure

SCRIPT = Path(__file__).with_name("one_solve.py")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", choices=["strong", "weak"])
    parser.add_argument("--processes", "--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--degree", type=int, default=256, help="on the first number of processes")
    parser.add_argument("--problems", nargs="+", default=["poisson"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--launcher", help="default: the mpiexec beside this Python")
    given = parser.parse_args()

    rows = []
    for problem in given.problems:
        first = None
        for processes in given.processes:
            growth = (processes / given.processes[0]) ** (1 / 3) if given.kind == "weak" else 1
            n = round((given.degree + 1) * growth) - 1
            result = measure.in_new_process(
                SCRIPT,
                problem,
                n,
                "default",
                given.repeats,
                processes=processes,
                launcher=given.launcher,
            )
            first = first or result
            row = {"problem": problem, "processes": processes, "n": n, "seconds": result["seconds"]}
            ratio = "speed-up" if given.kind == "strong" else "efficiency"
            vectors = result["peak"] / (8 * (n + 1) ** 3)
            rows.append(
                row
                | {
                    ratio: first["seconds"] / result["seconds"],
                    **(
                        {"that of GEMM": first["G"] / result["G"]} if given.kind == "strong" else {}
                    ),
                    "error": result["error"],
                    "peak of a process, in solution vectors": vectors,
                }
            )
    measure.publish(f"{given.kind}_scaling_{given.degree}", rows)
