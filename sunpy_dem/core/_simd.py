"""
Vector types for numba, so that a kernel written for one pixel works on ``WIDTH`` pixels at once.

``Lanes`` is one float64 for each pixel of a block, held in vector registers. It takes the usual
arithmetic, and comparing it gives a ``Mask``. ``Rows`` is a vector or matrix of ``Lanes`` in memory.
Lanes never mix, which is why a pixel's result cannot depend on its neighbours. LLVM maps the
operations to whatever vector instructions the processor has.

The functions here exist only inside compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ._compile import WIDTH

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_BITS = ir.IntType(WIDTH)
_IR_TYPES = {
    "Lanes": _FLOATS,
    "Mask": ir.VectorType(ir.IntType(1), WIDTH),
    "Rows": _FLOATS.as_pointer(),
    "Singles": ir.VectorType(ir.FloatType(), WIDTH),
}


class VectorType(types.Type):
    """The numba type of ``Lanes``, ``Mask`` and the rest, told apart by name."""


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, _IR_TYPES[vector_type.name])


_LANES, _MASK, _ROWS, _SINGLES = (VectorType(name) for name in _IR_TYPES)
_INDEX = types.intp
_BIT_TABLE = types.Array(getattr(types, f"uint{WIDTH}"), 2, "C")


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _matches(given: Any, wanted: Any) -> bool:
    if wanted is types.Array:
        return isinstance(given, types.Array) and given.dtype == types.float64 and given.layout == "C"
    if wanted in (_LANES, types.float64) and isinstance(given, types.Float | types.Integer):
        return True
    return bool(given == wanted or (wanted == _INDEX and isinstance(given, types.Integer)))


def _define(function: Any, result: Any, parameters: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Make ``function`` compile to ``emit(builder, *arguments)``. Numbers stand in for ``Lanes``."""
    is_builtin = function.__module__ != __name__

    def infer(*given: Any) -> Any:
        if is_builtin and not any(isinstance(one, VectorType) for one in given):
            return None
        fits = len(given) == len(parameters) and all(map(_matches, given, parameters))
        return result if fits else None

    def convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
        if isinstance(given, types.Array):
            return context.make_array(given)(context, builder, value)
        if wanted == _LANES and given != _LANES:
            return _broadcast(builder, context.cast(builder, value, given, types.float64))
        return context.cast(builder, value, given, wanted)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [convert(context, builder, *each) for each in zip(values, signature.args, parameters, strict=True)]
        value = emit(builder, *arguments)
        return context.get_dummy_value() if result == types.none else value

    # numba reads the number of arguments from the typer's signature.
    typers = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
        lambda a, b, c, d: infer(a, b, c, d),
    ]
    type_callable(function)(lambda context: typers[len(parameters) - 1])
    if not is_builtin:
        lower_builtin(function, *[types.Any] * len(parameters))(lower)
    elif parameters == (_LANES, _LANES):
        for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *pair)(lower)
    else:
        lower_builtin(function, parameters[0], *[types.Any] * (len(parameters) - 1))(lower)


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function that emits LLVM instructions into one that kernels can call."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        _define(emit, result, parameters, emit)
        return emit

    return register


