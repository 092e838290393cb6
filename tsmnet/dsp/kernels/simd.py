"""Eight floats as one value in compiled loops, which numba does not vectorise reliably by itself.

LLVM maps the vectors to whatever the processor has. Arrays are contiguous float32, indexed as if
flat. A caller keeps all eight places inside its array; only the checked mode makes sure of that.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from tsmnet.dsp.kernels.compiled import IS_CHECKED

LANES = 8
CACHE_LINE = 64
SMALL = 1 << 17  # bytes; aligning a smaller array costs more than it saves
Vector = Any  # exists in compiled code alone; takes + - * / with vectors and numbers

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("float32x8")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def padded(count: int) -> int:
    """The length of a row that holds `count` values in whole vectors."""
    return -(-count // LANES) * LANES


def aligned(shape: Sequence[int], dtype: DTypeLike, *, is_zeroed: bool = False) -> np.ndarray:
    """In numpy's own arrays, half the vectors would lie across two lines of the cache."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < SMALL:
        return (np.zeros if is_zeroed else np.empty)(shape, dtype)
    raw = (np.zeros if is_zeroed else np.empty)(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % CACHE_LINE)


def _shuffle(builder: Any, one: Any, other: Any, picks: Any) -> Any:
    return builder.shuffle_vector(one, other, _INTEGERS(list(picks)))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each number repeated in all lanes."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _VECTOR:
            number = context.cast(builder, value, kind, types.float32)
            value = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
            value = _shuffle(builder, value, value, [0] * LANES)
        vectors.append(value)
    return vectors


def _pointer(context: Any, builder: Any, signature: Any, values: Any, count: int = LANES) -> Any:
    """To `count` floats at the place that the first two arguments, an array and an index, name."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    if IS_CHECKED:
        is_before = builder.icmp_signed("<", index, index.type(0))
        is_beyond = builder.icmp_signed(">", builder.add(index, index.type(count)), array.nitems)
        with cgutils.if_unlikely(builder, builder.or_(is_before, is_beyond)):
            message = f"{context.fndesc.qualname}: a vector lies outside its array"
            context.call_conv.return_user_exc(builder, IndexError, (message,))
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _lanewise(function: Any, emit: Callable[..., Any], arguments: int) -> None:
    """Lets compiled code call `function` on vectors."""

    def typer(*kinds: Any) -> Any:
        return _VECTOR if _VECTOR in kinds else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    if arguments == 1:
        type_callable(function)(lambda _: lambda one: typer(one))
        lower_builtin(function, _VECTOR)(lower)
        return
    type_callable(function)(lambda _: lambda one, other: typer(one, other))
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(function, *kinds)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract", "nsz"])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32")
        return builder.call(function, [value])

    return emit


def _choice(comparison: str) -> Callable[..., Any]:
    return lambda builder, one, other: builder.select(
        builder.fcmp_ordered(comparison, one, other), one, other
    )


def _is_below(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), _constant(1.0), _constant(0.0))


def _picked(builder: Any, values: Any, lanes: Any) -> Any:
    picks, result = builder.fptosi(lanes, _INTEGERS), _FLOATS(None)
    for lane in map(ir.IntType(32), range(LANES)):  # LLVM makes one instruction of these
        value = builder.extract_element(values, builder.extract_element(picks, lane))
        result = builder.insert_element(result, value, lane)
    return result


def _constant(value: float) -> Any:
    return (_INTEGERS if isinstance(value, int) else _FLOATS)([value] * LANES)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    biased = builder.add(builder.fptosi(exponent, _INTEGERS), _constant(127))
    return builder.bitcast(builder.shl(biased, _constant(23)), _FLOATS)


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _constant(23))
    return builder.sitofp(builder.sub(biased, _constant(127)), _FLOATS)


def _compiled_only(name: str, emit: Callable[..., Any], arguments: int = 1) -> Callable[..., Any]:
    def function(*_: Vector) -> Vector:
        raise TypeError(f"{name} exists in compiled code alone")

    function.__name__ = function.__qualname__ = name
    _lanewise(function, emit, arguments)
    return function


for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _operator in _operators:
        _lanewise(_operator, _instruction(_name), 2)

sqrt = _compiled_only("sqrt", _llvm("sqrt"))
floor = _compiled_only("floor", _llvm("floor"))
absolute = _compiled_only("absolute", _llvm("fabs"))
minimum = _compiled_only("minimum", _choice("<"), 2)
maximum = _compiled_only("maximum", _choice(">"), 2)
is_below = _compiled_only("is_below", _is_below, 2)  # 1 or 0
picked = _compiled_only("picked", _picked, 2)  # the first's values in the lanes that the second has
power_of_two = _compiled_only("power_of_two", _power_of_two)  # of whole numbers
exponent = _compiled_only("exponent", _exponent)  # the binary logarithm, rounded down


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    return _VECTOR(number), lambda *given: _vectors(*given)[0]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return (_VECTOR(array, index), lower) if _is_flat(array) else None


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """A single value, in all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, 1)
        number = builder.load(builder.bitcast(pointer, ir.FloatType().as_pointer()))
        return _vectors(context, builder, _VECTOR(types.float32), [number])[0]

    return (_VECTOR(array, index), lower) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)

    return (types.void(array, index, vector), lower) if _is_flat(array) else None


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        for shift in (4, 2, 1):
            picks = (lane ^ shift for lane in range(LANES))
            value = builder.fadd(value, _shuffle(builder, value, value, picks))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(vector), lower


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """The eight vectors from `index` on, in place."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _pointer(context, builder, signature, values, LANES * LANES)
        places = [builder.gep(first, [ir.IntType(64)(row)]) for row in range(LANES)]
        rows = [builder.load(place, align=4) for place in places]
        for bit in (1, 2, 4):  # swaps this bit of the row's number with that of the lane's
            low = [LANES + (lane ^ bit) if lane & bit else lane for lane in range(LANES)]
            high = [LANES + lane if lane & bit else lane ^ bit for lane in range(LANES)]
            rows = [
                _shuffle(builder, rows[row & ~bit], rows[row | bit], high if row & bit else low)
                for row in range(LANES)
            ]
        for place, row in zip(places, rows, strict=True):
            builder.store(row, place, align=4)

    return (types.void(array, index), lower) if _is_flat(array) else None
