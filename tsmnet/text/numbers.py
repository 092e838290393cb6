"""Numbers and times as people type them, and the map that such times follow."""

import math
import re
from collections.abc import Callable

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
Retime = Callable[[float], float]  # seconds of the source to seconds of the output


def parse_number(text: str) -> float | None:
    """With a decimal point or a decimal comma; None if it is not a number."""
    text = text.strip().lower().replace("−", "-")
    if not re.fullmatch(NUMBER, text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def parse_time(text: str) -> float | None:
    """Seconds from `90`, `90s`, `1:30` or `0:01:30.5`; None if it is none of them."""
    *larger, last = text.strip().lower().removesuffix("s").split(":")
    seconds = parse_number(last)
    if seconds is None or len(larger) > 2 or not all(part.isdecimal() for part in larger):
        return None
    if larger and not 0 <= seconds < 60:
        return None
    return float(seconds + sum(int(part) * 60**n for n, part in enumerate(reversed(larger), 1)))
