"""
Vector types for numba, so that a kernel written for one pixel works on ``WIDTH`` pixels at once.

``Lanes`` is one float64 for each pixel of a block, held in vector registers. It takes the usual
arithmetic, and comparing it gives a ``Mask``. ``Rows`` is a vector or matrix of ``Lanes`` in memory.
Lanes never mix, which is why a pixel's result cannot depend on its neighbours. LLVM maps the
operations to whatever vector instructions the processor has.

The functions here exist only inside compiled code.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types

from ._compile import WIDTH
from ._vector_types import (
    BIT_TABLE,
    BITS,
    FLOATS,
    INDEX,
    INTEGERS,
    IR_TYPES,
    LANES,
    MASK,
    ROWS,
    SINGLES,
    broadcast,
    intrinsic,
    primitive,
)

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any
Singles: TypeAlias = Any


@primitive(LANES, LANES)
def lanes(builder: Any, value: Any) -> Any:
    """``lanes(value)``: the same number for every pixel."""
    return value


@primitive(LANES, MASK, LANES, LANES)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """``where(mask, a, b)``, as in numpy."""
    return builder.select(mask, chosen, otherwise)


@primitive(LANES, LANES, LANES)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """``maximum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive(LANES, LANES, LANES)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """``minimum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@primitive(LANES, LANES)
def sqrt(builder: Any, value: Any) -> Any:
    """``sqrt(value)``."""
    return intrinsic(builder, "sqrt", value)


@primitive(LANES, LANES)
def floor(builder: Any, value: Any) -> Any:
    """``floor(value)``."""
    return intrinsic(builder, "floor", value)


@primitive(LANES, LANES)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """``power_of_two(n)`` for whole ``n`` between -1022 and 1023."""
    # Adding 2**52 moves the biased exponent into the lowest bits of the mantissa.
    biased = builder.bitcast(builder.fadd(exponent, FLOATS([2.0**52 + 1023] * WIDTH)), INTEGERS)
    return builder.bitcast(builder.shl(biased, INTEGERS([52] * WIDTH)), FLOATS)


@primitive(types.boolean, MASK)
def any_lane(builder: Any, mask: Any) -> Any:
    """``any_lane(mask)``: whether it holds for any pixel."""
    return builder.icmp_unsigned("!=", builder.bitcast(mask, BITS), BITS(0))


@primitive(INDEX, MASK)
def bits_of(builder: Any, mask: Any) -> Any:
    """``bits_of(mask)``: an integer with one bit for each pixel."""
    return builder.zext(builder.bitcast(mask, BITS), cgutils.intp_t)


@primitive(LANES, INDEX, INDEX)
def bit_difference(builder: Any, a: Any, b: Any) -> Any:
    """``bit_difference(a, b)``: each pixel's bit of ``a`` less its bit of ``b``."""
    words = ir.VectorType(ir.IntType(32), WIDTH)

    def spread(bits: Any) -> Any:
        copies = broadcast(builder, builder.trunc(bits, words.element))
        return builder.and_(builder.lshr(copies, words(list(range(WIDTH)))), words([1] * WIDTH))

    return builder.sitofp(builder.sub(spread(a), spread(b)), FLOATS)


@primitive(SINGLES, LANES)
def single(builder: Any, value: Any) -> Any:
    """``single(value)``: rounded to single precision, in which arithmetic is twice as fast."""
    return builder.fptrunc(value, IR_TYPES["Singles"])


@primitive(LANES, SINGLES)
def double(builder: Any, value: Any) -> Any:
    """``double(value)``: the reverse of `single`."""
    return builder.fpext(value, FLOATS)


@primitive(SINGLES, ROWS, INDEX)
def get_single(builder: Any, rows: Any, row: Any) -> Any:
    """``get_single(rows, row)``, for rows that hold single precision."""
    return builder.load(builder.gep(builder.bitcast(rows, IR_TYPES["Singles"].as_pointer()), [row]), align=8)


