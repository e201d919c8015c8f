"""What `upscale` is asked to do with a medium, as the command's flags."""

from pathlib import Path
from typing import NamedTuple

from edgems.checks import check_rtol, whole_number
from edgems.exceptions import InputError
from edgems.io.output import permeability
from edgems.io.output.staging import check_target
from edgems.text import BOUNDARIES, SCHEMES
from edgems.upscaling.cell_problem import CellProblem
from edgems.upscaling.elasticity import STRAINS


class Job(NamedTuple):
    boundary: str | None
    scheme: str
    directions: str | None
    refine: int
    rtol: float
    blocks: tuple[int, ...] | None
    threads: int | None
    output: Path | None
    fields: Path | None
    plot: Path | None
    elastic: bool = False  # no flag: whether the stiffness is wanted

    @property
    def chosen_boundary(self) -> str:
        """The boundary, or its default."""
        default = "periodic" if self.elastic else "no-flow"
        return default if self.boundary is None else self.boundary

    def check(self, ranks: int) -> None:
        """What can be refused before the medium is read."""
        for name, known in (("boundary", BOUNDARIES), ("scheme", SCHEMES)):
            value = getattr(self._replace(boundary=self.chosen_boundary), name)
            if not isinstance(value, str) or value not in known:
                raise InputError(f"unknown {name} {value!r}: use {', '.join(map(repr, known))}")
        for flag, given, cure in (
            ("--boundary no-flow", self.chosen_boundary == "no-flow", "use periodic or linear"),
            ("--scheme two-point", self.scheme == "two-point", "leave it out"),
            ("--directions", self.directions is not None, "leave it out"),
            ("--blocks", self.blocks, "leave it out, and take one block with --crop"),
            ("--output", self.output, "use --json for the matrix, or --fields for the stress"),
        ):
            if given and self.elastic:
                raise InputError(f"{flag} is for conduction, not for a stiffness: {cure}")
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
                check_target(path, suffixes)

    def cell_problem(self, dim: int) -> CellProblem:
        names = "xyz"[:dim]
        asked = names if self.directions is None else self.directions
        letters = set(asked.lower().replace(",", "")) if isinstance(asked, str) else set()
        if not letters or letters - set(names):
            raise InputError(f"--directions takes some of {names!r}, as one word, not {asked!r}")
        directions = tuple(axis for axis, name in enumerate(names) if name in letters)
        loadings = tuple(range(len(STRAINS[dim]))) if self.elastic else directions
        return CellProblem(self.elastic, self.chosen_boundary, loadings, self.rtol)


JOB_FLAGS = tuple(name for name in Job._fields if name != "elastic")
