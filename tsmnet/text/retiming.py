"""What the formats that hold times have in common."""

import re
from collections.abc import Callable, Iterator

Retime = Callable[[float], float]  # seconds of the source to seconds of the output


def lines_of(text: str) -> Iterator[str]:
    """With their ends. `splitlines` would also split at bytes of legacy code pages."""
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
