"""The map that times in text and tags follow."""

from collections.abc import Callable

Retime = Callable[[float], float]  # seconds of the source to seconds of the output
