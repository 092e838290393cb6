"""The processor's vector instructions, for compiled loops and traced helpers.

Arrays are contiguous float32, indexed as if flat. A caller keeps all of a vector's places inside
its array; only the checked mode makes sure of that.
"""

from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.lanes import CACHE_LINE, FEATURES, LANES
from tsmnet.dsp.kernels.tracing import (
    FLOATS,
    INDEX,
    INTEGERS,
    Fixed,
    Index,
    Vector,
    index_of,
    lanes_of,
    now,
    pointer,
    repeated,
    shuffled,
    traced,
)

Value = Vector | float
BITS = [1 << bit for bit in range(LANES.bit_length() - 1)]  # of a lane's number
PERMUTATIONS = {8: ("+avx2", "avx2.permps"), 16: ("+avx512f", "avx512.permvar.sf.512")}


@traced
def repeat(number: float) -> Vector:
    return Vector(lanes_of(number))


@traced
def lane_numbers() -> Vector:
    return Vector(FLOATS([*map(float, range(LANES))]))


@traced
def load(array: Floats, index: int) -> Vector:
    return Vector(now.builder.load(_vector_at(array, index), align=4))


@traced
def load_one(array: Floats, index: int) -> Vector:
    """A single value, in all lanes."""
    return repeated(now.builder.load(pointer(array, index, 1)))


@traced
def load_index(array: np.ndarray, index: int) -> int:
    """A whole number, from an array of int64 or of floats."""
    number = now.builder.load(pointer(array, index, 1))
    return cast(int, Index(number if number.type == INDEX else now.builder.fptosi(number, INDEX)))


@traced
def store(array: Floats, index: int, vector: Value) -> None:
    now.builder.store(lanes_of(vector), _vector_at(array, index), align=4)


@traced
def prefetch(array: Any, index: int, count: Fixed) -> None:
    """Starts to bring so many floats into the cache. They may lie outside the array."""
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    for line in range(0, count, CACHE_LINE // 4):
        place = now.builder.gep(array.fields.data, [index_of(index + line)])
        place = now.builder.bitcast(place, byte)
        _call("llvm.prefetch.p0", ir.VoidType(), place, number(0), number(2), number(1))


@traced
def sqrt(value: Vector) -> Vector:
    return _lanewise("sqrt", value)


@traced
def floor(value: Vector) -> Vector:
    return _lanewise("floor", value)


@traced
def absolute(value: Vector) -> Vector:
    return _lanewise("fabs", value)


@traced
def if_below(one: Value, other: Value, then: Value, otherwise: Value) -> Vector:
    is_so = now.builder.fcmp_ordered("<", lanes_of(one), lanes_of(other))
    return Vector(now.builder.select(is_so, lanes_of(then), lanes_of(otherwise)))


@traced
def is_below(one: Value, other: Value) -> Vector:
    """1 or 0"""
    return if_below(one, other, 1, 0)


@traced
def minimum(one: Value, other: Value) -> Vector:
    return if_below(one, other, one, other)


@traced
def maximum(one: Value, other: Value) -> Vector:
    return if_below(other, one, one, other)


@traced
def power_of_two(exponent: Vector) -> Vector:
    """Of whole numbers."""
    builder = now.builder
    biased = builder.add(builder.fptosi(exponent.value, INTEGERS), INTEGERS([127] * LANES))
    return Vector(builder.bitcast(builder.shl(biased, INTEGERS([23] * LANES)), FLOATS))


@traced
def exponent(value: Vector) -> Vector:
    """The binary logarithm, rounded down."""
    builder = now.builder
    biased = builder.lshr(builder.bitcast(value.value, INTEGERS), INTEGERS([23] * LANES))
    return Vector(builder.sitofp(builder.sub(biased, INTEGERS([127] * LANES)), FLOATS))


@traced
def total(vector: Vector) -> float:
    """The sum of the lanes."""
    for bit in reversed(BITS):
        vector += shuffled(vector, vector, (lane ^ bit for lane in range(LANES)))
    return cast(float, vector)


@traced
def most(vector: Vector) -> float:
    """The largest of the lanes."""
    for bit in reversed(BITS):
        vector = maximum(vector, shuffled(vector, vector, (lane ^ bit for lane in range(LANES))))
    return cast(float, vector)


@traced
def picked(values: Vector, lanes: Vector) -> Vector:
    """The values in the lanes that `lanes` names."""
    builder = now.builder
    picks, result = builder.fptosi(lanes.value, INTEGERS), FLOATS(None)
    feature, instruction = PERMUTATIONS[LANES]
    if feature in FEATURES:  # LLVM seldom finds it by itself
        return Vector(_call(f"llvm.x86.{instruction}", FLOATS, values.value, picks))
    for lane in map(INDEX, range(LANES)):
        value = builder.extract_element(values.value, builder.extract_element(picks, lane))
        result = builder.insert_element(result, value, lane)
    return Vector(result)


@traced
def mirrored(vector: Vector) -> Vector:
    return shuffled(vector, vector, reversed(range(LANES)))


@traced
def unzipped(one: Vector, other: Vector) -> tuple[Vector, Vector]:
    """The even and the odd values of the two, end to end."""
    evens, odds = (shuffled(one, other, range(first, 2 * LANES, 2)) for first in (0, 1))
    return evens, odds


@traced
def zipped(evens: Vector, odds: Vector) -> tuple[Vector, Vector]:
    picks = [lane + half for lane in range(LANES) for half in (0, LANES)]
    return shuffled(evens, odds, picks[:LANES]), shuffled(evens, odds, picks[LANES:])


def rotated(vector: Vector, lanes: int) -> Vector:
    """Toward the later lanes, in a traced helper."""
    return shuffled(vector, vector, ((lane - lanes) % LANES for lane in range(LANES)))


def transposed(rows: list[Vector]) -> list[Vector]:
    """Of as many rows as there are lanes, in a traced helper."""
    for bit in BITS:  # swaps this bit of the row's number with that of the lane's
        low = [LANES + (lane ^ bit) if lane & bit else lane for lane in range(LANES)]
        high = [LANES + lane if lane & bit else lane ^ bit for lane in range(LANES)]
        rows = [
            shuffled(rows[row & ~bit], rows[row | bit], high if row & bit else low)
            for row in range(LANES)
        ]
    return rows


def _vector_at(array: Floats, index: int) -> Any:
    first = pointer(array, index, LANES)
    if first.type.pointee != FLOATS.element:
        raise TypeError("a vector needs an array of float32")
    return now.builder.bitcast(first, FLOATS.as_pointer())


def _lanewise(name: str, vector: Vector) -> Vector:
    return Vector(_call(f"llvm.{name}.v{LANES}f32", FLOATS, vector.value))


def _call(name: str, returned: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returned, [value.type for value in values])
    return now.builder.call(cgutils.get_or_insert_function(now.builder.module, kind, name), values)
