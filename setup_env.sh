#!/usr/bin/env bash
# Creates the virtual environment behind `make env`, with PETSc, SLEPc and a matching mpiexec.
#
#   PETSC=auto             the first of the next three routes that is possible (default)
#   PETSC=existing         a Python that already has petsc4py and slepc4py (PYTHON=... names it)
#   PETSC=debian           Debian's or Ubuntu's binary packages
#   PETSC=source           build from PyPI
#   PETSC=debian-complex   Debian's or Ubuntu's packages with complex scalars
#   VENV=DIR               where the environment goes (default .venv)
#
# `setup_env.sh headers` adds what a C program needs to compile against that PETSc.
set -euo pipefail
cd "$(dirname "$0")"

route=${PETSC:-auto}
venv=$(realpath -m "${VENV:-.venv}" 2>/dev/null || echo "$PWD/${VENV:-.venv}")
stamp=$venv/kronspec.stamp
recipe=$(cat setup_env.sh pyproject.toml constraints.txt | cksum | cut -d' ' -f1):$PWD

say() { echo "make env: $*"; }
die() { echo "make env: cannot go on: $*" >&2; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }
pip_install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

can_use_apt() { have apt-get && { [ "$(id -u)" = 0 ] || have sudo; }; }

apt_install() {
    local missing=() package as_root=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    say "installing with apt-get: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null ||
        die "apt-get could not install ${missing[*]}"
}

python_with_petsc() {
    local python
    for python in ${PYTHON:-python3 python}; do
        if is_recent "$python" &&
            [ "$("$python" -c 'import sys; print(sys.prefix)')" != "$venv" ] &&
            "$python" -c 'import petsc4py.lib, slepc4py.lib
petsc4py.lib.ImportPETSc(), slepc4py.lib.ImportSLEPc()' 2>/dev/null; then
            command -v "$python"
            return
        fi
    done
    return 1
}

new_venv() {
    local python=$1
    shift
    is_recent "$python" || die "Python 3.11 or newer is missing ($python is not); set PYTHON"
    if [ -e "$venv" ] && [ ! -f "$venv/pyvenv.cfg" ] && [ -n "$(ls -A "$venv")" ]; then
        die "$venv exists and is not a virtual environment; set VENV to another folder"
    fi
    say "creating $venv from $python"
    "$python" -m venv --clear "$@" "$venv" || die "the venv module of $python is missing"
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
}

# Writes the launcher, trying each candidate until one starts two processes that see each other.
write_launcher() {
    local candidate
    for candidate in "$@"; do
        candidate=$(command -v "$candidate") && [ "$candidate" != "$venv/bin/mpiexec" ] || continue
        rm -f "$venv/bin/mpiexec"
        cat >"$venv/bin/mpiexec" <<LAUNCHER
#!/bin/sh
# Open MPI needs leave to run as root and to start more processes than there are cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# No banner and no pause after a program has said why it failed.
export OMPI_MCA_orte_execute_quiet=1 OMPI_MCA_odls_base_sigkill_timeout=0
export PATH="$venv/bin:\$PATH"
exec "$candidate" "\$@"
LAUNCHER
        chmod +x "$venv/bin/mpiexec"
        if "$venv/bin/mpiexec" -n 2 "$venv/bin/python" -c 'from petsc4py import PETSc
from slepc4py import SLEPc
from mpi4py import MPI
assert PETSc.COMM_WORLD.size == MPI.COMM_WORLD.size == 2' </dev/null >"$venv/launcher.log" 2>&1; then
            return
        fi
    done
    die "an mpiexec that matches PETSc's MPI is missing (tried: $*; see $venv/launcher.log)." \
        "Name it with MPIEXEC=..., or use PETSC=source"
}

# PETSc stays as it is found, and so does the major version of the NumPy it was built for.
install_kronspec() {
    "$venv/bin/python" - >"$venv/constraints.txt" <<'PINS'
import re
import numpy
print("numpy>=1.26.4,<2" if numpy.__version__.startswith("1.") else "numpy>=2")
print(*(line for line in open("constraints.txt") if not re.match("petsc|slepc", line)), sep="")
PINS
    say "installing with pip: kronspec (editable), its dependencies, pytest, ruff, mypy and MkDocs"
    pip_install -c "$venv/constraints.txt" -e '.[dev]' || die "pip could not install kronspec"
}

