"""What `upscale` is asked to do with a medium, as the command's flags."""

import math
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from edgems.checks import check_rtol, checked_threads, whole_number
from edgems.exceptions import InputError
from edgems.io.output import permeability
from edgems.io.output.staging import check_target
from edgems.text import BOUNDARIES, SCHEMES, option, times
from edgems.upscaling.cell_problem import CellProblem
from edgems.upscaling.elasticity import STRAINS

_GAP = 0.1  # the default


class Job(NamedTuple):
    boundary: str | None
    scheme: str
    directions: str | None
    refine: int | None
    gap: float | None
    outside: str | None
    rtol: float
    blocks: tuple[int, ...] | None
    threads: int | None
    output: Path | None
    fields: Path | None
    plot: Path | None
    elastic: bool = False  # no flag: whether the stiffness is wanted
    why: str | None = None  # no flag: the reason for a boundary that was chosen from the medium
    repeating: tuple[int, ...] = ()  # no flag: as in `CellProblem`

    @property
    def parts(self) -> int:
        return 1 if self.refine is None else self.refine

    @property
    def chosen_gap(self) -> float | None:
        """None if the cells are not to be refined by themselves."""
        wanted = self.refine is None and self.scheme == "both" and not self.elastic
        return _GAP if self.gap is None and wanted else self.gap

    @property
    def chosen_boundary(self) -> str:
        """The boundary, or its default. No flow crosses a mirror."""
        if self.elastic:
            return "periodic" if self.boundary is None else self.boundary
        return "no-flow" if self.boundary in (None, "mirror") else self.boundary or ""

    def with_sides_for(self, unlike: list[int], repeating: tuple[int, ...] = ()) -> "Job":
        """For a stiffness, given the axes across which the opposite sides do not match."""
        if not unlike:
            return self._replace(boundary="periodic", why="as opposite sides match")
        why = f"as opposite sides do not match along {' or '.join('xyz'[a] for a in unlike)}"
        if repeating:
            why += (
                f"; but periodic along {' and '.join('xyz'[a] for a in repeating)}, where they do"
            )
        return self._replace(boundary="mirror", why=why, repeating=repeating)

    def with_free_sides(self) -> "Job":
        return self._replace(boundary="mirror", why="at the sample's ends; the rest of it is free")

    def check(self, ranks: int) -> None:
        """What can be refused before the medium is read."""
        for name, known in (("boundary", BOUNDARIES), ("scheme", SCHEMES)):
            value = getattr(self, name)
            if name == "boundary" and value is None:
                continue
            if not isinstance(value, str) or value not in known:
                raise InputError(f"unknown {name} {value!r}: use {', '.join(map(repr, known))}")
        out, no_flow = "leave it out", self.chosen_boundary == "no-flow"
        for name, value, given, cure in (
            ("boundary", "no-flow", no_flow, "use mirror, periodic or linear"),
            ("scheme", "two-point", self.scheme == "two-point", out),
            ("directions", None, self.directions is not None, out),
            ("gap", None, self.gap is not None, f"compare with {option('refine', 2)} instead"),
            ("blocks", None, self.blocks, f"{out}, and take one block with {option('crop')}"),
            ("output", None, self.output, f"{out}; {option('fields')} writes the stress"),
        ):
            if given and self.elastic:
                raise InputError(
                    f"{option(name, value)} is for conduction, not for a stiffness: {cure}"
                )
        check_rtol(self.rtol)
        whole_number(option("refine"), self.parts, 1, 1024)
        if self.gap is not None and not (
            isinstance(self.gap, Real) and 0 < float(self.gap) < math.inf
        ):
            raise InputError(
                f"{option('gap')} is a positive number, such as 0.05 for 5 %, not {self.gap!r}"
            )
        if self.gap is not None and self.scheme != "both":
            raise InputError(
                f"{option('gap')} needs the bounds, which take both schemes: leave "
                f"{option('scheme')} out"
            )
        if (checked_threads(self.threads, option("threads")) or 1) > 1 and ranks > 1:
            raise InputError(f"under MPI each rank has one thread: leave {option('threads')} out")
        self.cell_problem(3)  # which checks the directions
        for path, suffixes in (
            (self.output, permeability.SUFFIXES),
            (self.fields, (".vti", ".vtr", ".xdmf", ".pvd", ".vtu", ".vtk")),
            (self.plot, (".png", ".jpg", ".jpeg")),
        ):
            if path:
                check_target(path, suffixes)

    def block_counts(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Along each axis of a grid of so many cells."""
        blocks = self.blocks or (1,)
        counts = blocks * len(shape) if len(blocks) == 1 else blocks
        if counts[len(shape) :] not in ((), (1,)) or len(counts) < len(shape):
            raise InputError(
                f"{option('blocks')} has {len(counts)} counts, and the grid is {len(shape)}-D"
            )
        if any(count > n for count, n in zip(counts, shape, strict=False)):
            raise InputError(
                f"{option('blocks')} counts the blocks, and {times(counts)} are more than the "
                f"grid's {times(shape)} cells: ask for fewer"
            )
        return counts[: len(shape)]

    def check_output(self, dim: int, problem: CellProblem) -> None:
        if self.output and self.output.suffix.lower() != ".csv" and len(problem.loadings) < dim:
            cure = "a core has only those that it spans"
            cure = cure if problem.free else f"leave {option('directions')} out"
            raise InputError(
                f"{option('output')} needs every direction, unless it is a .csv: {cure}"
            )

    def cell_problem(self, dim: int, free: tuple[int, ...] = ()) -> CellProblem:
        """For a sample that does not span the ``free`` axes."""
        names = "".join(name for axis, name in enumerate("xyz"[:dim]) if axis not in free)
        if free and self.chosen_boundary not in ("no-flow", "mirror"):
            raise InputError(
                f"{BOUNDARIES[self.chosen_boundary]} need a whole box, and the sample spans only "
                f"{names}: leave {option('boundary')} out, or cut a box out of it with "
                f"{option('crop')}"
            )
        asked = names if self.directions is None else self.directions
        letters = set(asked.lower().replace(",", "")) if isinstance(asked, str) else set()
        if across := letters & {"xyz"[axis] for axis in free}:
            raise InputError(
                f"the sample spans only {names}: leave {min(across)} out of {option('directions')}"
            )
        if not letters or letters - set(names):
            raise InputError(
                f"{option('directions')} takes some of {names!r}, as one word, not {asked!r}"
            )
        directions = tuple(axis for axis, name in enumerate("xyz") if name in letters)
        loadings = tuple(range(len(STRAINS[dim]))) if self.elastic else directions
        unlocked = self.elastic and self.scheme != "nodal"
        method = self.chosen_boundary, loadings, self.rtol, unlocked
        return CellProblem(self.elastic, *method, free, self.repeating)


JOB_FLAGS = Job._fields[: Job._fields.index("elastic")]
