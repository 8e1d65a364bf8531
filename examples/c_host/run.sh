#!/usr/bin/env bash
# Builds poisson.c against the PETSc of a Python environment, and runs it with kronspec's PC.
#
#     run.sh BIN [PROCESSES [PETSc options]]
#
# BIN is the folder with that python and its mpiexec.
set -euo pipefail
bin=$1 processes=${2:-2}
shift $(($# < 2 ? $# : 2))
export PATH=$bin:$PATH

# The program must be built against this environment's PETSc, whichever the shell names.
unset PETSC_DIR PETSC_ARCH
settings=$(python -m kronspec env)
eval "$settings"

build=$(mktemp -d)
trap 'rm -r "$build"' EXIT
lib=$PETSC_DIR/$PETSC_ARCH/lib
name=$(basename "$(ls "$lib"/libpetsc{_real,_complex,}.{so,dylib} 2>/dev/null | head -n 1)")
mpicc "$(dirname "$0")/poisson.c" -o "$build/poisson" -I"$PETSC_DIR/include" \
    -I"$PETSC_DIR/$PETSC_ARCH/include" "$lib/$name" -Wl,-rpath,"$lib"

mpiexec -n "$processes" "$build/poisson" -python "$KRONSPEC_PYTHON" -ksp_rtol 1e-10 \
    -pc_type python -pc_python_type kronspec.LaplaceLikePC "$@"
