"""A vector of floats as one value in compiled loops, and helpers that calculate with vectors.

numba does not vectorise reliably by itself. It would also compile each small helper on its own,
once for each constant that it is given, which took much of the first command's time.
"""

import inspect
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar, get_args, get_origin

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from tsmnet.dsp.kernels.compiled import CHECKED_LANES
from tsmnet.dsp.kernels.lanes import LANES

Function = TypeVar("Function", bound=Callable[..., Any])
Fixed = Annotated[int, "a constant, which the helper gets as a Python number"]
FLOATS, INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(64)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _Now:
    """Where instructions are written. numba compiles one function at a time."""

    context: Any
    builder: Any


now = _Now()


def _arithmetic(instruction: str, *, is_reflected: bool = False) -> Callable[[Any, Any], "Vector"]:
    def method(one: Any, other: Any) -> "Vector":
        values = [lanes_of(one), lanes_of(other)][:: -1 if is_reflected else 1]
        return Vector(getattr(now.builder, instruction)(*values, flags=["contract", "nsz"]))

    return method


@dataclass(frozen=True)
class Vector:
    """Takes + - * / with vectors and numbers, in a compiled loop or in a traced helper."""

    value: Any
    __array_ufunc__ = None  # so that numpy's numbers leave the arithmetic to it

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", is_reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", is_reflected=True)


def _counting(instruction: str) -> Callable[[Any, Any], Any]:
    def method(one: Any, other: Any) -> Any:
        if not isinstance(other, Index | int):
            return NotImplemented
        return Index(getattr(now.builder, instruction)(one.value, index_of(other)))

    return method


@dataclass(frozen=True)
class Index:
    """What a traced helper gets for a whole number."""

    value: Any

    __add__ = __radd__ = _counting("add")
    __mul__ = __rmul__ = _counting("mul")
    __sub__ = _counting("sub")

    def __rsub__(self, other: int) -> "Index":
        return Index(now.builder.sub(index_of(other), self.value))


@dataclass(frozen=True)
class Array:
    """What a traced helper gets for an array, which is contiguous."""

    fields: Any

    @property
    def shape(self) -> list[Index]:
        return [*map(Index, cgutils.unpack_tuple(now.builder, self.fields.shape))]


def index_of(number: Any) -> Any:
    return number.value if isinstance(number, Index) else INDEX(number)


def lanes_of(given: Any) -> Any:
    """A number is repeated in all of them."""
    if isinstance(given, Index):
        return repeated(now.builder.sitofp(given.value, FLOATS.element)).value
    return given.value if isinstance(given, Vector) else FLOATS([float(given)] * LANES)


def shuffled(one: Vector, other: Vector, picks: Iterable[int]) -> Vector:
    """These lanes of the two, end to end."""
    return Vector(now.builder.shuffle_vector(one.value, other.value, INTEGERS([*picks])))


def repeated(number: Any) -> Vector:
    first = Vector(now.builder.insert_element(FLOATS(None), number, INDEX(0)))
    return shuffled(first, first, [0] * LANES)


def pointer(array: Any, index: Any, count: int) -> Any:
    """To `count` items from this flat index on. Only the checked mode makes sure of them."""
    builder, at = now.builder, index_of(index)
    if CHECKED_LANES:
        is_before = builder.icmp_signed("<", at, INDEX(0))
        is_beyond = builder.icmp_signed(">", builder.add(at, INDEX(count)), array.fields.nitems)
        with cgutils.if_unlikely(builder, builder.or_(is_before, is_beyond)):
            message = f"{now.context.fndesc.qualname}: a vector lies outside its array"
            now.context.call_conv.return_user_exc(builder, IndexError, (message,))
    return builder.gep(array.fields.data, [at])


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def traced(function: Function) -> Function:
    """A helper without branches. It runs as Python wherever a compiled loop calls it.

    Its arithmetic is then written into that loop, and its own loops are unrolled. Any number that
    is not whole arrives as a `Vector`. Its annotations say what it returns, and what is `Fixed`.
    """
    signature = inspect.signature(function)
    is_fixed = [one.annotation is Fixed for one in signature.parameters.values()]
    returned = _type_of(signature.return_annotation)

    def typer(*kinds: Any) -> Any:
        for kind, fixed in zip(kinds, is_fixed, strict=True):
            if fixed and not isinstance(kind, types.IntegerLiteral):
                return None
            if isinstance(kind, types.Array) and kind.layout != "C":
                return None
        return returned

    typer.__signature__ = signature  # type: ignore[attr-defined]
    type_callable(function)(lambda _: typer)
    lower_builtin(function, types.VarArg(types.Any))(_lowering(function))
    return function


def _type_of(annotation: Any) -> Any:
    if get_origin(annotation) is tuple:
        return types.Tuple([*map(_type_of, get_args(annotation))])
    return {Vector: _VECTOR, int: types.int64, float: types.float32, None: types.none}[annotation]


def _lowering(function: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        now.context, now.builder = context, builder
        return _returned(signature.return_type, function(*map(_given, signature.args, values)))

    return lower


def _given(kind: Any, value: Any) -> Any:
    context, builder = now.context, now.builder
    if isinstance(kind, types.IntegerLiteral):
        return kind.literal_value
    if isinstance(kind, types.Integer):
        return Index(context.cast(builder, value, kind, types.int64))
    if isinstance(kind, types.Array):
        return Array(context.make_array(kind)(context, builder, value))
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_given, kind, cgutils.unpack_tuple(builder, value, len(kind))))
    if kind == _VECTOR:
        return Vector(value)
    return repeated(context.cast(builder, value, kind, types.float32))


def _returned(kind: Any, result: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return now.context.make_tuple(now.builder, kind, [*map(_returned, kind, result)])
    if kind == types.float32:
        return now.builder.extract_element(result.value, INDEX(0))
    return now.context.get_dummy_value() if result is None else result.value


def _let_loops_use(function: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(function, *kinds)(_lowering(function))


for _name in ("add", "iadd", "sub", "isub", "mul", "imul", "truediv"):
    _let_loops_use(getattr(operator, _name))
