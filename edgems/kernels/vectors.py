"""Level-1 BLAS on short rows, inlined as 8-wide vector code.

Rows here hold 10 to 50 numbers. The compiler's own loops spend longer on checking for overlap
and on their remainders than on the arithmetic, and a call of BLAS costs more still. `axpy`,
`assign`, `dot` and `vdot` take complex rows too.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_SINGLES = ir.VectorType(ir.FloatType(), _LANES)
_ALIGNMENT = ir.IntType(32)(4)
_FAST = "contract", "reassoc"


def splat(builder: Any, value: Any, lanes: int = _LANES) -> Any:
    vector = builder.insert_element(
        ir.VectorType(value.type, lanes)(None), value, _ALIGNMENT.type(0)
    )
    return builder.shuffle_vector(vector, vector, ir.VectorType(_ALIGNMENT.type, lanes)(None))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _over(builder: Any, n: Any, kinds: dict[Any, Any], body: Callable[[Any, Any], None]) -> None:
    """Emit body(load, store) for each whole vector of a row, then once for a masked rest.

    ``kinds`` has the type of each pointer. Single precision is widened as it is loaded.
    """

    def emit(offset: Any, mask: Any) -> None:
        def place(x: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(x, [offset]), kind.as_pointer())

        def load(x: Any) -> Any:
            single = kinds[x].dtype == types.float32
            kind, name = (_SINGLES, "f32") if single else (_VECTOR, "f64")
            if mask is None:
                value = builder.load(place(x, kind), align=4, typ=kind)
            else:
                arguments = place(x, kind), _ALIGNMENT, mask, kind(None)
                value = _call(builder, f"llvm.masked.load.v8{name}.p0", kind, *arguments)
            return builder.fpext(value, _VECTOR) if single else value

        def store(x: Any, value: Any) -> None:
            if mask is None:
                builder.store(value, place(x, _VECTOR), align=8)
            else:
                arguments = value, place(x, _VECTOR), _ALIGNMENT, mask
                _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *arguments)

        body(load, store)

    whole = builder.and_(n, n.type(-_LANES))
    with cgutils.for_range_slice(builder, n.type(0), whole, n.type(_LANES)) as (i, _):
        emit(i, None)
    with builder.if_then(builder.icmp_signed("<", whole, n)):
        lanes = ir.VectorType(n.type, _LANES)(list(range(_LANES)))
        emit(whole, builder.icmp_signed("<", lanes, splat(builder, builder.sub(n, whole))))


def _as_pairs(builder: Any, n: Any, *rows: Any) -> tuple[Any, dict[Any, Any]]:
    """Complex rows as real ones of twice the length, for `_over`."""
    real = (builder.bitcast(row, ir.DoubleType().as_pointer()) for row in rows)
    return builder.add(n, n), dict.fromkeys(real, types.CPointer(types.float64))


def _turn(builder: Any, vector: Any, shift: int) -> Any:
    lanes = ir.VectorType(_ALIGNMENT.type, _LANES)([i ^ shift for i in range(_LANES)])
    return builder.shuffle_vector(vector, vector, lanes)


def _update(y: Any, x: Any, accumulate: bool) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, alpha, x, n = args
        kinds, imaginary = dict(zip(args, signature.args, strict=True)), None
        if signature.args[1] == types.complex128:
            n, kinds = _as_pairs(builder, n, y, x)
            y, x = kinds
            alpha, imaginary = (builder.extract_value(alpha, part) for part in (0, 1))
            imaginary = builder.fmul(splat(builder, imaginary), _VECTOR([-1.0, 1.0] * 4))
        weight = splat(builder, alpha)

        def body(load: Any, store: Any) -> None:
            term = builder.fmul(weight, values := load(x), flags=_FAST)
            if imaginary is not None:
                crossed = builder.fmul(imaginary, _turn(builder, values, 1), flags=_FAST)
                term = builder.fadd(term, crossed, flags=_FAST)
            store(y, builder.fadd(load(y), term, flags=_FAST) if accumulate else term)

        _over(builder, n, kinds, body)
        return context.get_dummy_value()

    assert (y.dtype == types.complex128) == (x.dtype == types.complex128)
    return types.void(y, y.dtype, x, types.int64), generate


@intrinsic
def axpy(_: Any, y: Any, alpha: Any, x: Any, n: Any) -> Any:
    """y[:n] += alpha x[:n], for pointers."""
    return _update(y, x, accumulate=True)


@intrinsic
def assign(_: Any, y: Any, alpha: Any, x: Any, n: Any) -> Any:
    """y[:n] = alpha x[:n]. The two may be the same row."""
    return _update(y, x, accumulate=False)


@intrinsic
def add_squares(_: Any, y: Any, alpha: Any, a: Any, b: Any, n: Any) -> Any:
    """y[:n] += alpha (a[:n] − b[:n])²."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, alpha, a, b, n = args

        def body(load: Any, store: Any) -> None:
            step = builder.fsub(load(a), load(b))
            term = builder.fmul(splat(builder, alpha), builder.fmul(step, step), flags=_FAST)
            store(y, builder.fadd(load(y), term, flags=_FAST))

        _over(builder, n, dict(zip(args, signature.args, strict=True)), body)
        return context.get_dummy_value()

    return types.void(y, types.float64, a, b, types.int64), generate


