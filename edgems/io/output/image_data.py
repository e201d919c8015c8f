"""Fields on a grid for ParaView, as VTK's XML image or rectilinear grid with raw, appended data.

VTK's own writer needs all the arrays at once. Here each rank writes each slab as it is found.
"""

import math
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.output.staging import reserve
from edgems.runtime.parallel import on_root, together

_TAIL = b"\n</AppendedData>\n</VTKFile>\n"


class ImageData:
    """A file of fields, with so many ``components`` by name. Collective."""

    def __init__(
        self, comm: MPI.Comm, path: Path, lines: list[np.ndarray], components: dict[str, int]
    ) -> None:
        if (suffix := path.suffix.lower()) not in (".vti", ".vtr"):
            raise InputError(f"cannot write {path.name}: a grid's fields go into .vti or .vtr")
        if suffix == ".vti" and any(np.ptp(np.diff(x)) > 1e-6 * np.diff(x).min() for x in lines):
            raise InputError(f"cannot write {path.name}: uneven cells need a .vtr file")
        self._path, self._lines = path, [*lines, np.zeros(1)][:3]
        self._comm, self._components = comm, components
        self._failure: OSError | None = None
        cells = math.prod(len(x) - 1 for x in lines)
        self._sizes = {name: 4 * count * cells for name, count in self._components.items()}
        if suffix == ".vtr":
            self._sizes |= {name: x.nbytes for name, x in zip("xyz", self._lines, strict=True)}
        # Each array follows its own size, in 8 bytes.
        ends = np.cumsum([0, *self._sizes.values()]) + 8 * np.arange(len(self._sizes) + 1)
        self._offsets = dict(zip([*self._sizes, "end"], ends.tolist(), strict=True))
        self._head = self._header(suffix == ".vti").encode()
        on_root(comm, self._start)

    def _header(self, even: bool) -> str:
        def array(name: str, bits: int, components: int) -> str:
            return (
                f'<DataArray type="Float{bits}" Name="{name}" NumberOfComponents="{components}" '
                f'format="appended" offset="{self._offsets[name]}"/>\n'
            )

        kind, place, coordinates = "RectilinearGrid", "", ""
        if even:
            origin = " ".join(repr(float(x[0])) for x in self._lines)
            steps = " ".join(
                repr(float(np.ptp(x) / max(len(x) - 1, 1)) or 1.0) for x in self._lines
            )
            kind, place = "ImageData", f' Origin="{origin}" Spacing="{steps}"'
        else:
            coordinates = (
                f"<Coordinates>\n{''.join(array(x, 64, 1) for x in 'xyz')}</Coordinates>\n"
            )
        extent = " ".join(f"0 {len(x) - 1}" for x in self._lines)
        arrays = "".join(array(name, 32, count) for name, count in self._components.items())
        return (
            f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" '
            f'byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n'
            f'<{kind} WholeExtent="{extent}"{place}>\n<Piece Extent="{extent}">\n'
            f"<CellData>\n{arrays}</CellData>\n{coordinates}</Piece>\n</{kind}>\n"
            '<AppendedData encoding="raw">\n_'
        )

    def _start(self) -> None:
        with self._path.open("wb") as file:
            file.write(self._head)
            for name, size in self._sizes.items():
                file.seek(len(self._head) + self._offsets[name])
                file.write(np.uint64(size).tobytes())
                if name in ("x", "y", "z"):
                    file.write(self._lines["xyz".index(name)].tobytes())
            file.seek(len(self._head) + self._offsets["end"])
            file.write(_TAIL)
            reserve(file, file.tell())  # a full disk is then found before the work

    def __call__(self, name: str, first: int, values: np.ndarray) -> None:
        """Write a field's layers from the ``first`` on, with components last. Not collective."""
        try:
            with self._path.open("r+b") as file:
                file.seek(len(self._head) + self._offsets[name] + 8 + first * values[:1].nbytes)
                file.write(np.ascontiguousarray(values).data)
        except OSError as error:  # the other ranks would wait for this one
            self._failure = error

    def finish(self) -> None:
        """Raise on every rank what any write has raised."""
        with together(self._comm):
            if self._failure:
                raise self._failure
