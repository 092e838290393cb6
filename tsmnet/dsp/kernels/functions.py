"""Elementary functions of vectors, real and complex."""

import math

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels import simd
from tsmnet.dsp.kernels.simd import Value, is_below, load, maximum, minimum, store
from tsmnet.dsp.kernels.tracing import Vector, traced

Complex = tuple[Vector, Vector]
LOG_2 = math.log(2)
TINY = 1e-36


@traced
def first_lanes(count: int) -> Vector:
    """1 in so many, and 0 in the rest."""
    return is_below(simd.lane_numbers(), count)


@traced
def clip(value: Vector, least: Value, most: Value) -> Vector:
    return minimum(maximum(value, least), most)


@traced
def ramp(value: Vector, ends: tuple[float, float]) -> Vector:
    """From 0 at the first end to 1 at the second."""
    return clip((value - ends[0]) * (1 / (simd.repeat(ends[1]) - ends[0])), 0, 1)


@traced
def log(value: Vector) -> Vector:
    """Of positive numbers, to about a millionth."""
    octave = simd.exponent(value * 2**0.5)
    rest = value * simd.power_of_two(0 - octave)
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    return octave * LOG_2 + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@traced
def exp(value: Vector) -> Vector:
    """To about a millionth, between -80 and 80."""
    value = clip(value, -80, 80)
    octave = simd.floor(value * (1 / LOG_2) + 0.5)
    x = value - octave * LOG_2
    series = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))
    return simd.power_of_two(octave) * (1 + x * (1 + x * (1 / 2 + x * series)))


@traced
def tanh(value: Vector) -> Vector:
    return 1 - 2 / (exp(2 * value) + 1)


@traced
def load_pair(array: Floats, at: int, apart: int) -> Complex:
    """The imaginary parts lie so far `apart` from the real ones."""
    return load(array, at), load(array, at + apart)


@traced
def store_pair(array: Floats, at: int, apart: int, value: Complex) -> None:
    store(array, at, value[0])
    store(array, at + apart, value[1])


@traced
def squared(value: Complex) -> Vector:
    """|value|^2"""
    return value[0] * value[0] + value[1] * value[1]


@traced
def product(one: Complex, other: Complex) -> Complex:
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


@traced
def against(one: Complex, other: Complex) -> Complex:
    """one * conj(other)"""
    return one[0] * other[0] + one[1] * other[1], one[1] * other[0] - one[0] * other[1]


@traced
def unit(x: Vector, y: Vector) -> Complex:
    """Scaled first, because the squares of powers would leave the range of a float."""
    scale = 1 / maximum(maximum(simd.absolute(x), simd.absolute(y)), TINY)
    x, y = x * scale, y * scale
    scale = 1 / simd.sqrt(x * x + y * y + TINY)
    return x * scale, y * scale


@traced
def phasor(turns: Vector) -> Complex:
    """The cosine and the sine of 2 pi `turns`, to about a millionth."""
    half = math.pi * (turns - simd.floor(turns + 0.5))
    square = half * half
    cosine = sine = simd.repeat(1)
    for n in (12, 10, 8, 6, 4, 2):
        cosine = 1 - square * (1 / (n * (n - 1))) * cosine
        sine = 1 - square * (1 / (n * (n + 1))) * sine
    sine *= half
    return cosine * cosine - sine * sine, 2 * sine * cosine
