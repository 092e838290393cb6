"""Text files as people save them: UTF-8, or UTF-16 with its byte-order mark."""

import re
from collections.abc import Callable, Iterator

import webencodings

from tsmnet.errors import UsageError


def decode_text(content: bytes, name: str, errors: str = "strict") -> str:
    """With plain line ends."""
    try:
        text: str = webencodings.decode(content, "utf-8", errors)[0]
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{name}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise UsageError(f"{name}: not UTF-8 text; save the file as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def lossless_text(content: bytes) -> tuple[str, Callable[[str], bytes]]:
    """With the way back. The bytes of a legacy code page pass through, so it needs no guessing."""
    text, encoding = webencodings.decode(content, "utf-8", "surrogateescape")
    mark = "\ufeff" * content.startswith(webencodings.encode("\ufeff", encoding))
    return text, lambda new: webencodings.encode(mark + new, encoding, "surrogateescape")


def iterate_lines(text: str) -> Iterator[str]:
    """With their ends. `splitlines` would copy a large file, and split at legacy bytes too."""
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
