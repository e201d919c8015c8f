#!/bin/sh
# Install edgems into the active environment if that has dolfinx, and otherwise into .venv.
# With the argument `complex`, install it with a complex dolfinx into .venv-complex.
# With `demo`, leave out the tools of the checks, and compile nothing ahead.
set -eu
cd "$(dirname "$0")/.."

fail() { echo "make install: $*" >&2; exit 1; }
recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() { "$1" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("dolfinx"))' 2>/dev/null; }

check_dolfinx() {
    said=$("$python" -c 'import edgems.compat' 2>&1) || fail "${said##*Error: }"
}

find_python() {
    for candidate in ${PYTHON:-} python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
        if recent "$candidate"; then echo "$candidate"; return; fi
    done
    fail "no Python 3.12 or later found. Install one (apt install python3.12-venv, or pyenv install 3.12), or name it: make install PYTHON=/path/to/python"
}

wanted=${1:-all} venv=.venv
case $wanted in
    demo) wheels=dolfinx tools= ;;
    complex) wheels=fenics-complex tools=dev venv=.venv-complex ;;
    *) wheels=fenics tools=dev ;;
esac
remember() { [ "$venv" != .venv ] || echo "$python" >.python-path; }

active=$(command -v "${PYTHON:-python3}" || true)
if [ "$venv" = .venv ] && [ -n "$active" ] && [ "$active" != "$PWD/.venv/bin/python3" ] && recent "$active" && has_dolfinx "$active"; then
    python=$active extras=$tools
else
    python=$PWD/$venv/bin/python extras=$wheels${tools:+,$tools}
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        [ "$(uname -sm)" = "Linux x86_64" ] ||
            fail "the dolfinx wheel is for Linux on x86-64. Here, run: conda env create -f environment.yml && conda activate edgems"
        base=$(find_python)
        "$base" -m venv "$venv" || fail "$base cannot make environments. Install its venv module (apt install python3-venv)"
    fi
fi

# pip runs again only if the environment or the requirements have changed.
stamp="$python $(cksum <pyproject.toml)"
if grep -qxF "$wanted $stamp" "build/installed$venv" 2>/dev/null && "$python" -m pip -q show edgems 2>/dev/null; then
    check_dolfinx
    remember
    exit 0
fi
echo "Installing edgems${extras:+[$extras]} for $python"
"$python" -m pip install --quiet --editable ".${extras:+[$extras]}"

"$python" - "$wanted" <<'CHECK'
import ctypes.util, os, shutil, sys, sysconfig

missing = []
if not shutil.which((os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0]):
    missing.append(("a C compiler, for the forms", "gcc"))
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    missing.append(("Python's headers, for the forms", "python3-dev"))
if sys.platform == "linux" and not any(map(ctypes.util.find_library, ("EGL", "OSMesa"))):
    missing.append(("EGL, for pictures", "libegl1 libgl1-mesa-dri"))
try:
    if sys.argv[1] != "demo":
        import gmsh
except OSError as error:
    packages = "libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1"
    missing.append((f"gmsh's libraries, for the tests ({error})", packages))
except ImportError:
    sys.exit("make install: the tests need gmsh: conda install python-gmsh, or pip install gmsh")
if missing:
    needs, packages = zip(*missing)
    sys.exit(f"make install: missing {'; '.join(needs)}.\nOn Debian or Ubuntu: apt install {' '.join(packages)}")
CHECK
check_dolfinx
if [ "$wanted" != demo ]; then
    echo "Compiling the common kernels, once"
    "$python" scripts/warm_up.py
fi
mkdir -p build
# Any installation serves the demo too.
printf '%s\n' "$wanted $stamp" "demo $stamp" >"build/installed$venv"
remember
