"""The seal in each output, which tells what it was made from and whether it was edited since.

It is a line of digests: of the file itself, of its source, and of the sidecars that were written
with it. It lies where each format has room for what players pass over.
"""

import hashlib
import io
import re
import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mutagen import id3
from mutagen.ogg import OggPage

from tsmnet.audio.metadata.chunks import append_chunks, byte_order
from tsmnet.audio.metadata.tag_files import open_comments, save_id3
from tsmnet.audio.names import MARK

START = f"{MARK}-seal:".encode()
DIGITS = 16  # of each digest
MOST_SIDECARS = 200  # with more, the seal would not fit on one page of Ogg
MOST_SEALS = 8
SEAL = re.compile(START + rb"([0-9a-f]{16}):([0-9a-f]{16}):((?:[0-9a-f]{16})*);")
BLANK = re.compile(START + b"(0{16})")
PIECE = 1 << 20  # read at a time; a mapped file would count toward the peak of memory
LONGEST = 1 << 16  # bytes of a seal, and of a page of Ogg
OGG_CHECKSUM = 22  # its offset in a page
MATROSKA, MATROSKA_VOID = b"\x1aE\xdf\xa3", b"\xec"


class Seal(NamedTuple):
    source: str
    sidecars: frozenset[str]
    is_intact: bool


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:DIGITS]


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:DIGITS]


def blank_seal(source: str, sidecars: Sequence[str] = ()) -> str:
    """For `close_seal` to fill in, once the file that holds it is complete."""
    return f"{START.decode()}{'0' * DIGITS}:{source}:{''.join(sidecars[:MOST_SIDECARS])};"


def seal_output(path: Path, source: str, sidecars: Sequence[str] = ()) -> None:
    """The last thing that is done to a sound or a video."""
    blank = blank_seal(source, sidecars)
    with path.open("rb") as file:
        head = file.read(8)
    if byte_order(path):
        append_chunks(path, [(b"JUNK", blank.encode())])
    elif head[4:] == b"ftyp":
        _append(path, struct.pack(">I4s", 8 + len(blank), b"free") + blank.encode())
    elif head.startswith(MATROSKA):
        _append(path, MATROSKA_VOID + struct.pack(">H", 0x4000 + len(blank)) + blank.encode())
    elif head.startswith((b"fLaC", b"OggS")):
        comments = open_comments(path)
        comments.tags.vendor += f" {blank}"
        comments.save(path)
    else:
        tags = id3.ID3(path, translate=False)
        tags.setall(f"PRIV:{MARK}", [id3.PRIV(MARK, blank.encode())])
        save_id3(tags, path, tags.version)
    close_seal(path)


def close_seal(path: Path) -> None:
    with path.open("r+b") as file:
        at = max(offset + found.start(1) for offset, found in _matches(file, BLANK))
        digest, page = _digest_around(file, at), _ogg_page(file, at)
        file.seek(at)
        file.write(digest.encode())
        if page is not None:
            file.seek(page)
            with_checksum = OggPage(file).write()
            file.seek(page)
            file.write(with_checksum)


def read_seal(path: Path) -> Seal | None:
    """Another program may have copied a source's seal into a tag, so there can be several."""
    seals = []
    with path.open("rb") as file:
        for offset, found in [*islice(_matches(file, SEAL), MOST_SEALS)]:
            own, source, sidecars = (part.decode() for part in found.groups())
            is_intact = own == _digest_around(file, offset + found.start(1))
            seals.append(Seal(source, frozenset(re.findall("." * DIGITS, sidecars)), is_intact))
    return max(seals, key=lambda seal: seal.is_intact, default=None)


def bears_our_name(path: Path) -> bool:
    """As do the outputs of earlier releases, and edits that kept the encoder tag."""
    with path.open("rb") as file:
        return any(_matches(file, re.compile(MARK.encode())))


def _append(path: Path, content: bytes) -> None:
    with path.open("ab") as file:
        file.write(content)


def _read(file: BinaryIO, start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


def _matches(file: BinaryIO, pattern: re.Pattern[bytes]) -> Iterator[tuple[int, re.Match[bytes]]]:
    """Each with the offset of the piece that it was found in."""
    for offset in range(0, file.seek(0, io.SEEK_END), PIECE):
        piece = _read(file, offset, offset + PIECE + LONGEST)
        yield from ((offset, found) for found in pattern.finditer(piece) if found.start() < PIECE)


def _ogg_page(file: BinaryIO, at: int) -> int | None:
    """The offset of the one that holds this byte."""
    start = max(0, at - LONGEST)
    is_ogg = _read(file, 0, 4) == b"OggS"
    return start + max(0, _read(file, start, at).rfind(b"OggS")) if is_ogg else None


def _digest_around(file: BinaryIO, at: int) -> str:
    """Of all but the bytes that depend on the digest itself, which lies `at` this offset."""
    page = _ogg_page(file, at)
    checksum = [] if page is None else [page + OGG_CHECKSUM, page + OGG_CHECKSUM + 4]
    edges = [0, *checksum, at, at + DIGITS, file.seek(0, io.SEEK_END)]
    digest = hashlib.sha256()
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        for piece in range(start, stop, PIECE):
            digest.update(_read(file, piece, min(stop, piece + PIECE)))
    return digest.hexdigest()[:DIGITS]
