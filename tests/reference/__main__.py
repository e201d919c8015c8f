"""Compute a table's rows again: ``python -m tests.reference TABLE [COLUMN=VALUE ...]``."""

import json
import sys

import numpy as np

from tests import reference
from tests.reference import grid, multiscale, tensors


def errors(row, kappa):
    posed, cells = multiscale.system("diffusion", kappa), grid.nodes(kappa.shape)
    coarse, basis, size = int(row["coarse"]), row["basis"], json.loads(row["size"])
    if basis == "msfem" and size:
        u = multiscale.oversampled(kappa, coarse, size)
    elif row["formulation"] == "paper":
        u = multiscale.paper(posed, kappa, coarse, basis, size)[cells]
    else:
        u = multiscale.skeleton(posed, coarse, basis, size)(posed.f)[cells]
    u_h = posed.fine()[cells]

    def percent(element):
        error, whole = (kappa.ravel() @ np.sum(w @ element * w, axis=1) for w in (u - u_h, u_h))
        return f"{100 * (error / whole) ** 0.5:.4g}"

    energy, l2 = map(percent, (grid.stiffness(kappa.ndim, 1), grid.mass(kappa.ndim, 1)))
    return {"energy_percent": energy, "l2_percent": l2}


def sweeps(row, kappa):
    posed = multiscale.system(row["equation"], kappa, float(row["parameter"] or 0))
    sweep = multiscale.skeleton(posed, int(row["coarse"]), "hierarchical", int(row["level"]))
    found = multiscale.errors_by_sweep(posed, sweep, u_h := posed.fine())
    squared = f"{posed.size(u_h) ** 2:.9g}"
    return {"norm_squared": squared, "one_shot": f"{found[0]:.3g}", "sweeps": str(len(found))}


def values(row, kappa):
    if row["quantity"] == "energy":
        posed = multiscale.system("diffusion", kappa)
        found = [posed.size(posed.fine()) ** 2]
    elif row["quantity"] == "bracket":
        found = tensors.bracket(kappa)
    elif row["quantity"] == "periodic":
        found = tensors.periodic([(kappa, None)]).ravel()
    else:
        found = tensors.periodic([(1.0 * (kappa == 1), 0.35), (20.0 * (kappa > 1), 0.2)]).ravel()
    return {"values": " ".join(f"{x:.8g}" for x in found)}


def computed(table, row, field):
    """The row, with its results found afresh for this array of κ."""
    compute = {"errors": errors, "sweeps": sweeps, "values": values}[table]
    return row | compute(row, grid.sampled(field, int(row["cells"])))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    for row in reference.rows(sys.argv[1], **dict(word.split("=") for word in sys.argv[2:])):
        if (field := reference.field(row["field"])) is not None:
            print(*computed(sys.argv[1], row, field).values(), sep=",", flush=True)
