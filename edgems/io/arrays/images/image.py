"""From an image file to its reader. A page is [y, x], with its first row at the origin."""

from collections.abc import Callable

from edgems.io.arrays.images import netpbm, pictures, tiff
from edgems.io.opening import File
from edgems.io.raster import Raster
from edgems.io.request import Request


def is_image(head: bytes) -> bool:
    return tiff.is_tiff(head) or pictures.is_picture(head) or netpbm.is_netpbm(head)


def read_image(file: File, request: Request, indexed: Callable[[], bool] | None = None) -> Raster:
    """``indexed`` is given for a slice of a folder, as in `pictures.read_picture`."""
    request.refuse_variable(file.path, "an image")
    if tiff.is_tiff(file.head):
        return tiff.read_tiff(file, request, as_slice=indexed is not None)
    if netpbm.is_netpbm(file.head):
        return netpbm.read_netpbm(file, request)
    return pictures.read_picture(file, request, indexed)
