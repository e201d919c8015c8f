"""The figures that the tests compare with. README.md says how they were found."""

import csv
from pathlib import Path

import numpy as np

from benchmarks import spe10
from edgems import gallery
from tests.reference.grid import sampled


def rows(table, **where):
    """Those of one of the CSV files here that have the given entries."""
    lines = Path(__file__).with_name(f"{table}.csv").read_text().splitlines()
    return [row for row in csv.DictReader(lines) if where.items() <= row.items()]


def values(quantity, name):
    """The figures of a row of values.csv, and its gallery field at the row's cells."""
    (row,) = rows("values", quantity=quantity, field=name)
    return np.array(row["values"].split(), float), sampled(field(name), int(row["cells"])).T


def field(name):
    """κ, indexed [(z,) y, x]. It is None for SPE10's layer, if that is not at hand."""
    if name == "spe10_layer85":
        return spe10.layer()
    if name == "barriers_2d":
        return gallery.channels_2d(contrast=1e-6)
    return np.ones((1, 1)) if name == "none" else getattr(gallery, name)()
