"""Time one problem from callable to Field, on any number of processes, and print JSON.

mpiexec -n 2 python one_solve.py poisson 256 [ROUTE [REPEATS]] [PETSc options]
"""

import json
import sys
import warnings
from itertools import takewhile

import measure
from mpi4py import MPI
from problems import CONDITIONS, PROBLEMS, ROUTES

import kronspec as ks


def timed(problem, degree, route="default", repeats=5):
    operator, source, exact = PROBLEMS[problem]
    comm = MPI.COMM_WORLD
    bc = CONDITIONS.get(problem)
    job = lambda: ks.solve(operator, source, bc=bc, degree=degree, options=ROUTES[route])
    seconds, u = measure.best_time(job, int(repeats), comm)
    return {
        "seconds": seconds,
        "peak": max(comm.allgather(measure.peak_bytes())),
        "error": measure.largest_error(u, exact),
        "iterations": u.report.iterations,
    }


if __name__ == "__main__":
    problem, degree, *rest = takewhile(lambda word: word[0] != "-", sys.argv[1:])
    warnings.simplefilter("ignore", ks.AccuracyWarning)  # the true error is in the result
    result = timed(problem, int(degree), *rest)
    result["G"] = measure.yardstick(min(int(degree), 256), MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
