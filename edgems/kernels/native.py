"""Raw pointers, BLAS and C function pointers for numba, in a form that it can cache on disk.

numba's own routes do not serve: ctypes functions are never cached, and ``np.dot`` allocates
and takes no leading dimension.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_GEMM = {types.float64: "dgemm", types.complex128: "zgemm"}
for _name in _GEMM.values():
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    binding.add_symbol(f"edgems_{_name}", _address)

_BYTES = ir.IntType(8).as_pointer()
_SOURCES = b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
_CHECKSUM = zlib.crc32(_SOURCES + numba.__version__.encode())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and cache it on disk."""
    return _compiled(function, cache=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """The same for one that only kernels call. It is cached within them, and not apart."""
    return _compiled(function, no_cpython_wrapper=True, cache=False)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    """numba watches only a kernel's own file, so this folder's checksum goes into its cached name.
    So does numba's version, or two environments on one clone would erase each other's kernels.
    """
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    # Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    options |= {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}
    options |= {"no_cfunc_wrapper": True, "no_rewrites": True}  # these only take time to compile
    try:
        return numba.njit(function, **options)
    except RuntimeError:  # numba found no folder to write to
        _say_uncached()
        return numba.njit(function, **options | {"cache": False})


@cache
def _say_uncached() -> None:
    warnings.warn(
        "edgems cannot keep its compiled kernels, so every run compiles them again: set "
        "NUMBA_CACHE_DIR to a folder that you can write to",
        RuntimeWarning,
        stacklevel=4,
    )


@intrinsic
def at(_: Any, source: Any, offset: Any) -> Any:
    """C's ``source + offset``, for a contiguous array or a pointer.

    numba frees an array after its last mention, and does not see the pointer. So a kernel that
    points into an array of its own must return it, or end with `release`.
    """

    if isinstance(source, types.Array) and source.layout != "C":
        return None  # a typing error, rather than a wrong answer

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = args[0]
        if isinstance(source, types.Array):
            pointer = context.make_array(source)(context, builder, pointer).data
        return builder.gep(pointer, [context.cast(builder, args[1], offset, types.intp)])

    return types.CPointer(source.dtype)(source, offset), generate


@intrinsic
def doubles(_: Any, address: Any) -> Any:
    """A pointer to the numbers at an address, so that one call can reach several arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


@intrinsic
def release(_: Any, arrays: Any) -> Any:
    """Do nothing, but keep an array or a tuple of them alive until here."""
    return types.void(arrays), lambda context, *_: context.get_dummy_value()


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Ask for the line at an address to be brought into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(args[0], _BYTES), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.void(pointer), generate


@intrinsic
def gemm(
    _: Any, ta: Any, tb: Any, m: Any, n: Any, k: Any, alpha: Any,
    a: Any, lda: Any, b: Any, ldb: Any, beta: Any, c: Any, ldc: Any,
) -> Any:  # fmt: skip
    """Row-major C (m × n) = alpha op(A) op(B) + beta C; ``ta`` and ``tb`` ask for transposes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def flag(value: Any) -> Any:
            letter = builder.select(value, ir.IntType(8)(ord("T")), ir.IntType(8)(ord("N")))
            return cgutils.alloca_once_value(builder, letter)

        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc = args
        m, n, k, lda, ldb, ldc = (
            by_reference(builder.trunc(size, ir.IntType(32))) for size in (m, n, k, lda, ldb, ldc)
        )
        # Fortran sees the transposes, so the operands change places.
        pointers = [flag(tb), flag(ta), n, m, k, by_reference(alpha)]
        pointers += [b, ldb, a, lda, by_reference(beta), c, ldc]
        routine = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [_BYTES] * 13), f"edgems_{_GEMM[scalar]}"
        )
        builder.call(routine, [builder.bitcast(pointer, _BYTES) for pointer in pointers])
        return context.get_dummy_value()

    yes, size, scalar = types.boolean, types.int64, c.dtype
    assert a.dtype == b.dtype == scalar
    signature = types.void(yes, yes, size, size, size, scalar, a, size, b, size, scalar, c, size)
    return signature, generate


@intrinsic
def tabulate_tensor(
    _: Any, address: Any, tensor: Any, w: Any, c: Any, x: Any, facet: Any, permutation: Any
) -> Any:
    """Call the UFCx element kernel at ``address``; its last argument, custom data, is null."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = builder.inttoptr(
            args[0], ir.FunctionType(ir.VoidType(), [_BYTES] * 7).as_pointer()
        )
        builder.call(function, [*(builder.bitcast(arg, _BYTES) for arg in args[1:]), _BYTES(None)])
        return context.get_dummy_value()

    return types.void(address, tensor, w, c, x, facet, permutation), generate
