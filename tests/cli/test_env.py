"""`kronspec env` sets a shell up for a C host, and spoils nothing else in it."""

import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import petsc4py
import pytest
from launch import MPIEXEC, ROOT, SEARCHED, run

PYTHON = shlex.quote(sys.executable)
EVAL = f'eval "$({PYTHON} -m kronspec env)"'
SHOW = f"{PYTHON} -c 'import json, os; print(json.dumps(dict(os.environ)))'"
MPICC = shutil.which("mpicc", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def in_shell(*lines, **keywords):
    return run("-ec", "\n".join(lines), program="sh", **keywords)


def test_the_users_values_stay_and_a_second_eval_changes_nothing(tmp_path):
    given = {
        "PYTHONPATH": os.pathsep.join([f"{tmp_path}/it's a $(folder)", "relative", SEARCHED]),
        "PETSC_OPTIONS": "-ksp_type cg",
        "KRONSPEC_PYTHON": "/of/another/environment",
    }
    done = in_shell(EVAL, SHOW, EVAL, SHOW, env=given, cwd=tmp_path)
    first, second = map(json.loads, done.stdout.splitlines())
    assert first == second and done.stderr == ""
    assert first["PYTHONPATH"].startswith(given["PYTHONPATH"] + os.pathsep)
    assert first["PETSC_OPTIONS"] == given["PETSC_OPTIONS"]
    assert first["KRONSPEC_PYTHON"] == sys.executable

    folders = first["PYTHONPATH"].split(os.pathsep)
    assert str(Path(petsc4py.__file__).parents[1]) in folders
    assert str(tmp_path) not in folders  # which `python -m` searches
    assert len(set(folders)) == len(folders)


def test_another_petsc_dir_stays_with_a_warning(tmp_path):
    done = run("-m", "kronspec", "env", env={"PETSC_DIR": str(tmp_path)})
    assert f"export PETSC_DIR={tmp_path}\n" in done.stdout
    assert petsc4py.get_config()["PETSC_DIR"] in done.stderr


def test_python_programs_still_run_in_that_shell():
    script = "import kronspec as ks; print(ks.solve(-ks.Dx**2, 2, box=[(-1, 1)])(0))"
    done = in_shell(EVAL, f"{PYTHON} -c {shlex.quote(script)}")
    assert float(done.stdout) == pytest.approx(1)  # u = 1 − x²


@pytest.mark.skipif(not MPICC, reason="no mpicc: run make headers")
def test_a_c_host_needs_no_other_setting(tmp_path):
    done = in_shell(
        "unset PETSC_DIR PETSC_ARCH",
        EVAL,
        'lib="$PETSC_DIR/$PETSC_ARCH/lib"',
        'library=$(ls "$lib"/libpetsc*.so "$lib"/libpetsc*.dylib 2>/dev/null | head -n 1)',
        f'"{MPICC}" "{ROOT}/examples/c_host/poisson.c" -o poisson -I"$PETSC_DIR/include" '
        '-I"$PETSC_DIR/$PETSC_ARCH/include" "$library" -Wl,-rpath,"$lib"',
        f'"{MPIEXEC}" -n 2 ./poisson -python "$KRONSPEC_PYTHON" -ksp_rtol 1e-10 '
        "-pc_type python -pc_python_type kronspec.LaplaceLikePC",
        # Without mpiexec, which may put the environment's Python on the PATH.
        f'PATH={os.defpath} ./poisson -python "$KRONSPEC_PYTHON" -ksp_rtol 1e-10 '
        "-pc_type python -pc_python_type kronspec.LaplaceLikePC",
        cwd=tmp_path,
    )
    assert done.stdout.count("iterations: 1,") == 2
