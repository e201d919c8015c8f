"""Tiny matrices whose rows are each one vector register: a node's motions, for all strains at once.

Their sizes are passed as the lengths of tuples, which numba takes for part of a type. So each size
gets code of its own with no loops. Left to itself, the compiler does not vectorise these well.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from edgems.kernels.vectors import splat

type Size = tuple[int, ...]

_FLAGS = "contract", "nsz", "reassoc"
_INDEX = ir.IntType(64)


def size(count: int) -> Size:
    return (0,) * count


def _row(lanes: Any) -> Any:
    """A row of one lane is a plain number, so that the loops around it can be vectorised."""
    return ir.VectorType(ir.DoubleType(), len(lanes)) if len(lanes) > 1 else ir.DoubleType()


def _spread(builder: Any, value: Any, lanes: Any) -> Any:
    return splat(builder, value, len(lanes)) if len(lanes) > 1 else value


def _rows(builder: Any, pointer: Any, rows: Any, lanes: Any) -> list[Any]:
    vector = _row(lanes).as_pointer()
    starts = (builder.gep(pointer, [_INDEX(r * len(lanes))]) for r in range(len(rows)))
    return [builder.bitcast(start, vector) for start in starts]


def _load(builder: Any, pointer: Any, rows: Any, lanes: Any) -> list[Any]:
    vector = _row(lanes)
    return [builder.load(row, align=8, typ=vector) for row in _rows(builder, pointer, rows, lanes)]


def _zero(builder: Any, pointer: Any, rows: Any, lanes: Any) -> None:
    for row in _rows(builder, pointer, rows, lanes):
        builder.store(_row(lanes)(None), row, align=8)


def _add(builder: Any, pointer: Any, alpha: Any, terms: list[Any], lanes: Any) -> None:
    weight, old = _spread(builder, alpha, lanes), _load(builder, pointer, terms, lanes)
    for row, value, term in zip(_rows(builder, pointer, terms, lanes), old, terms, strict=True):
        scaled = builder.fmul(weight, term, flags=_FLAGS)
        builder.store(builder.fadd(value, scaled, flags=_FLAGS), row, align=8)


@intrinsic
def zeros(_: Any, rows: Any, lanes: Any) -> Any:
    """A pointer to a matrix of zeros on the stack, which the compiler keeps in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), len(rows) * len(lanes)))
        pointer = builder.bitcast(room, ir.DoubleType().as_pointer())
        _zero(builder, pointer, rows, lanes)
        return pointer

    return types.CPointer(types.float64)(rows, lanes), generate


@intrinsic
def clear(_: Any, y: Any, rows: Any, lanes: Any) -> Any:
    """y = 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _zero(builder, args[0], rows, lanes)
        return context.get_dummy_value()

    return types.void(y, rows, lanes), generate


@intrinsic
def add(_: Any, y: Any, alpha: Any, x: Any, rows: Any, lanes: Any) -> Any:
    """y += alpha x."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _add(builder, args[0], args[1], _load(builder, args[2], rows, lanes), lanes)
        return context.get_dummy_value()

    return types.void(y, types.float64, x, rows, lanes), generate


def _product(pointer: Any, rows: Any, columns: Any, lanes: Any, transposed: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, alpha, matrix, x = args[:4]
        factors, terms = _load(builder, x, rows if transposed else columns, lanes), []
        for i in range(len(columns if transposed else rows)):
            total = None
            for k, factor in enumerate(factors):
                place = k * len(columns) + i if transposed else i * len(columns) + k
                entry = builder.load(builder.gep(matrix, [_INDEX(place)]))
                term = builder.fmul(_spread(builder, entry, lanes), factor, flags=_FLAGS)
                total = term if total is None else builder.fadd(total, term, flags=_FLAGS)
            terms.append(total)
        _add(builder, y, alpha, terms, lanes)
        return context.get_dummy_value()

    return types.void(pointer, types.float64, pointer, pointer, rows, columns, lanes), generate


@intrinsic
def add_product(_: Any, y: Any, alpha: Any, M: Any, x: Any, r: Any, c: Any, lanes: Any) -> Any:
    """y += alpha M x, for M of r × c."""
    return _product(y, r, c, lanes, transposed=False)


@intrinsic
def add_transposed(_: Any, y: Any, alpha: Any, M: Any, x: Any, r: Any, c: Any, lanes: Any) -> Any:
    """y += alpha Mᵀ x."""
    return _product(y, r, c, lanes, transposed=True)
