"""Name what an environment lacks, and how to get it. The argument is install.sh's."""

import ctypes.util
import os
import shutil
import sys
import sysconfig

try:
    import edgems.compat  # noqa: F401
except ImportError as error:
    sys.exit(f"make install: {error}")

missing = []
if not shutil.which((os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0]):
    missing.append(("a C compiler, for the forms", "gcc"))
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    missing.append(("Python's headers, for the forms", "python3-dev"))
if sys.platform == "linux" and not any(map(ctypes.util.find_library, ("EGL", "OSMesa"))):
    missing.append(("EGL, for pictures", "libegl1 libgl1-mesa-dri"))
try:
    if sys.argv[1] != "demo":
        import gmsh  # noqa: F401
except OSError as error:
    packages = "libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1"
    missing.append((f"gmsh's libraries, for the tests ({error})", packages))
except ImportError:
    sys.exit("make install: the tests need gmsh: conda install python-gmsh, or pip install gmsh")
if missing:
    needs, packages = "; ".join(x for x, _ in missing), " ".join(x for _, x in missing)
    sys.exit(f"make install: missing {needs}.\nOn Debian or Ubuntu: apt install {packages}")