from_existing() {
    local python
    python=$(python_with_petsc) ||
        die "no Python 3.11+ with petsc4py and slepc4py was found; name one with PYTHON=..."
    say "using the petsc4py and slepc4py of $python"
    new_venv "$python" --system-site-packages
    # They may come from another venv or from PYTHONPATH, which a new venv does not inherit.
    "$python" - >"$site/kronspec-petsc.pth" <<'PATHS'
import importlib.util, pathlib
specs = map(importlib.util.find_spec, ["petsc4py", "slepc4py", "mpi4py", "numpy"])
print(*dict.fromkeys(pathlib.Path(s.origin).parents[1] for s in specs if s), sep="\n")
# mpi4py's wheel looks for an MPI at run time, and from here it might find another than PETSc's.
import os, re, petsc4py.lib
petsc4py.lib.ImportPETSc()
maps = open("/proc/self/maps").read() if os.path.exists("/proc/self/maps") else ""
if found := re.search(r"/\S*/libmpi(ch)?\.so\S*", maps):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {found[0]!r})")
PATHS
    install_kronspec
    write_launcher ${MPIEXEC:-"$(dirname "$python")/mpiexec" mpiexec mpirun \
        mpiexec.openmpi mpiexec.mpich}
}

# Takes "real" or "complex". A machine may have both, so the system's default is never relied on.
from_debian() {
    local scalars=$1
    have apt-get || die "apt-get is missing; use PETSC=source"
    apt_install "python3-petsc4py-$scalars" "python3-slepc4py-$scalars" python3-mpi4py \
        python3-venv libopenblas0-pthread mpi-default-bin
    new_venv /usr/bin/python3 --system-site-packages
    ls -d /usr/lib/{petsc,slepc}dir/*/*-"$scalars"/lib/python3/dist-packages \
        >"$site/kronspec-petsc.pth" ||
        die "the $scalars-valued petsc4py and slepc4py are missing under /usr/lib"
    install_kronspec
    write_launcher ${MPIEXEC:-/usr/bin/mpiexec mpiexec.openmpi mpiexec.mpich}
}

from_source() {
    if can_use_apt; then apt_install gcc make libc6-dev libopenblas-dev; fi
    have cc || die "a C compiler (cc) is missing"
    have make || die "make is missing"
    echo 'int main(void) { return 0; }' | cc -x c - -o /dev/null -lopenblas 2>/dev/null ||
        echo 'int main(void) { return 0; }' | cc -x c - -o /dev/null -llapack -lblas 2>/dev/null ||
        die "BLAS and LAPACK are missing (on Debian: libopenblas-dev)"
    new_venv "${PYTHON:-python3}"
    "$venv/bin/python" -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        die "the Python headers are missing (on Debian: python3-dev)"
    say "installing with pip: mpich mpi4py numpy cython patchelf setuptools wheel"
    pip_install -c constraints.txt mpich mpi4py numpy cython patchelf setuptools wheel

    # The wheels record the environment's path, so the cache is keyed by it.
    local key package wheels
    key=$({ echo "$venv"; "$venv/bin/python" -V; grep -E '^(petsc|slepc|mpich)' constraints.txt; } | cksum)
    wheels=${XDG_CACHE_HOME:-$HOME/.cache}/kronspec/wheels-${key%% *}
    mkdir -p "$wheels"
    # Without mpicc on PATH, PETSc would build without MPI and not say so.
    export PATH=$venv/bin:$PATH PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0"
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    for package in petsc petsc4py slepc slepc4py; do
        if ! ls "$wheels/$package"-*.whl >/dev/null 2>&1; then
            say "building $package from source (all four take about 12 minutes on two cores)"
            "$venv/bin/python" -m pip wheel --no-build-isolation --no-deps --no-cache-dir \
                -c constraints.txt -w "$wheels" "$package" >"$wheels/$package.log" 2>&1 ||
                die "$package did not build; see $wheels/$package.log"
        fi
        pip_install --no-deps "$wheels/$package"-*.whl
    done
    install_kronspec
    write_launcher "$venv/bin/mpiexec.hydra"
}

if [ "${1:-}" = headers ]; then
    # The other routes come with theirs.
    case $(cut -d' ' -f1 "$stamp") in
        debian) apt_install libpetsc-real-dev gcc libpython3-dev ;;
        debian-complex) apt_install libpetsc-complex-dev gcc libpython3-dev ;;
    esac
    exit 0
fi

case $route in
    auto | existing | debian | debian-complex | source) ;;
    *) die "PETSC=$route is unknown; choose auto, existing, debian, debian-complex or source" ;;
esac

if [ -f "$stamp" ] && [ -x "$venv/bin/python" ]; then
    read -r built_route built_recipe <"$stamp"
    [ "$route" != auto ] || route=$built_route
    if [ "$route $recipe" = "$built_route $built_recipe" ]; then
        say "$venv is up to date (PETSC=$route)"
        exit 0
    fi
fi

if [ "$route" = auto ]; then
    if python_with_petsc >/dev/null; then
        route=existing
    elif can_use_apt && { [ ! -x /usr/bin/python3 ] || is_recent /usr/bin/python3; }; then
        route=debian
    else
        route=source
    fi
fi

case $route in
    debian) from_debian real ;;
    debian-complex) from_debian complex ;;
    *) "from_$route" ;;
esac
echo "$route $recipe" >"$stamp"
say "ready: $venv/bin/python and $venv/bin/mpiexec (PETSC=$route)"
