"""Decodes text files that people write, and refuses to guess."""

import codecs
import re
from collections.abc import Callable, Iterator

from tsmnet.errors import UsageError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def unicode_encoding(content: bytes) -> str:
    """UTF-8, unless it is UTF-16 or UTF-32. Each leaves the byte order mark in the text."""
    encoding = next((kind for mark, kind in MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:200]:  # UTF-16 without its mark
        is_big = content[:200:2].count(0) > content[1:200:2].count(0)
        return "utf-16-be" if is_big else "utf-16-le"
    return encoding


def lossless_text(content: bytes) -> tuple[str, Callable[[str], bytes]]:
    """With the way back. The bytes of a legacy code page pass through, so it needs no guessing."""
    encoding = unicode_encoding(content)
    errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
    return content.decode(encoding, errors), lambda text: text.encode(encoding, errors)


def decode_text(content: bytes, name: str, *, only_ascii_matters: bool = False) -> str:
    """UTF-8, or UTF-16 or UTF-32 as Windows saves them, with plain line ends."""
    encoding = unicode_encoding(content)
    try:
        text = content.decode(encoding, "replace" if only_ascii_matters else "strict")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"{name}, line {line}: not {encoding.upper()} text, and its code page cannot be"
            " guessed safely; save the file as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def iterate_lines(text: str) -> Iterator[str]:
    """With their ends. `splitlines` would copy a large file, and split at legacy bytes too."""
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