def _intrinsic(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


def _define_operators() -> None:
    pair = (_LANES, _LANES)
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            # "contract" allows fused multiply-add, and nothing else of fast-math.
            _define(function, _LANES, pair, lambda b, x, y, i=instruction: getattr(b, i)(x, y, flags=["contract"]))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define(getattr(operator, name), _MASK, pair, lambda b, x, y, s=symbol: b.fcmp_ordered(s, x, y))
    for function in (operator.and_, operator.iand):
        _define(function, _MASK, (_MASK, _MASK), lambda b, x, y: b.and_(x, y))
    for function in (operator.or_, operator.ior):
        _define(function, _MASK, (_MASK, _MASK), lambda b, x, y: b.or_(x, y))
    _define(operator.invert, _MASK, (_MASK,), lambda b, x: b.not_(x))
    _define(operator.neg, _LANES, (_LANES,), lambda b, x: b.fneg(x))
    _define(abs, _LANES, (_LANES,), lambda b, x: _intrinsic(b, "fabs", x))
    _define(operator.getitem, _LANES, (_ROWS, _INDEX), lambda b, rows, i: b.load(b.gep(rows, [i]), align=8))
    _define(
        operator.setitem,
        types.none,
        (_ROWS, _INDEX, _LANES),
        lambda b, rows, i, x: b.store(x, b.gep(rows, [i]), align=8),
    )


_define_operators()


@_primitive(_LANES, _LANES)
def lanes(builder: Any, value: Any) -> Any:
    """``lanes(value)``: the same number for every pixel."""
    return value


@_primitive(_LANES, _MASK, _LANES, _LANES)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """``where(mask, a, b)``, as in numpy."""
    return builder.select(mask, chosen, otherwise)


@_primitive(_LANES, _LANES, _LANES)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """``maximum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(_LANES, _LANES, _LANES)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """``minimum(a, b)``, which is ``b`` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_primitive(_LANES, _LANES)
def sqrt(builder: Any, value: Any) -> Any:
    """``sqrt(value)``."""
    return _intrinsic(builder, "sqrt", value)


@_primitive(_LANES, _LANES)
def floor(builder: Any, value: Any) -> Any:
    """``floor(value)``."""
    return _intrinsic(builder, "floor", value)


@_primitive(_LANES, _LANES)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """``power_of_two(n)`` for whole ``n`` between -1022 and 1023."""
    # Adding 2**52 moves the biased exponent into the lowest bits of the mantissa.
    biased = builder.bitcast(builder.fadd(exponent, _FLOATS([2.0**52 + 1023] * WIDTH)), _INTEGERS)
    return builder.bitcast(builder.shl(biased, _INTEGERS([52] * WIDTH)), _FLOATS)


@_primitive(types.boolean, _MASK)
def any_lane(builder: Any, mask: Any) -> Any:
    """``any_lane(mask)``: whether it holds for any pixel."""
    return builder.icmp_unsigned("!=", builder.bitcast(mask, _BITS), _BITS(0))


@_primitive(_INDEX, _MASK)
def bits_of(builder: Any, mask: Any) -> Any:
    """``bits_of(mask)``: the reverse of `mask_of`."""
    return builder.zext(builder.bitcast(mask, _BITS), cgutils.intp_t)


@_primitive(_MASK, _INDEX)
def mask_of(builder: Any, bits: Any) -> Any:
    """``mask_of(bits)``: the mask with one bit of an integer for each pixel."""
    return builder.bitcast(builder.trunc(bits, _BITS), _IR_TYPES["Mask"])


@_primitive(_SINGLES, _LANES)
def single(builder: Any, value: Any) -> Any:
    """``single(value)``: rounded to single precision, in which arithmetic is twice as fast."""
    return builder.fptrunc(value, _IR_TYPES["Singles"])


@_primitive(_LANES, _SINGLES)
def double(builder: Any, value: Any) -> Any:
    """``double(value)``: the reverse of `single`."""
    return builder.fpext(value, _FLOATS)


@_primitive(_SINGLES, _ROWS, _INDEX)
def get_single(builder: Any, rows: Any, row: Any) -> Any:
    """``get_single(rows, row)``, for rows that hold single precision."""
    return builder.load(builder.gep(builder.bitcast(rows, _IR_TYPES["Singles"].as_pointer()), [row]), align=8)


@_primitive(types.none, _ROWS, _INDEX, _SINGLES)
def set_single(builder: Any, rows: Any, row: Any, value: Any) -> Any:
    """``set_single(rows, row, value)``: the reverse of `get_single`."""
    return builder.store(value, builder.gep(builder.bitcast(rows, value.type.as_pointer()), [row]), align=8)


@_primitive(_SINGLES, types.float32, _SINGLES, _SINGLES)
def multiply_add(builder: Any, factor: Any, value: Any, total: Any) -> Any:
    """``multiply_add(factor, value, total)`` in single precision."""
    product = builder.fmul(_broadcast(builder, factor), value, flags=["contract"])
    return builder.fadd(product, total, flags=["contract"])


@_primitive(_INDEX, _SINGLES)
def positive_bits(builder: Any, value: Any) -> Any:
    """``positive_bits(value)``: an integer with a bit set for each pixel in which it is above zero."""
    positive = builder.fcmp_ordered(">", value, _IR_TYPES["Singles"](None))
    return builder.zext(builder.bitcast(positive, _BITS), cgutils.intp_t)


@_primitive(_INDEX, _BIT_TABLE, _INDEX)
def differing_columns(builder: Any, table: Any, start: Any) -> Any:
    """``differing_columns(table, start)``: a bit for each of 64 columns in which rows 0 and 1 differ."""
    columns = ir.VectorType(_BITS, 64).as_pointer()
    starts = (start, builder.add(start, builder.extract_value(table.shape, 1)))
    rows = [builder.load(builder.bitcast(builder.gep(table.data, [at]), columns), align=1) for at in starts]
    return builder.bitcast(builder.icmp_unsigned("!=", *rows), cgutils.intp_t)


@_primitive(_INDEX, _INDEX)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """``lowest_bit(bits)``: the position of the lowest bit that is set."""
    return builder.cttz(bits, cgutils.true_bit)


@_primitive(_ROWS, _INDEX)
def scratch(builder: Any, count: Any) -> Any:
    """``scratch(count)``: uninitialised rows on the stack. They last until the function returns."""
    rows = builder.alloca(_FLOATS, count)
    rows.align = 64
    return rows


@_primitive(_ROWS, types.Array, _INDEX)
def block(builder: Any, array: Any, index: Any) -> Any:
    """``block(array, index)``: the rows of one block of an array of shape (block, row, ``WIDTH``)."""
    offset = builder.mul(index, builder.extract_value(array.shape, 1))
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [offset])


