"""
Vector types for numba, so that a kernel written for one pixel works on ``WIDTH`` pixels at once.

``Lanes`` is one float64 for each pixel of a block, held in vector registers. It takes the usual
arithmetic, and comparing it gives a ``Mask``. ``Rows`` is a vector or matrix of ``Lanes`` in memory.
``Singles`` and ``SingleRows`` are the same in float32, in which arithmetic is twice as fast.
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
    BOOLEAN_ARRAY,
    FLOATS,
    INDEX,
    LANES,
    MASK,
    ROWS,
    SINGLE_ARRAY,
    SINGLE_FLOATS,
    SINGLE_ROWS,
    SINGLES,
    intrinsic,
    primitive,
)

# These are types to numba. Python never holds one.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any
Singles: TypeAlias = Any
SingleRows: TypeAlias = Any


@primitive(LANES, LANES)
def lanes(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``lanes(value)``: the same number for every pixel."""
    return value


@primitive(LANES, ROWS, LANES)
@primitive(SINGLES, SINGLE_ROWS, LANES)
def lanes_like(builder: ir.IRBuilder, rows: ir.Value, value: ir.Value) -> ir.Value:
    """``lanes_like(rows, value)``: a number or `Lanes`, in the precision of ``rows``."""
    return builder.fptrunc(value, rows.type.pointee)


