#!/usr/bin/env bash
# Installs each rival into an environment of its own: install.sh FOLDER
set -euo pipefail
folder=$1 python=${PYTHON:-python3}

environment() {
    local name=$1
    shift
    [ ! -f "$folder/$name/installed" ] || return 0
    echo "installing into $folder/$name: $*"
    "$python" -m venv --clear "$folder/$name"
    PATH=$folder/$name/bin:$PATH "$folder/$name/bin/pip" install --quiet "$@" &&
        touch "$folder/$name/installed" || echo "$name could not be installed, and is left out" >&2
}

if command -v apt-get >/dev/null && ! dpkg -s libfftw3-dev g++ >/dev/null 2>&1; then
    echo "installing with apt-get: libfftw3-dev g++"
    $([ "$(id -u)" = 0 ] || echo sudo) sh -c 'apt-get update -qq && apt-get install -qq -y libfftw3-dev g++'
fi
environment ngsolve ngsolve==6.2.2608 numpy
environment shenfun shenfun==4.3.0 mpich mpi4py-fft sympy numba pyyaml h5py
# torchTT compiles its C++ solver against the torch that is there.
environment torchtt torch==2.13.0 numpy scipy opt_einsum setuptools wheel
PATH=$folder/torchtt/bin:$PATH "$folder/torchtt/bin/pip" install --quiet --no-build-isolation torchtt==0.5.0 ||
    echo "torchtt could not be installed, and is left out" >&2

# Dedalus compiles against FFTW's MPI library, and its makers recommend conda-forge's build.
if [ ! -f "$folder/dedalus/installed" ]; then
    conda=$(command -v micromamba mamba conda | head -n 1 || true)
    "${conda:-false}" create --quiet --yes --prefix "$folder/dedalus" --override-channels \
        --channel conda-forge dedalus=3.0 && touch "$folder/dedalus/installed" ||
        echo "dedalus could not be installed with conda, and is left out" >&2
fi
