"""LaplaceLikePC against tuned PCMG, PFMG and GAMG, all from the C program multigrid.c."""

import argparse
import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import measure

BIN = Path(sys.executable).parent
# Rounding leaves a relative residual of about 1e-10 on 2049² points, so this is safely above it.
TOLERANCE = 1e-8
RESIDUAL_SLACK = 1.05  # CG's recurrence for the residual drifts from the true one, by that rounding
AGREEMENT = 1e-6  # of the solvers' largest u: the tolerance, added up over the time steps
GAMG_MOST_UNKNOWNS = 10**7  # it takes over 1 kB for each, and the benchmark keeps under 12 GB
MOST_ITERATIONS = 200  # so that a solver that stalls fails the benchmark, and does not hold it up
LOAD_REPEATS = 7


@dataclass(frozen=True)
class Case:
    """A problem for multigrid.c, and how often each solver is run on it."""

    points: int
    axes: int
    is_smooth: bool = False
    steps: int = 0
    repeats: int = 1

    @property
    def options(self):
        shape = f"-points {self.points} -axes {self.axes} -steps {self.steps}"
        return shape + " -smooth" * self.is_smooth


CASES = {
    "129": Case(129, 3, repeats=2),
    "129-smooth": Case(129, 3, is_smooth=True, repeats=2),
    "257": Case(257, 3),
    "257-smooth": Case(257, 3, is_smooth=True),
    "2049": Case(2049, 2, repeats=2),
    "2049-smooth": Case(2049, 2, is_smooth=True, repeats=2),
    "steps": Case(129, 3, steps=50),
}
ONE_SOR_SWEEP = "-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 -mg_levels_pc_type sor"


def kronspec_options(case):
    return f"-python {sys.executable} -pc_type python -pc_python_type kronspec.LaplaceLikePC"


def pcmg_options(case):
    """Rediscretized levels down to five points a side, with one sweep of symmetric SOR.

    Slower were Galerkin matrices, Chebyshev, ICC, one-way sweeps, two sweeps and fewer levels.
    W-cycles and full multigrid save iterations, and cost about as much more for each.
    """
    levels = round(math.log2(case.points - 1)) - 1
    return f"-pc_type mg -pc_mg_levels {levels} {ONE_SOR_SWEEP} -mg_levels_pc_sor_omega 1.15"


def pfmg_options(case):
    """Coarse stencils that stay stars, one red-black sweep, and no norms inside the cycle.

    Slower were Galerkin stencils, weighted Jacobi and two sweeps. This cycle is not quite
    symmetric: in 2-D it stalls CG, and is faster by itself than a symmetric one with CG.
    """
    alone = " -ksp_type richardson -ksp_convergence_test default" * (case.axes == 2)
    return (
        "-dm_mat_type hyprestruct -pc_type pfmg -pc_pfmg_tol 0 -pc_pfmg_rap_type non-Galerkin "
        f"-pc_pfmg_relax_type Red/Black-Gauss-Seidel{alone}"
    )


def gamg_options(case):
    """Plain aggregation with W-cycles, since smoothed aggregation's set-up dwarfs its solve."""
    return f"-pc_type gamg {ONE_SOR_SWEEP} -pc_gamg_agg_nsmooths 0 -pc_mg_cycle_type w"


SOLVERS = {
    "kronspec": kronspec_options,
    "PCMG": pcmg_options,
    "PFMG": pfmg_options,
    "GAMG": gamg_options,
}


def host_environment():
    """This process's environment, with one thread and the settings of `kronspec env`."""
    lines = subprocess.check_output([sys.executable, "-m", "kronspec", "env"], text=True)
    settings = dict(word.split("=", 1) for word in shlex.split(lines) if word != "export")
    path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    return {**os.environ, **measure.ONE_THREAD, **settings, **path}


def petsc_folder(environment):
    return Path(environment["PETSC_DIR"], environment["PETSC_ARCH"])


def build(program, environment):
    folder = petsc_folder(environment)
    names = (
        f"libpetsc{kind}.{end}" for kind in ("_real", "", "_complex") for end in ("so", "dylib")
    )
    library = next(path for name in names if (path := folder / "lib" / name).exists())
    includes = f"-I{environment['PETSC_DIR']}/include", f"-I{folder}/include"
    source = Path(__file__).with_suffix(".c")
    command = ["mpicc", "-O2", source, "-o", program, *includes, library, "-lm"]
    subprocess.run([*command, f"-Wl,-rpath,{library.parent}"], env=environment, check=True)


def reason_to_leave_out(solver, case, environment):
    """Why a solver cannot run on a case, or None if it can."""
    configuration = (petsc_folder(environment) / "include" / "petscconf.h").read_text()
    if solver == "PFMG" and "#define PETSC_HAVE_HYPRE " not in configuration:
        return "this PETSc has no hypre"
    if solver == "GAMG" and case.points**case.axes > GAMG_MOST_UNKNOWNS:
        return "it would need over 12 GB"
    return None


