"""Running one of our modules in a process of its own."""

import os
import subprocess
import sys
from typing import Any


def command(module: str, *words: str) -> dict[str, Any]:
    """For `subprocess`. It finds the packages that we have found, and its output is kept."""
    return {
        "args": [sys.executable, "-P", "-m", module, *words],
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    }
