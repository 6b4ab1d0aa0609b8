"""How numba is taught the vector types of ``_simd``, their operators, and functions written in LLVM."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from ._compile import WIDTH

#: Its arguments differ between the Python that emits it and the kernels that call it, so no one type fits.
Primitive: TypeAlias = Callable[..., Any]
#: A numba type, or a class of them.
Kind: TypeAlias = types.Type | type

FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
SINGLE_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
BITS = ir.IntType(WIDTH)
_IR_TYPES = {
    "Lanes": FLOATS,
    "Mask": ir.VectorType(ir.IntType(1), WIDTH),
    "Rows": FLOATS.as_pointer(),
    "Singles": SINGLE_FLOATS,
    "SingleRows": SINGLE_FLOATS.as_pointer(),
}


class VectorType(types.Type):
    """The numba type of ``Lanes``, ``Mask`` and the rest, told apart by name."""


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, _IR_TYPES[vector_type.name])


LANES, MASK, ROWS, SINGLES, SINGLE_ROWS = (VectorType(name) for name in _IR_TYPES)
INDEX = types.intp
BIT_TABLE = types.Array(getattr(types, f"uint{WIDTH}"), 2, "C")
SINGLE_ARRAY = types.Array(types.float32, 1, "C")
BOOLEAN_ARRAY = types.Array(types.boolean, 1, "C")
_ELEMENTS = {LANES: types.float64, SINGLES: types.float32}
_IN_SINGLE_PRECISION: dict[Kind, Kind] = {LANES: SINGLES, ROWS: SINGLE_ROWS}


class _Form(NamedTuple):
    """One of a function's signatures, and what it compiles to."""

    result: types.Type
    parameters: tuple[Kind, ...]
    emit: Primitive


_FORMS: dict[Primitive, list[_Form]] = {}


def broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _matches(given: types.Type, wanted: Kind) -> bool:
    if wanted is types.Array or wanted == SINGLE_ARRAY:
        dtype = types.float64 if wanted is types.Array else types.float32
        return isinstance(given, types.Array) and given.dtype == dtype and given.layout == "C"
    if wanted in (LANES, SINGLES, types.float64) and isinstance(given, types.Float | types.Integer):
        return True
    return bool(given == wanted or (wanted == INDEX and isinstance(given, types.Integer)))


def _form_for(function: Primitive, given: tuple[types.Type, ...]) -> _Form | None:
    """The first that fits. Numbers stand in for vectors, so numbers alone give double precision."""
    return next((form for form in _FORMS[function] if all(map(_matches, given, form.parameters))), None)


def _register(function: Primitive, count: int) -> None:
    is_builtin = function.__module__ in ("builtins", "_operator")

    def infer(*given: types.Type) -> types.Type | None:
        if is_builtin and not any(isinstance(one, VectorType) for one in given):
            return None
        return form.result if (form := _form_for(function, given)) else None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        def convert(value: ir.Value, given: types.Type, wanted: Kind) -> ir.Value:
            if isinstance(given, types.Array):
                return context.make_array(given)(context, builder, value)
            if wanted in _ELEMENTS and given != wanted:
                return broadcast(builder, context.cast(builder, value, given, _ELEMENTS[wanted]))
            return context.cast(builder, value, given, wanted)

        form = _form_for(function, signature.args)
        assert form is not None
        value = form.emit(builder, *map(convert, values, signature.args, form.parameters))
        return context.get_dummy_value() if form.result == types.none else value

    # numba reads the number of arguments from the typer's signature.
    typers = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
        lambda a, b, c, d: infer(a, b, c, d),
    ]
    type_callable(function)(lambda context: typers[count - 1])
    lower_builtin(function, VectorType if is_builtin else types.Any, *[types.Any] * (count - 1))(lower)
    if is_builtin and count == 2:
        lower_builtin(function, types.Number, VectorType)(lower)


def _define(function: Primitive, result: types.Type, parameters: tuple[Kind, ...], emit: Primitive) -> None:
    """Make ``function`` compile to ``emit(builder, *arguments)``."""
    if function not in _FORMS:
        _register(function, len(parameters))
    _FORMS.setdefault(function, []).append(_Form(result, parameters, emit))


def _define_both(function: Primitive, result: types.Type, parameters: tuple[Kind, ...], emit: Primitive) -> None:
    _define(function, result, parameters, emit)
    single = tuple(_IN_SINGLE_PRECISION.get(each, each) for each in parameters)
    _define(function, _IN_SINGLE_PRECISION.get(result, result), single, emit)


def primitive(result: types.Type, *parameters: Kind, both: bool = False) -> Callable[[Primitive], Primitive]:
    """Turn a function that emits LLVM instructions into one that kernels can call, in one precision or ``both``."""

    def register(emit: Primitive) -> Primitive:
        (_define_both if both else _define)(emit, result, parameters, emit)
        return emit

    return register


def intrinsic(builder: ir.IRBuilder, name: str, value: ir.Value) -> ir.Value:
    signature = ir.FunctionType(value.type, [value.type])
    suffix = f"v{WIDTH}f{64 if value.type == FLOATS else 32}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), [value])


def _define_operators() -> None:
    pair = (LANES, LANES)
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            # "contract" allows fused multiply-add, and nothing else of fast-math.
            _define_both(function, LANES, pair, lambda b, x, y, i=instruction: getattr(b, i)(x, y, flags=["contract"]))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define_both(getattr(operator, name), MASK, pair, lambda b, x, y, s=symbol: b.fcmp_ordered(s, x, y))
    for function in (operator.and_, operator.iand):
        _define(function, MASK, (MASK, MASK), lambda b, x, y: b.and_(x, y))
    for function in (operator.or_, operator.ior):
        _define(function, MASK, (MASK, MASK), lambda b, x, y: b.or_(x, y))
    _define(operator.invert, MASK, (MASK,), lambda b, x: b.not_(x))
    _define_both(operator.neg, LANES, (LANES,), lambda b, x: b.fneg(x))
    _define_both(abs, LANES, (LANES,), lambda b, x: intrinsic(b, "fabs", x))
    _define_both(operator.getitem, LANES, (ROWS, INDEX), lambda b, rows, i: b.load(b.gep(rows, [i]), align=8))
    _define_both(
        operator.setitem,
        types.none,
        (ROWS, INDEX, LANES),
        lambda b, rows, i, x: b.store(x, b.gep(rows, [i]), align=8),
    )


_define_operators()