@intrinsic
def combine(_: Any, y: Any, weights: Any, rows: Any, count: Any, n: Any) -> Any:
    """y[:n] += Σₖ weights[k] rows[k], for ``count`` rows of length n, summed in a register."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, weights, rows, count, n = args
        kinds, partial = {y: signature.args[0]}, cgutils.alloca_once(builder, _VECTOR)

        def body(load: Any, store: Any) -> None:
            builder.store(_VECTOR(None), partial)
            with cgutils.for_range(builder, count) as loop:
                row = builder.gep(rows, [builder.mul(loop.index, n)])
                kinds[row] = signature.args[2]
                weight = splat(builder, builder.load(builder.gep(weights, [loop.index])))
                term = builder.fmul(weight, load(row), flags=_FAST)
                builder.store(builder.fadd(builder.load(partial), term, flags=_FAST), partial)
            store(y, builder.fadd(load(y), builder.load(partial)))

        _over(builder, n, kinds, body)
        return context.get_dummy_value()

    return types.void(y, weights, rows, types.int64, types.int64), generate


@intrinsic
def add_steps(_: Any, y: Any, weights: Any, x: Any, rows: Any, count: Any, own: Any, n: Any) -> Any:
    """y[:n] += Σₖ weights[k] (x[rows[k]] − own), for ``count`` rows of length n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        y, weights, x, rows, count, own, n = args
        kinds, partial = (
            {y: signature.args[0], own: signature.args[5]},
            cgutils.alloca_once(builder, _VECTOR),
        )

        def body(load: Any, store: Any) -> None:
            builder.store(load(y), partial)
            base = load(own)
            with cgutils.for_range(builder, count) as loop:
                number = builder.sext(builder.load(builder.gep(rows, [loop.index])), n.type)
                kinds[row := builder.gep(x, [builder.mul(number, n)])] = signature.args[2]
                weight = splat(builder, builder.load(builder.gep(weights, [loop.index])))
                term = builder.fmul(weight, builder.fsub(load(row), base), flags=("contract",))
                builder.store(
                    builder.fadd(builder.load(partial), term, flags=("contract",)), partial
                )
            store(y, builder.load(partial))

        _over(builder, n, kinds, body)
        return context.get_dummy_value()

    return types.void(y, weights, x, rows, types.int64, own, types.int64), generate


@intrinsic
def spread(_: Any, rows: Any, weights: Any, x: Any, count: Any, n: Any) -> Any:
    """rows[k] += weights[k] x[:n], for ``count`` rows of length n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, weights, x, count, n = args
        kinds = {x: signature.args[2]}

        def body(load: Any, store: Any) -> None:
            values = load(x)
            with cgutils.for_range(builder, count) as loop:
                row = builder.gep(rows, [builder.mul(loop.index, n)])
                kinds[row] = signature.args[0]
                weight = splat(builder, builder.load(builder.gep(weights, [loop.index])))
                term = builder.fmul(weight, values, flags=_FAST)
                store(row, builder.fadd(load(row), term, flags=_FAST))

        _over(builder, n, kinds, body)
        return context.get_dummy_value()

    return types.void(rows, weights, x, types.int64, types.int64), generate


def _sum_of(term_of: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partial = cgutils.alloca_once(builder, _VECTOR)
        builder.store(_VECTOR(None), partial)

        def body(load: Any, store: Any) -> None:
            term = term_of(builder, load, store, args)
            builder.store(builder.fadd(builder.load(partial), term, flags=_FAST), partial)

        _over(builder, args[-1], dict(zip(args, signature.args, strict=True)), body)
        return _across(builder, builder.load(partial))

    return generate


def _across(builder: Any, sums: Any) -> Any:
    for shift in (4, 2, 1):
        sums = builder.fadd(sums, _turn(builder, sums, shift))
    return builder.extract_element(sums, _ALIGNMENT.type(0))


def _product(x: Any, y: Any, conjugate: bool) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n, kinds = _as_pairs(builder, args[2], *args[:2])
        partial = [cgutils.alloca_once(builder, _VECTOR) for _ in range(2)]
        for sums in partial:
            builder.store(_VECTOR(None), sums)

        def body(load: Any, _: Any) -> None:
            left, right = map(load, kinds)
            for sums, factor in zip(partial, (right, _turn(builder, right, 1)), strict=True):
                term = builder.fmul(left, factor, flags=_FAST)
                builder.store(builder.fadd(builder.load(sums), term, flags=_FAST), sums)

        _over(builder, n, kinds, body)
        parts = [builder.load(sums) for sums in partial]
        parts[conjugate] = builder.fmul(parts[conjugate], _VECTOR([1.0, -1.0] * 4))
        result = context.make_complex(builder, types.complex128)
        result.real, result.imag = (_across(builder, part) for part in parts)
        return result._getvalue()

    if x.dtype == y.dtype == types.complex128:
        return types.complex128(x, y, types.int64), generate
    real = _sum_of(lambda builder, load, _, args: builder.fmul(*map(load, args[:2]), flags=_FAST))
    return types.float64(x, y, types.int64), real


@intrinsic
def dot(_: Any, x: Any, y: Any, n: Any) -> Any:
    """x[:n] · y[:n]."""
    return _product(x, y, conjugate=False)


@intrinsic
def vdot(_: Any, x: Any, y: Any, n: Any) -> Any:
    """The same, with x conjugated."""
    return _product(x, y, conjugate=True)


@intrinsic
def total(_: Any, x: Any, n: Any) -> Any:
    """The sum of x[:n]."""
    return types.float64(x, types.int64), _sum_of(lambda builder, load, _, args: load(args[0]))


@intrinsic
def exchange(_: Any, y: Any, weights: Any, x: Any, own: Any, n: Any) -> Any:
    """Take the flows weights[:n] (x[:n] − own) from y[:n], and return their sum."""

    def flows(builder: Any, load: Any, store: Any, args: Any) -> Any:
        y, weights, x, own, _ = args
        flow = builder.fmul(load(weights), builder.fsub(load(x), splat(builder, own)))
        store(y, builder.fsub(load(y), flow))
        return flow

    return types.float64(y, weights, x, types.float64, types.int64), _sum_of(flows)
