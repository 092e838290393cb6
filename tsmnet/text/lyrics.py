"""Retimes lyrics in the LRC format. Only the times change."""

import re

from tsmnet.text.retiming import Retime

TIME = r"(\d{1,5}):(\d{1,2})(?:([.:,])(\d{1,3}))?"
LINE = re.compile(rf"(?<![^\r\n\ufeff])((?:[ \t]*+\[{TIME}\])++)(?P<words>[^\r\n]*)")
WORD = re.compile(rf"<{TIME}>")
OFFSET = re.compile(r"\[offset: *([-+]?\d{1,9}) *\]", re.IGNORECASE)  # by which all come earlier
LENGTH = re.compile(rf"(?<![^\r\n\ufeff])\[length: *{TIME} *\]", re.IGNORECASE)


def retime_lyrics(text: str, retime: Retime) -> str:
    """Text without times comes back as it is, and so does a time among a line's words."""
    found = OFFSET.search(text)
    offset = int(found[1]) / 1000 if found else 0

    def moved(time: re.Match[str], offset: float = offset) -> str:
        minutes, seconds, point, fraction = time.groups("")
        old = 60 * int(minutes) + float(f"{seconds}.{fraction}0")
        new = max(0, retime(old - offset) + offset)
        if abs(new - old) < 1e-4:
            return time[0]
        digits = max(2, len(fraction))
        whole, part = divmod(round(new * 10**digits), 10**digits)
        spelled = f"{whole // 60:0{len(minutes)}d}:{whole % 60:02d}{point or '.'}{part:0{digits}d}"
        return time[0].replace(f"{minutes}:{seconds}{point}{fraction}", spelled)

    text = LENGTH.sub(lambda length: moved(length, 0), text)
    return LINE.sub(
        lambda line: re.sub(TIME, moved, line[1]) + WORD.sub(moved, line["words"]), text
    )