def run_once(command, environment):
    """What the program prints, with its wall time less its checks, and its peak of memory."""
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"failed: {shlex.join(command)}\n{output}")
    result = json.loads(output.splitlines()[-1])
    if result["residual"] > RESIDUAL_SLACK * TOLERANCE:
        sys.exit(f"the true residual is {result['residual']:.1e}: {shlex.join(command)}")
    return result | {"process": seconds - result["checks"], "bytes": measure.peak_bytes(usage)}


def run_case(commands, repeats, environment):
    """Each solver's least figures. They take turns, so that a slow spell of the node hits all."""
    runs = {solver: [] for solver in commands}
    for _ in range(repeats):
        for solver, command in commands.items():
            runs[solver].append(run_once(command, environment))
    peaks = [run["peak"] for own in runs.values() for run in own]
    if any(not math.isclose(peak, peaks[0], rel_tol=AGREEMENT) for peak in peaks):
        sys.exit(f"the solvers disagree on the largest u: {peaks}")
    return {
        solver: {key: min(run[key] for run in own) for key in own[0]}
        for solver, own in runs.items()
    }


def row_of(result):
    return {
        "KSPSetUp + KSPSolve, s": result["solver"],
        "iterations": result["iterations"],
        "PCSetUp, s": result["pc_setup"],
        "PCApply, s": result["pc_apply"],
        "loading, s": result["load"],
        "process, s": result["process"],
        "GB": result["bytes"] / 1e9,
        "true residual": result["residual"],
    }


def speed_ups(results):
    """The best rival's time over kronspec's, for the solver and for the whole process."""
    rivals = [solver for solver in results if solver != "kronspec"]
    row = {}
    for key in ("solver", "process") if rivals and "kronspec" in results else ():
        best = min(rivals, key=lambda solver: results[solver][key])
        row[f"best rival, {key}"] = best
        row[f"speed-up, {key}"] = results[best][key] / results["kronspec"][key]
    return row


def loading_rows(environment):
    """The time to load the PC in a new Python, beside that of the libraries which it needs."""
    statements = [
        "import numpy, scipy.linalg, scipy.sparse, petsc4py.PETSc",
        "import kronspec; kronspec.LaplaceLikePC",
        "import kronspec; kronspec.LaplaceLikePC()",  # which also loads and starts PETSc
    ]
    timed = "from time import perf_counter as now; start = now(); {}; print(now() - start)"
    least = dict.fromkeys(statements, math.inf)
    for statement in statements * LOAD_REPEATS:
        command = [sys.executable, "-c", timed.format(statement)]
        seconds = float(subprocess.check_output(command, env=environment))
        least[statement] = min(least[statement], seconds)
    return [
        {"statement": f"`{statement}`", "seconds": seconds, "ratio": seconds / least[statements[0]]}
        for statement, seconds in least.items()
    ]


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [*CASES, "loading"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=[*SOLVERS])
    parser.add_argument("--repeats", type=int, help="for every case, in place of its own number")
    parser.add_argument("--processes", type=int, default=1)
    return parser.parse_args()


def compare(given, program, environment):
    """Run the chosen solvers on the chosen cases, and publish the times and the speed-ups."""
    launcher = ["mpiexec", "-n", str(given.processes)] if given.processes > 1 else []
    rows, ratios = [], []
    for name, case in ((name, CASES[name]) for name in given.cases if name in CASES):
        commands, left_out = {}, []
        for solver in given.solvers:
            if reason := reason_to_leave_out(solver, case, environment):
                left_out.append({"case": name, "solver": solver, "left out, since": reason})
                continue
            limits = f"-ksp_rtol {TOLERANCE} -ksp_max_it {MOST_ITERATIONS}"
            options = f"{case.options} {limits} {SOLVERS[solver](case)}"
            commands[solver] = [*launcher, str(program), *options.split()]
            print(f"{name}, {solver}: {options}", file=sys.stderr, flush=True)
        results = run_case(commands, given.repeats or case.repeats, environment)
        rows += [{"case": name, "solver": s, **row_of(r)} for s, r in results.items()] + left_out
        if ratio := speed_ups(results):
            ratios.append({"case": name, **ratio})
    for name, table in (("multigrid", rows), ("multigrid_speed_ups", ratios)):
        if table:
            measure.publish(name, table)


if __name__ == "__main__":
    given, environment = arguments(), host_environment()
    with tempfile.TemporaryDirectory() as folder:
        build(program := Path(folder, "multigrid"), environment)
        compare(given, program, environment)
    if "loading" in given.cases:
        measure.publish("loading", loading_rows(environment))
