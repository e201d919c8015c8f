"""Printing from rank 0, to a reader who may have left."""

import json
import os
import sys
from typing import Any, TextIO

from mpi4py import MPI


class Console:
    """With ``as_json``, stdout is kept for the one JSON object."""

    def __init__(self, comm: MPI.Comm, as_json: bool) -> None:
        self._speaks, self._as_json = comm.rank == 0, as_json

    def say(self, *lines: object) -> None:
        self._write(sys.stderr if self._as_json else sys.stdout, "\n".join(map(str, lines)))

    def tell(self, kind: str, message: object) -> None:
        """An error, a warning or a note."""
        self._write(sys.stderr, f"edgems: {kind}: {message}")

    def remark(self, remarks: list[str]) -> None:
        for remark in remarks:
            self.tell("note", remark)

    def result(self, values: dict[str, Any]) -> None:
        if self._as_json:
            self._write(sys.stdout, json.dumps(values, allow_nan=False))

    def _write(self, stream: TextIO, text: str) -> None:
        try:
            if self._speaks:
                print(text, file=stream, flush=True)
        except BrokenPipeError:  # as after `| head`; the files are still wanted
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