@primitive(types.none, ROWS, INDEX, SINGLES)
def set_single(builder: Any, rows: Any, row: Any, value: Any) -> Any:
    """``set_single(rows, row, value)``: the reverse of `get_single`."""
    return builder.store(value, builder.gep(builder.bitcast(rows, value.type.as_pointer()), [row]), align=8)


@primitive(SINGLES, types.float32, SINGLES, SINGLES)
def multiply_add(builder: Any, factor: Any, value: Any, total: Any) -> Any:
    """``multiply_add(factor, value, total)`` in single precision."""
    product = builder.fmul(broadcast(builder, factor), value, flags=["contract"])
    return builder.fadd(product, total, flags=["contract"])


@primitive(INDEX, SINGLES)
def positive_bits(builder: Any, value: Any) -> Any:
    """``positive_bits(value)``: an integer with a bit set for each pixel in which it is above zero."""
    positive = builder.fcmp_ordered(">", value, IR_TYPES["Singles"](None))
    return builder.zext(builder.bitcast(positive, BITS), cgutils.intp_t)


@primitive(INDEX, BIT_TABLE, INDEX)
def differing_columns(builder: Any, table: Any, start: Any) -> Any:
    """``differing_columns(table, start)``: a bit for each of 64 columns in which rows 0 and 1 differ."""
    columns = ir.VectorType(BITS, 64).as_pointer()
    starts = (start, builder.add(start, builder.extract_value(table.shape, 1)))
    rows = [builder.load(builder.bitcast(builder.gep(table.data, [at]), columns), align=1) for at in starts]
    return builder.bitcast(builder.icmp_unsigned("!=", *rows), cgutils.intp_t)


@primitive(INDEX, INDEX)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """``lowest_bit(bits)``: the position of the lowest bit that is set."""
    return builder.cttz(bits, cgutils.true_bit)


@primitive(ROWS, INDEX)
def scratch(builder: Any, count: Any) -> Any:
    """``scratch(count)``: uninitialised rows on the stack. They last until the function returns."""
    rows = builder.alloca(FLOATS, count)
    rows.align = 64
    return rows


@primitive(ROWS, types.Array, INDEX)
def block(builder: Any, array: Any, index: Any) -> Any:
    """``block(array, index)``: the rows of one block of an array of shape (block, row, ``WIDTH``)."""
    offset = builder.mul(index, builder.extract_value(array.shape, 1))
    return builder.gep(builder.bitcast(array.data, FLOATS.as_pointer()), [offset])


@primitive(ROWS, ROWS, INDEX)
def rows_from(builder: Any, rows: Any, start: Any) -> Any:
    """``rows_from(rows, start)``: like ``rows[start:]``."""
    return builder.gep(rows, [start])


def _lane_pointer(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), ir.DoubleType().as_pointer()), [lane])


@primitive(types.float64, ROWS, INDEX, INDEX)
def get_lane(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    """``get_lane(rows, row, lane)``: one pixel's value."""
    return builder.load(_lane_pointer(builder, rows, row, lane))


@primitive(types.none, ROWS, INDEX, INDEX, types.float64)
def set_lane(builder: Any, rows: Any, row: Any, lane: Any, value: Any) -> Any:
    """``set_lane(rows, row, lane, value)``: set one pixel's value."""
    return builder.store(value, _lane_pointer(builder, rows, row, lane))


@primitive(LANES, types.Array, INDEX)
def load(builder: Any, array: Any, start: Any) -> Any:
    """``load(array, start)``: ``WIDTH`` values from a flat position in an ordinary array."""
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=8)


@primitive(types.none, types.Array, INDEX, LANES)
def store(builder: Any, array: Any, start: Any, value: Any) -> Any:
    """``store(array, start, value)``: the reverse of `load`."""
    return builder.store(value, builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=8)


@primitive(types.none, types.Array, INDEX, LANES)
def stream(builder: Any, array: Any, start: Any, value: Any) -> Any:
    """``stream(array, start, value)``: `store` past the caches. The address must be a multiple of 64."""
    write = builder.store(value, builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=64)
    write.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
