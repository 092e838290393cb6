"""Transforms so short that they fit in the registers, each lane by itself. For traced helpers."""

import math

from tsmnet.dsp.kernels.functions import Complex, product
from tsmnet.dsp.kernels.simd import repeat


def dft(points: list[Complex]) -> list[Complex]:
    """Their number is odd, or a power of 2."""
    count = len(points)
    if count % 2:
        return _odd(points)
    evens, odds = dft(points[::2]), dft(points[1::2])
    pairs = [
        crossed(even, odd) if 4 * k == count else butterfly(even, _turned(odd, k / count))
        for k, (even, odd) in enumerate(zip(evens, odds, strict=True))
    ]
    return [pair[half] for half in (0, 1) for pair in pairs]


def butterfly(one: Complex, other: Complex) -> tuple[Complex, Complex]:
    """Their sum and their difference."""
    return (one[0] + other[0], one[1] + other[1]), (one[0] - other[0], one[1] - other[1])


def crossed(one: Complex, other: Complex) -> tuple[Complex, Complex]:
    """`one` minus and plus i times `other`."""
    return (one[0] + other[1], one[1] - other[0]), (one[0] - other[1], one[1] + other[0])


def _turned(point: Complex, turns: float) -> Complex:
    angle = -2 * math.pi * turns
    return product(point, (repeat(math.cos(angle)), repeat(math.sin(angle)))) if turns else point


def _odd(points: list[Complex]) -> list[Complex]:
    """Points at opposite places share their cosine, and have opposite sines."""
    count, results = len(points), points.copy()
    pairs = {n: butterfly(points[n], points[-n]) for n in range(1, count // 2 + 1)}
    for k, (both, _) in pairs.items():
        results[0] = butterfly(results[0], both)[0]
        even, odd = points[0], (repeat(0), repeat(0))
        for n, (both, apart) in pairs.items():
            angle = 2 * math.pi * k * n / count
            even = _added(even, both, math.cos(angle))
            odd = _added(odd, apart, math.sin(angle))
        results[k], results[-k] = crossed(even, odd)
    return results


def _added(one: Complex, other: Complex, weight: float) -> Complex:
    return one[0] + other[0] * weight, one[1] + other[1] * weight
