"""TauFactor or PoreSpy on a TIFF, with their defaults: ``python image_tools.py JOB``.

They bring PyTorch and much else, so this runs in an environment of their own.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import tifffile


def taufactor(image: np.ndarray, kappa: dict[int, float], axis: int) -> float:
    import taufactor
    import torch

    torch.set_num_threads(1)
    image = np.ascontiguousarray(np.moveaxis(image, 2 - axis, 0))
    if 0 in kappa:
        solver = taufactor.Solver((image > 0).view(np.uint8), device="cpu")
    else:
        solver = taufactor.MultiPhaseSolver(image, kappa, device="cpu")
    solver.solve(verbose=False)
    print(f"TauFactor: {solver.iter} steps, converged: {solver.converged}", file=sys.stderr)
    return float(np.ravel(solver.D_eff)[0])


def porespy(image: np.ndarray, kappa: dict[int, float], axis: int) -> float:
    import porespy

    return float(1 / porespy.simulations.tortuosity_fd(image > 0, 2 - axis).formation_factor)


if __name__ == "__main__":
    tool, path, kappa, directions = json.loads(sys.argv[1])
    image, kappa = tifffile.imread(path), {int(label): value for label, value in kappa.items()}
    values = [globals()[tool](image, kappa, "xyz".index(axis)) for axis in directions]
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9
    print(json.dumps({"two_point": values, "memory": peak}))
