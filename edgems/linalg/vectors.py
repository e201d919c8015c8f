"""Level-1 BLAS on short rows, inlined as 8-wide vector code.

Rows here hold 10 to 50 numbers. The compiler's own loops spend longer on checking for overlap
and on their remainders than on the arithmetic, and a call of BLAS costs more still.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_ALIGNMENT = ir.IntType(32)(8)
_FAST = "contract", "reassoc"


def _splat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(
        ir.VectorType(value.type, _LANES)(None), value, _ALIGNMENT.type(0)
    )
    return builder.shuffle_vector(vector, vector, ir.VectorType(_ALIGNMENT.type, _LANES)(None))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _over(builder: Any, n: Any, body: Callable[[Any, Any], None]) -> None:
    """Emit body(load, store) for each whole vector of a row, then once for a masked rest."""

    def place(pointer: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())

    whole = builder.and_(n, n.type(-_LANES))
    with cgutils.for_range_slice(builder, n.type(0), whole, n.type(_LANES)) as (i, _):
        body(
            lambda x: builder.load(place(x, i), align=8, typ=_VECTOR),
            lambda x, value: builder.store(value, place(x, i), align=8),
        )
    with builder.if_then(builder.icmp_signed("<", whole, n)):
        lanes = ir.VectorType(n.type, _LANES)(list(range(_LANES)))
        mask = builder.icmp_signed("<", lanes, _splat(builder, builder.sub(n, whole)))
        load, store = "llvm.masked.load.v8f64.p0", "llvm.masked.store.v8f64.p0"
        body(
            lambda x: _call(
                builder, load, _VECTOR, place(x, whole), _ALIGNMENT, mask, _VECTOR(None)
            ),
            lambda x, v: _call(builder, store, ir.VoidType(), v, place(x, whole), _ALIGNMENT, mask),
        )


def _update(accumulate: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, alpha, x, n = args
        weight = _splat(builder, alpha)

        def body(load: Any, store: Any) -> None:
            term = builder.fmul(weight, load(x), flags=_FAST)
            store(y, builder.fadd(load(y), term, flags=_FAST) if accumulate else term)

        _over(builder, n, body)
        return context.get_dummy_value()

    return generate


@intrinsic
def axpy(_: Any, y: Any, alpha: Any, x: Any, n: Any) -> Any:
    """y[:n] += alpha x[:n], for pointers."""
    return types.void(y, types.float64, x, types.int64), _update(accumulate=True)


@intrinsic
def assign(_: Any, y: Any, alpha: Any, x: Any, n: Any) -> Any:
    """y[:n] = alpha x[:n]. The two may be the same row."""
    return types.void(y, types.float64, x, types.int64), _update(accumulate=False)


def _sum_of(term_of: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partial = cgutils.alloca_once(builder, _VECTOR)
        builder.store(_VECTOR(None), partial)

        def body(load: Any, store: Any) -> None:
            term = term_of(builder, load, args)
            builder.store(builder.fadd(builder.load(partial), term, flags=_FAST), partial)

        _over(builder, args[-1], body)
        sums = builder.load(partial)
        for shift in (4, 2, 1):
            turn = ir.VectorType(_ALIGNMENT.type, _LANES)([i ^ shift for i in range(_LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, turn))
        return builder.extract_element(sums, _ALIGNMENT.type(0))

    return generate


@intrinsic
def dot(_: Any, x: Any, y: Any, n: Any) -> Any:
    """x[:n] · y[:n]."""
    generate = _sum_of(lambda builder, load, args: builder.fmul(*map(load, args[:2]), flags=_FAST))
    return types.float64(x, y, types.int64), generate


@intrinsic
def total(_: Any, x: Any, n: Any) -> Any:
    """The sum of x[:n]."""
    return types.float64(x, types.int64), _sum_of(lambda builder, load, args: load(args[0]))
