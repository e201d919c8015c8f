"""What `upscale` is asked to do with a medium, as the command's flags."""

from pathlib import Path
from typing import NamedTuple

from edgems.checks import check_rtol, whole_number
from edgems.exceptions import InputError
from edgems.io.output import permeability
from edgems.io.output.staging import check_target
from edgems.text import BOUNDARIES, SCHEMES
from edgems.upscaling.cell_problem import CellProblem


class Job(NamedTuple):
    boundary: str
    scheme: str
    directions: str | None
    refine: int
    rtol: float
    blocks: tuple[int, ...] | None
    threads: int | None
    output: Path | None
    fields: Path | None
    plot: Path | None

    def check(self, source: str, ranks: int) -> None:
        """What can be refused before the medium is read."""
        for name, known in (("boundary", BOUNDARIES), ("scheme", SCHEMES)):
            if not isinstance(value := getattr(self, name), str) or value not in known:
                raise InputError(f"unknown {name} {value!r}: use {', '.join(map(repr, known))}")
        check_rtol(self.rtol)
        whole_number("--refine", self.refine, 1, 1024)
        threads = 1 if self.threads is None else whole_number("--threads", self.threads, 1, 1024)
        if threads > 1 and ranks > 1:
            raise InputError("under MPI each rank has one thread: leave --threads out")
        self.cell_problem(3)  # which checks the directions
        for path, suffixes in (
            (self.output, permeability.SUFFIXES),
            (self.fields, (".vti", ".vtr", ".xdmf", ".pvd", ".vtu", ".vtk")),
            (self.plot, (".png", ".jpg", ".jpeg")),
        ):
            if path:
                check_target(path, suffixes, source)

    def cell_problem(self, dim: int) -> CellProblem:
        names = "xyz"[:dim]
        asked = names if self.directions is None else self.directions
        letters = set(asked.lower().replace(",", "")) if isinstance(asked, str) else set()
        if not letters or letters - set(names):
            raise InputError(f"--directions takes some of {names!r}, as one word, not {asked!r}")
        directions = tuple(axis for axis, name in enumerate(names) if name in letters)
        return CellProblem(self.boundary == "linear", directions, self.rtol)
