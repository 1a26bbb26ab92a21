"""The values of `WIDTH` neighbouring devices as one number, in compiled code.

Operators work lane by lane, and a plain number beside them takes their type. Nothing is promoted, so integers wrap.
LLVM lays the lanes on whatever registers the processor has, with the same results on all. Its own vectoriser is slower
on a small tile: it first checks that the arrays do not overlap, and leaves the end of a loop to narrower code.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 16

Lanes = Any

_INDEX = ir.IntType(32)


class _LanesOf(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.is_float = dtype, isinstance(dtype, types.Float)
        super().__init__(f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        if self.is_float:
            return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), WIDTH)
        return ir.VectorType(ir.IntType(getattr(self.dtype, "bitwidth", 1)), WIDTH)

    @property
    def suffix(self) -> str:
        """As in the names of LLVM's intrinsics."""
        return f"v{WIDTH}{'f' if self.is_float else 'i'}{self.dtype.bitwidth}"


register_model(_LanesOf)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, lanes.vector))
_FLAGS = _LanesOf(types.boolean)


def _common(*operands: Any) -> _LanesOf | None:
    """The one type of lanes among them, if the others are numbers that can take it."""
    found = {operand for operand in operands if isinstance(operand, _LanesOf)}
    if len(found) != 1:
        return None
    lanes = found.pop()
    plain = (types.Boolean, types.Integer, *([types.Float] if lanes.is_float else []))
    return lanes if all(isinstance(operand, (_LanesOf, *plain)) for operand in operands) else None


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Any) -> Any:
    if given == lanes:
        return value
    one = builder.insert_element(
        lanes.vector(None), context.cast(builder, value, given, lanes.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _define(function: Any, operands: int, generate: Callable[..., Any], compares: bool = False) -> None:
    """Teach numba an operator. `generate` takes the builder, the operands' type and the operands."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, _keywords: Any) -> Any:
            lanes = _common(*given) if len(given) == operands else None
            return None if lanes is None else (_FLAGS if compares else lanes)(*given)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, pairs = _common(*signature.args), zip(values, signature.args, strict=True)
        return generate(builder, lanes, *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

    infer_global(function)(Template)
    lower_builtin(function, *[_LanesOf] * operands)(lower)
    for plain in (types.Number, types.Boolean) if operands == 2 else ():
        lower_builtin(function, _LanesOf, plain)(lower)
        lower_builtin(function, plain, _LanesOf)(lower)


def _instruction(for_floats: str, for_integers: str) -> Callable[..., Any]:
    return lambda builder, lanes, *values: getattr(builder, for_floats if lanes.is_float else for_integers)(
        *values
    )


def _comparison(sign: str) -> Callable[..., Any]:
    def generate(builder: Any, lanes: Any, left: Any, right: Any) -> Any:
        if lanes.is_float:
            return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, left, right)
        return (builder.icmp_signed if lanes.dtype.signed else builder.icmp_unsigned)(sign, left, right)

    return generate


def _shift_right(builder: Any, lanes: Any, value: Any, places: Any) -> Any:
    return (builder.ashr if lanes.dtype.signed else builder.lshr)(value, places)


for _name, _generate in {
    "add": _instruction("fadd", "add"),
    "sub": _instruction("fsub", "sub"),
    "mul": _instruction("fmul", "mul"),
    "truediv": _instruction("fdiv", ""),
    "and": _instruction("", "and_"),
    "or": _instruction("", "or_"),
    "xor": _instruction("", "xor"),
    "lshift": _instruction("", "shl"),
    "rshift": _shift_right,
}.items():
    _define(getattr(operator, f"__{_name}__"), 2, _generate)
    _define(getattr(operator, f"__i{_name}__"), 2, _generate)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), 2, _comparison(_sign), compares=True)
_define(operator.neg, 1, _instruction("fneg", "neg"))
_define(operator.invert, 1, _instruction("", "not_"))
_define(abs, 1, lambda builder, lanes, value: _call(builder, f"llvm.fabs.{lanes.suffix}", value.type, value))


def _function(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (array, first), (pointer, place) = signature.args[:2], values[:2]
    if isinstance(array, types.Array):
        assert array.layout == "C"
        pointer = context.make_array(array)(context, builder, pointer).data
    return builder.gep(pointer, [context.cast(builder, place, first, types.intp)])


@_function
def load(_: Any, array: Any, first: Any) -> Any:
    """From a contiguous array. Nothing checks the index."""
    lanes = _LanesOf(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), lanes.vector.as_pointer())
        return builder.load(address, align=1)

    return lanes(array, first), generate


@_function
def store(_: Any, array: Any, first: Any, value: Any) -> Any:
    lanes = _LanesOf(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), lanes.vector.as_pointer())
        builder.store(_as_lanes(context, builder, values[2], value, lanes), address, align=1)

    return (types.none(array, first, value), generate) if _common(lanes, value) else None


@_function
def from_place(_: Any, array: Any, first: Any) -> Any:
    """A pointer for `load` and `store`. It is `array[first:]` without the checks."""
    return types.CPointer(array.dtype)(array, first), _address


@_function
def every(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    lanes = _LanesOf(value)
    return lanes(value), lambda context, builder, _, values: _as_lanes(
        context, builder, values[0], value, lanes
    )


@_function
def counting(_: Any, first: Any) -> Any:
    """Unsigned 32-bit numbers from `first` up."""
    lanes = _LanesOf(types.uint32)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.add(
            _as_lanes(context, builder, values[0], first, lanes), lanes.vector([*range(WIDTH)])
        )

    return lanes(first), generate


@_function
def where(_: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    """Of two plain numbers, the first gives the type."""
    lanes = _common(chosen, otherwise) or _common(_LanesOf(chosen), otherwise)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (chosen, otherwise), strict=True)
        return builder.select(values[0], *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

    return (lanes(flags, chosen, otherwise), generate) if lanes and flags == _FLAGS else None


def _extreme(sign: str) -> Callable[..., Any]:
    def typer(_: Any, one: Any, other: Any) -> Any:
        lanes = _common(one, other)

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            pair = [
                _as_lanes(context, builder, *pair, lanes) for pair in zip(values, (one, other), strict=True)
            ]
            return builder.select(_comparison(sign)(builder, lanes, *pair), *pair)

        return (lanes(one, other), generate) if lanes else None

    return _function(typer)


lesser, greater = _extreme("<"), _extreme(">")  # with a NaN, each gives its second argument


@_function
def sqrt(_: Any, value: Any) -> Any:
    name = f"llvm.sqrt.{value.suffix}"
    return value(value), lambda _, builder, __, values: _call(builder, name, value.vector, values[0])


@_function
def converted(_: Any, value: Any, dtype: Any) -> Any:
    """To a float or a wider type, or from a float to a signed integer, towards zero."""
    lanes, signed = _LanesOf(dtype.instance_type), getattr(value.dtype, "signed", False)
    if value.is_float:
        instruction = "fpext" if lanes.is_float else "fptosi"
    else:
        instruction = (("zext", "sext"), ("uitofp", "sitofp"))[lanes.is_float][signed]
    return lanes(value, dtype), lambda _, builder, __, values: getattr(builder, instruction)(
        values[0], lanes.vector
    )


@_function
def viewed(_: Any, value: Any, dtype: Any) -> Any:
    """The same bits as another type."""
    lanes = _LanesOf(dtype.instance_type)
    return lanes(value, dtype), lambda _, builder, __, values: builder.bitcast(values[0], lanes.vector)


@_function
def total(_: Any, value: Any) -> Any:
    """In the lanes' own type. Floats are added in order."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        element = value.vector.element
        if value.is_float:
            return _call(builder, f"llvm.vector.reduce.fadd.{value.suffix}", element, element(0), values[0])
        return _call(builder, f"llvm.vector.reduce.add.{value.suffix}", element, values[0])

    return value.dtype(value), generate


@_function
def largest(_: Any, value: Any) -> Any:
    """Of floats."""
    name = f"llvm.vector.reduce.fmax.{value.suffix}"
    return value.dtype(value), lambda _, builder, __, values: _call(
        builder, name, value.vector.element, values[0]
    )


@_function
def bits(_: Any, flags: Any) -> Any:
    """One bit for each lane, the first lowest."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(flags), generate


@_function
def lowest_bit(_: Any, word: Any) -> Any:
    """Its place, in a plain integer that is not zero."""
    return word(word), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)
