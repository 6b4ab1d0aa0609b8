"""How numba is taught the vector types of ``_simd``, their operators, and functions written in LLVM."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ._compile import WIDTH

FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
BITS = ir.IntType(WIDTH)
IR_TYPES = {
    "Lanes": FLOATS,
    "Mask": ir.VectorType(ir.IntType(1), WIDTH),
    "Rows": FLOATS.as_pointer(),
    "Singles": ir.VectorType(ir.FloatType(), WIDTH),
}


class VectorType(types.Type):
    """The numba type of ``Lanes``, ``Mask`` and the rest, told apart by name."""


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, IR_TYPES[vector_type.name])


LANES, MASK, ROWS, SINGLES = (VectorType(name) for name in IR_TYPES)
INDEX = types.intp
BIT_TABLE = types.Array(getattr(types, f"uint{WIDTH}"), 2, "C")


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _matches(given: Any, wanted: Any) -> bool:
    if wanted is types.Array:
        return isinstance(given, types.Array) and given.dtype == types.float64 and given.layout == "C"
    if wanted in (LANES, types.float64) and isinstance(given, types.Float | types.Integer):
        return True
    return bool(given == wanted or (wanted == INDEX and isinstance(given, types.Integer)))


def _define(function: Any, result: Any, parameters: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Make ``function`` compile to ``emit(builder, *arguments)``. Numbers stand in for ``Lanes``."""
    is_builtin = function.__module__ in ("builtins", "_operator")

    def infer(*given: Any) -> Any:
        if is_builtin and not any(isinstance(one, VectorType) for one in given):
            return None
        fits = len(given) == len(parameters) and all(map(_matches, given, parameters))
        return result if fits else None

    def convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
        if isinstance(given, types.Array):
            return context.make_array(given)(context, builder, value)
        if wanted == LANES and given != LANES:
            return broadcast(builder, context.cast(builder, value, given, types.float64))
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
    elif parameters == (LANES, LANES):
        for pair in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
            lower_builtin(function, *pair)(lower)
    else:
        lower_builtin(function, parameters[0], *[types.Any] * (len(parameters) - 1))(lower)


def primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function that emits LLVM instructions into one that kernels can call."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        _define(emit, result, parameters, emit)
        return emit

    return register


def intrinsic(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(FLOATS, [FLOATS])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


def _define_operators() -> None:
    pair = (LANES, LANES)
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            # "contract" allows fused multiply-add, and nothing else of fast-math.
            _define(function, LANES, pair, lambda b, x, y, i=instruction: getattr(b, i)(x, y, flags=["contract"]))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define(getattr(operator, name), MASK, pair, lambda b, x, y, s=symbol: b.fcmp_ordered(s, x, y))
    for function in (operator.and_, operator.iand):
        _define(function, MASK, (MASK, MASK), lambda b, x, y: b.and_(x, y))
    for function in (operator.or_, operator.ior):
        _define(function, MASK, (MASK, MASK), lambda b, x, y: b.or_(x, y))
    _define(operator.invert, MASK, (MASK,), lambda b, x: b.not_(x))
    _define(operator.neg, LANES, (LANES,), lambda b, x: b.fneg(x))
    _define(abs, LANES, (LANES,), lambda b, x: intrinsic(b, "fabs", x))
    _define(operator.getitem, LANES, (ROWS, INDEX), lambda b, rows, i: b.load(b.gep(rows, [i]), align=8))
    _define(
        operator.setitem,
        types.none,
        (ROWS, INDEX, LANES),
        lambda b, rows, i, x: b.store(x, b.gep(rows, [i]), align=8),
    )


_define_operators()
