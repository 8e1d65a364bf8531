"""Starting Python afresh, as one process or as several under mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
# Other tests run meanwhile, so a process should neither keep to one core nor spin while it waits.
SHARED_CORES = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}
# The sources come first, so that a second checkout tests its own and not the installed ones.
SEARCHED = os.pathsep.join(str(ROOT / folder) for folder in ("src", "tests"))
CHECKED = {"PYTHONPATH": SEARCHED, "KRONSPEC_CHECK_COLLECTIVES": "1"}


def run(*arguments, processes=1, timeout=120, status=0, cwd=ROOT, env=None, program=sys.executable):
    """Run Python with these arguments, check its exit status, and return the finished process."""
    launcher = [MPIEXEC, "-n", str(processes)] if processes > 1 else []
    command = [*launcher, program, *map(str, arguments)]
    # os.environ lacks what MPI_Init added to this process, which would confuse a new launch.
    environment = {**os.environ, **SHARED_CORES, **CHECKED, **(env or {})}
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=environment,
        start_new_session=True,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise AssertionError(f"no end after {timeout} s: {process.communicate()}") from None
    assert status is None or process.returncode == status, f"{out}\n{err}"
    return subprocess.CompletedProcess(command, process.returncode, out, err)
