"""Small operations on numbers and memory that Numba has no name for."""

from math import inf, log
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kmc_epr.simulator.kernels.jit import subroutine

# Numba turns int64 ∘ uint64 into a float, so unsigned arithmetic is spelt out. As an index,
# an unsigned number also skips the check for a negative one.
u64: Any = np.uint64
i64: Any = np.int64

WORD, LANE = ir.IntType(64), ir.IntType(32)
RUN = 4  # words in the narrowest vector register
RUNS_AT_ONCE = 4  # in the widest
BLOCK = 16  # elements that `differences` compares at once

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


def _joined(builder: Any, vectors: list[Any]) -> Any:
    """One vector of these, whose number is a power of two."""
    if (half := len(vectors) // 2) == 0:
        return vectors[0]
    low, high = _joined(builder, vectors[:half]), _joined(builder, vectors[half:])
    lanes = list(range(2 * low.type.count))
    return builder.shuffle_vector(low, high, ir.VectorType(LANE, len(lanes))(lanes))


def _repeated(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), builder.trunc(number, vector.element), WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(LANE, vector.count)(None))


@intrinsic
def match_runs(typing: Any, array: Any, index: Any, offsets: Any, mask: Any, value: Any) -> Any:
    """A bit for each offset: whether `array[index + offset] & mask` is the value.

    The offsets come in runs of RUN adjacent ones. They are a record's field, so that their number
    is known to the compiler.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        middle, runs, found = _address(context, builder, array, arguments), [], WORD(0)
        run = ir.VectorType(context.get_data_type(array.dtype), RUN)
        for first in range(0, offsets.shape[0], RUN):
            offset = builder.load(_address(context, builder, offsets, (arguments[2], WORD(first))))
            address = builder.bitcast(builder.gep(middle, [offset]), run.as_pointer())
            runs.append(builder.load(address, align=1))
        for first in range(0, len(runs), RUNS_AT_ONCE):
            words = _joined(builder, runs[first : first + RUNS_AT_ONCE])
            masks, values = (_repeated(builder, x, words.type) for x in arguments[3:])
            matches = builder.icmp_unsigned("==", builder.and_(words, masks), values)
            bits = builder.zext(builder.bitcast(matches, ir.IntType(words.type.count)), WORD)
            found = builder.or_(found, builder.shl(bits, WORD(RUN * first)))
        return found

    return types.int64(array, types.int64, offsets, types.int64, types.int64), build


@intrinsic
def differences(typing: Any, left: Any, right: Any, index: Any) -> Any:
    """A bit for each of BLOCK elements from `index` on: whether the two arrays differ there."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = ir.VectorType(context.get_data_type(left.dtype), BLOCK).as_pointer()
        addresses = (_address(context, builder, left, (x, arguments[2])) for x in arguments[:2])
        blocks = (builder.load(builder.bitcast(x, block), align=1) for x in addresses)
        unequal = builder.icmp_unsigned("!=", *blocks)
        return builder.zext(builder.bitcast(unequal, ir.IntType(BLOCK)), WORD)

    return types.int64(left, left, types.int64), build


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


# ── f(a, b) = a log(a/b) − a + b, the summand of the coefficients A and E.

# Two sums of the same paths differ by this much. That noise must not pass for something seen.
ROUNDING = 1e-14


@subroutine
def divergence(a: float, b: float) -> float:
    if a == 0.0:
        return b
    if b == 0.0:
        return inf
    m = (a - b) / (a + b)
    if abs(m) < ROUNDING:
        return 0.0
    if abs(m) > 0.01:
        return a * (log(a) - log(b)) - a + b
    # log(a/b) = 2 atanh m, whose first term cancels against a − b.
    return (a - b) * m + 2.0 * a * m**3 * (1 / 3 + m**2 * (1 / 5 + m**2 * (1 / 7 + m**2 / 9)))