@primitive(LANES, LANES, both=True)
def rounding_of(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``rounding_of(value)``: about the error of a short sum of that size, in its precision."""
    return builder.fmul(value, value.type([1e-15 if value.type == FLOATS else 2.0**-23] * WIDTH))


@primitive(LANES, MASK, LANES, LANES, both=True)
def where(builder: ir.IRBuilder, mask: ir.Value, chosen: ir.Value, otherwise: ir.Value) -> ir.Value:
    """``where(mask, a, b)``, as in numpy."""
    return builder.select(mask, chosen, otherwise)


@primitive(LANES, LANES, LANES, both=True)
def maximum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """``maximum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive(LANES, LANES, LANES, both=True)
def minimum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """``minimum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@primitive(LANES, LANES, both=True)
def sqrt(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``sqrt(value)``."""
    return intrinsic(builder, "sqrt", value)


@primitive(LANES, LANES, both=True)
def floor(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``floor(value)``."""
    return intrinsic(builder, "floor", value)


@primitive(LANES, LANES, both=True)
def power_of_two(builder: ir.IRBuilder, exponent: ir.Value) -> ir.Value:
    """``power_of_two(n)`` for whole ``n`` within the range of the precision's exponent."""
    integers, digits, bias = _layout(exponent)
    # Adding 2**digits moves the biased exponent into the lowest bits of the mantissa.
    biased = builder.bitcast(builder.fadd(exponent, exponent.type([2.0**digits + bias] * WIDTH)), integers)
    return builder.bitcast(builder.shl(biased, integers([digits] * WIDTH)), exponent.type)


def _layout(value: ir.Value) -> tuple[ir.VectorType, int, int]:
    """Integers as wide as a float, the bits of its mantissa, and the bias of its exponent."""
    size, digits, bias = (64, 52, 1023) if value.type == FLOATS else (32, 23, 127)
    return ir.VectorType(ir.IntType(size), WIDTH), digits, bias


def _nearest_exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    integers, digits, bias = _layout(value)
    root_half = ((bias - 1) << digits) + int((2**0.5 - 1) * 2**digits)
    return builder.ashr(
        builder.sub(builder.bitcast(value, integers), integers([root_half] * WIDTH)), integers([digits] * WIDTH)
    )


@primitive(LANES, LANES, both=True)
def exponent_of(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``exponent_of(value)``: the n for which a positive value is ``mantissa_of(value) * 2**n``."""
    return builder.sitofp(_nearest_exponent(builder, value), value.type)


@primitive(LANES, LANES, both=True)
def mantissa_of(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``mantissa_of(value)``: a positive value scaled by a power of two to between 0.71 and 1.41."""
    integers, digits, _ = _layout(value)
    shift = builder.shl(_nearest_exponent(builder, value), integers([digits] * WIDTH))
    return builder.bitcast(builder.sub(builder.bitcast(value, integers), shift), value.type)


@primitive(types.boolean, MASK)
def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """``any_lane(mask)``: whether it holds for any pixel."""
    return builder.icmp_unsigned("!=", builder.bitcast(mask, BITS), BITS(0))


@primitive(INDEX, MASK)
def bits_of(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """``bits_of(mask)``: an integer with one bit for each pixel."""
    return builder.zext(builder.bitcast(mask, BITS), cgutils.intp_t)


@primitive(MASK, INDEX)
def mask_of(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    """``mask_of(bits)``: the reverse of `bits_of`."""
    return builder.bitcast(builder.trunc(bits, BITS), ir.VectorType(ir.IntType(1), WIDTH))


@primitive(SINGLES, LANES)
@primitive(SINGLES, SINGLES)
def single(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``single(value)``: rounded to single precision."""
    return builder.fptrunc(value, SINGLE_FLOATS)


@primitive(LANES, SINGLES)
@primitive(LANES, LANES)
def double(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``double(value)``: in double precision, whichever it was in."""
    return builder.fpext(value, FLOATS)


@primitive(INDEX, BIT_TABLE, INDEX)
def differing_columns(builder: ir.IRBuilder, table: ir.Value, start: ir.Value) -> ir.Value:
    """``differing_columns(table, start)``: a bit for each of 64 columns in which rows 0 and 1 differ."""
    columns = ir.VectorType(BITS, 64).as_pointer()
    starts = (start, builder.add(start, builder.extract_value(table.shape, 1)))
    rows = [builder.load(builder.bitcast(builder.gep(table.data, [at]), columns), align=1) for at in starts]
    return builder.bitcast(builder.icmp_unsigned("!=", *rows), cgutils.intp_t)


@primitive(INDEX, INDEX)
def lowest_bit(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    """``lowest_bit(bits)``: the position of the lowest bit that is set."""
    return builder.cttz(bits, cgutils.true_bit)


@primitive(INDEX, INDEX)
def after(builder: ir.IRBuilder, index: ir.Value) -> ir.Value:
    """``after(index)``: ``index + 1``, hidden from LLVM, which slows a short loop by unrolling it."""
    signature = ir.FunctionType(index.type, [index.type])
    return builder.asm(signature, "", "=r,0", [builder.add(index, index.type(1))], side_effect=False)


@primitive(ROWS, INDEX)
def scratch(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    """``scratch(count)``: uninitialised rows on the stack. They last until the function returns."""
    return _on_stack(builder, FLOATS, count)


@primitive(SINGLE_ROWS, INDEX)
def single_scratch(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    """``single_scratch(count)``: `scratch` in single precision."""
    return _on_stack(builder, SINGLE_FLOATS, count)


@primitive(ROWS, ROWS, INDEX, both=True)
def scratch_like(builder: ir.IRBuilder, rows: ir.Value, count: ir.Value) -> ir.Value:
    """``scratch_like(rows, count)``: `scratch` in the precision of ``rows``."""
    return _on_stack(builder, rows.type.pointee, count)


def _on_stack(builder: ir.IRBuilder, row: ir.Type, count: ir.Value) -> ir.Value:
    rows = builder.alloca(row, count)
    rows.align = 64
    return rows


@primitive(SINGLE_ROWS, ROWS)
def as_single_rows(builder: ir.IRBuilder, rows: ir.Value) -> ir.Value:
    """``as_single_rows(rows)``: the same memory, as twice as many rows of single precision."""
    return builder.bitcast(rows, SINGLE_FLOATS.as_pointer())


@primitive(ROWS, types.Array, INDEX)
def block(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
    """``block(array, index)``: the rows of one block of an array of shape (block, row, ``WIDTH``)."""
    offset = builder.mul(index, builder.extract_value(array.shape, 1))
    return builder.gep(builder.bitcast(array.data, FLOATS.as_pointer()), [offset])


@primitive(ROWS, ROWS, INDEX, both=True)
def rows_from(builder: ir.IRBuilder, rows: ir.Value, start: ir.Value) -> ir.Value:
    """``rows_from(rows, start)``: like ``rows[start:]``."""
    return builder.gep(rows, [start])


def _lane_pointer(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value, lane: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), ir.DoubleType().as_pointer()), [lane])


@primitive(types.float64, ROWS, INDEX, INDEX)
def get_lane(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value, lane: ir.Value) -> ir.Value:
    """``get_lane(rows, row, lane)``: one pixel's value."""
    return builder.load(_lane_pointer(builder, rows, row, lane))


@primitive(types.none, ROWS, INDEX, INDEX, types.float64)
def set_lane(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value, lane: ir.Value, value: ir.Value) -> ir.Value:
    """``set_lane(rows, row, lane, value)``: set one pixel's value."""
    return builder.store(value, _lane_pointer(builder, rows, row, lane))


@primitive(LANES, types.Array, INDEX)
def load(builder: ir.IRBuilder, array: ir.Value, start: ir.Value) -> ir.Value:
    """``load(array, start)``: ``WIDTH`` values from a flat position in an ordinary array."""
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=8)


@primitive(types.none, types.Array, INDEX, LANES)
def store(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, value: ir.Value) -> ir.Value:
    """``store(array, start, value)``: the reverse of `load`."""
    return builder.store(value, builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=8)


@primitive(types.none, types.Array, INDEX, LANES)
def stream(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, value: ir.Value) -> ir.Value:
    """``stream(array, start, value)``: `store` past the caches. The address must be a multiple of 64."""
    write = builder.store(value, builder.bitcast(builder.gep(array.data, [start]), FLOATS.as_pointer()), align=64)
    write.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))


@primitive(LANES, INDEX, INDEX)
def load_at(builder: ir.IRBuilder, address: ir.Value, itemsize: ir.Value) -> ir.Value:
    """``load_at(address, itemsize)``: `load` from memory that holds either float32 or float64."""
    found = []
    with builder.if_else(builder.icmp_signed("==", itemsize, itemsize.type(4))) as branches:
        for branch, kind in zip(branches, (SINGLE_FLOATS, FLOATS), strict=True):
            with branch:
                values = builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)
                found.append((builder.fpext(values, FLOATS), builder.block))
    either = builder.phi(FLOATS)
    for values, source in found:
        either.add_incoming(values, source)
    return either


@primitive(types.none, INDEX)
def prefetch(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """``prefetch(address)``: start bringing memory into the cache. Any address is harmless."""
    pointer, word = builder.inttoptr(address, cgutils.voidptr_t), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], signature)
    return builder.call(function, [pointer, word(0), word(3), word(1)])


@primitive(MASK, BOOLEAN_ARRAY, INDEX)
def load_mask(builder: ir.IRBuilder, array: ir.Value, start: ir.Value) -> ir.Value:
    """``load_mask(array, start)``: `load` from an array of booleans."""
    booleans = ir.VectorType(ir.IntType(8), WIDTH)
    found = builder.load(builder.bitcast(builder.gep(array.data, [start]), booleans.as_pointer()), align=1)
    return builder.icmp_unsigned("!=", found, booleans(None))


@primitive(types.none, types.Array(types.uint16, 1, "C"), INDEX, LANES)
@primitive(types.none, types.Array(types.intp, 1, "C"), INDEX, LANES)
def store_whole(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, value: ir.Value) -> ir.Value:
    """``store_whole(array, start, value)``: `store` whole numbers in an array of integers."""
    integers = ir.VectorType(array.data.type.pointee, WIDTH)
    address = builder.bitcast(builder.gep(array.data, [start]), integers.as_pointer())
    return builder.store(builder.fptosi(value, integers), address, align=1)


@primitive(SINGLES, SINGLE_ARRAY, INDEX)
def load_single(builder: ir.IRBuilder, array: ir.Value, start: ir.Value) -> ir.Value:
    """``load_single(array, start)``: `load` from an array of float32."""
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), SINGLE_FLOATS.as_pointer()), align=4)


@primitive(types.none, SINGLE_ARRAY, INDEX, SINGLES)
def store_single(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, value: ir.Value) -> ir.Value:
    """``store_single(array, start, value)``: the reverse of `load_single`."""
    return builder.store(value, builder.bitcast(builder.gep(array.data, [start]), SINGLE_FLOATS.as_pointer()), align=4)
