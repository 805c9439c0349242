"""Single machine operations that Numba has no name for."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Numba turns int64 ∘ uint64 into a float, so unsigned arithmetic is spelt out. As an index,
# an unsigned number also skips the check for a negative one.
u64: Any = np.uint64
i64: Any = np.int64

WORD = ir.IntType(64)
RUN = 4  # words in the narrowest vector register

yield_processor = types.ExternalFunction("sched_yield", types.int32())


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    array = context.make_array(array_type)(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def wide_multiply(typing: Any, left: Any, right: Any) -> Any:
    """The high and the low word of a 128-bit product."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        halves = [builder.trunc(half, WORD) for half in (builder.lshr(product, wide(64)), product)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), build


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), build


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """An element of a C-ordered array by its flat index, so that strides can be constants."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], arguments))

    return (array.dtype(array, types.int64), build) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, flag = _address(context, builder, signature.args[0], arguments), ir.IntType(32)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep, data

    return types.void(array, types.int64), build


@intrinsic
def load_word(typing: Any, array: Any, index: Any) -> Any:
    """Eight bytes of a byte array, at any alignment."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature.args[0], arguments)
        return builder.load(builder.bitcast(address, WORD.as_pointer()), align=1)

    return types.uint64(array, types.int64), build


@intrinsic
def match_run(typing: Any, array: Any, index: Any, shift: Any, value: Any) -> Any:
    """A bit for each of RUN 32-bit words from `index` on: whether `word >> shift` is the value."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), RUN)

        def repeated(number: Any) -> Any:
            first = builder.insert_element(
                vector(None), builder.trunc(number, vector.element), WORD(0)
            )
            return builder.shuffle_vector(first, first, vector(None))

        address = _address(context, builder, signature.args[0], arguments)
        words = builder.load(builder.bitcast(address, vector.as_pointer()), align=4)
        shifted = builder.lshr(words, repeated(arguments[2]))
        matches = builder.icmp_unsigned("==", shifted, repeated(arguments[3]))
        return builder.zext(builder.bitcast(matches, ir.IntType(RUN)), WORD)

    return types.int64(array, types.int64, types.int64, types.int64), build


@intrinsic
def atomic_increment(typing: Any, array: Any, index: Any) -> Any:
    """Add one to an int64, and return what it was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature.args[0], arguments)
        return builder.atomic_rmw("add", address, WORD(1), "acq_rel")

    return types.int64(array, types.int64), build


@intrinsic
def atomic_load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _address(context, builder, signature.args[0], arguments), "acquire", 8
        )

    return types.int64(array, types.int64), build
