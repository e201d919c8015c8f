#!/bin/sh
# Find or build an environment with dolfinx, and install edgems in it: install.sh demo|test|dev
# It leaves build/python, or with SCALARS=complex build/python-complex, which runs its Python.
# ROUTE=conda or ROUTE=wheel says how to get dolfinx; docs/installation.md has the usual order.
set -eu
cd "$(dirname "$0")/.."

fail() { echo "make install: $*" >&2; exit 1; }
recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

purpose=${1:-dev} route=${ROUTE:-}
case ${SCALARS:-real} in
    real) suffix= ;;
    complex) suffix=-complex ;;
    *) fail "SCALARS must be real or complex, not $SCALARS" ;;
esac
conda_env=$PWD/.conda-env$suffix venv=$PWD/.venv$suffix launcher=build/python$suffix
mkdir -p build

active_serves() {
    python=$(command -v "${PYTHON:-python3}") && recent "$python" || return 1
    case $python in /*) ;; *) python=$PWD/${python#./} ;; esac
    "$python" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("dolfinx"))' || return 1
    [ -z "$suffix" ] || "$python" -c 'from mpi4py import MPI
import sys, dolfinx; sys.exit(not isinstance(dolfinx.default_scalar_type(), complex))'
}

# In a shell that conda has set up, its commands are functions, and variables name the programs.
find_conda() {
    for candidate in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        conda=$(command -v "$candidate") && return
    done
    return 1
}

build_conda_env() {
    python=$conda_env/bin/python recipe=build/environment$suffix.yml log=build/conda$suffix.log
    sed "s/petsc=\*=\*real\*/petsc=*=*${SCALARS:-real}*/" environment.yml >"$recipe"
    # The recipe is copied in last, so a build that was interrupted is started again.
    cmp -s "$recipe" "$conda_env/environment.yml" && return
    find_conda || return 1
    echo "Building $conda_env with $conda, which takes a minute or more"
    # An environment cannot be moved once built, so the old one steps aside, and returns on failure.
    rm -rf "$conda_env.old"
    [ ! -f "$conda_env/environment.yml" ] || mv "$conda_env" "$conda_env.old"
    rm -rf "$conda_env" build/installed
    if ! CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$conda" env create --quiet --prefix "$conda_env" --file "$recipe" >"$log" 2>&1; then
        echo "make install: $conda could not build it, and $log says why" >&2
        rm -rf "$conda_env"
        [ -d "$conda_env.old" ] || return 1
        mv "$conda_env.old" "$conda_env"
        fail "environment.yml has changed, and the environment is as it was"
    fi
    cp "$recipe" "$conda_env/environment.yml"
    rm -rf "$conda_env.old"
}

find_python() {
    for candidate in ${PYTHON:-} python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
        if recent "$candidate"; then echo "$candidate"; return; fi
    done
    fail "no Python 3.12 or later found. Install micromamba or conda, or such a Python (apt install python3.12-venv, or pyenv install 3.12), or name it: make install PYTHON=/path/to/python"
}

build_venv() {
    python=$venv/bin/python
    "$python" -m pip --version >/dev/null 2>&1 && return
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the dolfinx wheel is for Linux on x86-64. Here, dolfinx must come from micromamba or conda"
    base=$(find_python)
    echo "Building $venv, for the community wheel of dolfinx"
    "$base" -m venv "$venv" || fail "$base cannot make environments. Install its venv module (apt install python3-venv)"
}

case $route in
    conda) build_conda_env || fail "ROUTE=conda needs micromamba, mamba or conda to build environment.yml" ;;
    wheel) build_venv ;;
    "")
        if active_serves; then
            :
        elif [ -d "$venv" ] && [ ! -d "$conda_env" ]; then
            ! find_conda || echo "Keeping to $venv. For conda's dolfinx, add ROUTE=conda"
            build_venv
        else
            build_conda_env || build_venv
        fi
        ;;
    *) fail "ROUTE must be conda or wheel, not $route" ;;
esac

# The wheel goes into our own venv alone, never on top of another dolfinx.
case $python:$purpose$suffix in
    "$venv"/*:demo) extras=dolfinx ;;
    "$venv"/*) extras=fenics$suffix ;;
    *) extras= ;;
esac
[ "$purpose" = demo ] || extras=${extras:+$extras,}$purpose

# The forms need the environment's compiler, and its libraries the variables that activation sets.
quoted() { printf "'%s'" "$(printf %s "$1" | sed "s/'/'\\\\''/g")"; }
prefix=${python%/bin/*}
{
    echo '#!/usr/bin/env bash'
    echo "export PATH=$(quoted "${python%/*}"):\$PATH"
    if [ -d "$prefix/conda-meta" ]; then
        echo "prefix=$(quoted "$prefix")"
        echo 'if [ "$prefix" != "$CONDA_PREFIX" ]; then'
        echo '    export CONDA_PREFIX=$prefix'
        echo '    for script in "$prefix"/etc/conda/activate.d/*.sh; do [ ! -f "$script" ] || . "$script"; done'
        echo 'fi'
    fi
    echo "exec $(quoted "$python") \"\$@\""
} >"$launcher"
chmod +x "$launcher"

# pip runs again only for another purpose, environment or list of requirements.
stamp="$purpose $python $(cksum <pyproject.toml)"
if ! grep -qxF "$stamp" build/installed 2>/dev/null || ! "$python" -m pip -q show edgems 2>/dev/null; then
    echo "Installing edgems${extras:+[$extras]} for $python"
    "$python" -m pip install --quiet --editable ".${extras:+[$extras]}"
fi
"$launcher" scripts/check_environment.py "$purpose"
grep -qxF "$stamp" build/installed 2>/dev/null || echo "$stamp" >>build/installed
