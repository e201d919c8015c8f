"""From a file to its reader, by content rather than by name."""

import re
from pathlib import Path

from edgems.io.arrays import binary, gslib, octave, table
from edgems.io.eclipse import permeability
from edgems.io.field import Field, Request, check_shape
from edgems.io.meshes import msh, xdmf
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.source import decode, read_bytes


def read(path: Path, request: Request) -> Field | MeshFile:
    """A coefficient file or a mesh file."""
    if request.shape is not None:
        check_shape("--shape", request.shape)
    data = read_bytes(path)
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if data.startswith(b"\x93NUMPY"):
        return binary.read_npy(path, data, request)
    if data.startswith(b"PK\x03\x04"):
        return binary.read_npz(path, data, request)
    if re.match(rb"MATLAB \d\.\d MAT-file", data) or (".mat" in suffixes and 0 in data[:4]):
        return binary.read_mat(path, data, request)
    if msh.is_binary_msh(data):
        return msh.read_msh(path, data, request)
    source = decode(path, data)
    del data
    if "$MeshFormat" in source.text[:4096] or ".msh" in suffixes:
        return msh.read_msh(path, source.text.encode(), request)
    if "<Xdmf" in source.text[:4096]:
        return xdmf.read_xdmf(source, request)
    if octave.is_octave(source):
        return octave.read_octave(source, request)
    if ".gslib" in suffixes or gslib.is_gslib(source):
        return gslib.read_gslib(source, request)
    if permeability.is_deck(source):
        return permeability.read_deck(source, request)
    return table.read_table(source, request)
