"""Retimes a cue sheet, and points it at the output."""

import re
from collections.abc import Iterator, Sequence

from tsmnet.errors import UsageError
from tsmnet.text.encodings import iterate_lines
from tsmnet.text.numbers import Retime

FRAMES = 75  # a second
INDEX = re.compile(r"(\s*index\s+\d+\s+)(\d{1,5}):(\d\d?):(\d\d?)(\s*)", re.IGNORECASE)
FILE = re.compile(r'(\s*file[ \t]+)(?:"([^"]*)"|(\S+))([ \t]+)(\w+)(\s*)', re.IGNORECASE)
FILE_TYPES = {"mp3": "MP3", "aif": "AIFF", "aiff": "AIFF"}  # all others go as WAVE


def stated_files(text: str) -> list[str]:
    """Without their folders. A backslash may also be the second byte of a legacy character."""
    names = (
        found[2] or found[3] or "" for found in map(FILE.fullmatch, iterate_lines(text)) if found
    )
    return [re.split(r"/|(?<![\udc80-\udcff])\\", name)[-1] for name in names]


def retime_cue_sheet(text: str, files: Sequence[tuple[str, Retime]]) -> Iterator[str]:
    """`files` has the new name and the map for each of the `stated_files`."""
    ahead, retime = iter(files), None
    for number, line in enumerate(iterate_lines(text), 1):
        if found := INDEX.fullmatch(line):
            if not retime:
                raise UsageError(f"line {number}: an INDEX before any FILE line")
            old = 60 * int(found[2]) + int(found[3]) + int(found[4]) / FRAMES
            seconds, frames = divmod(round(retime(old) * FRAMES), FRAMES)
            yield f"{found[1]}{seconds // 60:02d}:{seconds % 60:02d}:{frames:02d}{found[5]}"
        elif found := FILE.fullmatch(line):
            name, retime = next(ahead)
            kind = FILE_TYPES.get(name.rpartition(".")[2].lower(), "WAVE")
            kind = found[5] if found[5].upper() == kind else kind
            name = name if found[3] and " " not in name else f'"{name}"'
            yield f"{found[1]}{name}{found[4]}{kind}{found[6]}"
        elif re.match(r"\s*(index|file)\s", line, re.IGNORECASE):
            raise UsageError(f'line {number}: expected INDEX 01 02:30:00, or FILE "a.wav" WAVE')
        else:
            yield line
    if not files:
        raise UsageError("it has no FILE line")