@_primitive(_ROWS, _ROWS, _INDEX)
def rows_from(builder: Any, rows: Any, start: Any) -> Any:
    """``rows_from(rows, start)``: like ``rows[start:]``."""
    return builder.gep(rows, [start])


def _lane_pointer(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), ir.DoubleType().as_pointer()), [lane])


@_primitive(types.float64, _ROWS, _INDEX, _INDEX)
def get_lane(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    """``get_lane(rows, row, lane)``: one pixel's value."""
    return builder.load(_lane_pointer(builder, rows, row, lane))


@_primitive(types.none, _ROWS, _INDEX, _INDEX, types.float64)
def set_lane(builder: Any, rows: Any, row: Any, lane: Any, value: Any) -> Any:
    """``set_lane(rows, row, lane, value)``: set one pixel's value."""
    return builder.store(value, _lane_pointer(builder, rows, row, lane))


@_primitive(_LANES, types.Array, _INDEX)
def load(builder: Any, array: Any, start: Any) -> Any:
    """``load(array, start)``: ``WIDTH`` values from a flat position in an ordinary array."""
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer()), align=8)


@_primitive(types.none, types.Array, _INDEX, _LANES)
def store(builder: Any, array: Any, start: Any, value: Any) -> Any:
    """``store(array, start, value)``: the reverse of `load`."""
    return builder.store(value, builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer()), align=8)


@_primitive(types.none, types.Array, _INDEX, _LANES)
def stream(builder: Any, array: Any, start: Any, value: Any) -> Any:
    """``stream(array, start, value)``: `store` past the caches. The address must be a multiple of 64."""
    write = builder.store(value, builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer()), align=64)
    write.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
