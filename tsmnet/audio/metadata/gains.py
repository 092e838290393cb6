"""ReplayGain tags, true of the output and of the kind that its format uses."""

from typing import Any

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.tag_values import texts_of
from tsmnet.audio.metadata.translation import GAIN, store
from tsmnet.text.numbers import parse_number

# Opus counts 256ths of a decibel towards -23 LUFS, and ReplayGain aims at -18 (RFC 7845, 5.2.1).
R128_STEPS, R128_OFFSET_DB = 256, -5
SAME_DB = 0.5  # a smaller change of loudness leaves the tags as they are
SAME_FOR_AN_ALBUM_DB = 1  # whose other tracks would have to agree on a new gain


def tells_gain(key: str) -> bool:
    return bool(GAIN.search(key)) or key.startswith("RVA2")


def follow_gains(tags: Any, change: Change) -> list[str]:
    """Returns the names of the tags that were dropped."""
    kind = "r128" if change.codec == "opus" else "replaygain"
    louder = change.louder_db
    gains, dropped = dict[str, float](), []
    found = {key: match for key in list(tags.keys()) if (match := GAIN.search(key))}
    own = {match[2].lower() for match in found.values() if match[1].lower() == kind}
    for key, match in found.items():
        is_own, scope = match[1].lower() == kind, match[2].lower()
        is_true = louder is not None and abs(louder) < SAME_DB
        is_true |= louder is not None and scope == "album" and abs(louder) < SAME_FOR_AN_ALBUM_DB
        if is_own and is_true:
            continue
        gain = _decibels(texts_of(tags, key), match[1].lower())
        del tags[key]
        if gain is None or louder is None or (scope == "album" and not is_true):
            dropped.append(match[0].lstrip(":"))
        elif is_own or scope not in own:
            gains[scope] = gain if is_true else gain - louder
    for scope, gain in gains.items():
        steps = min(max(round((gain + R128_OFFSET_DB) * R128_STEPS), -(2**15)), 2**15 - 1)
        text = f"{steps}" if kind == "r128" else f"{gain:.2f} dB"
        store(tags, f"{kind}_{scope}_gain".upper(), [text])
    for key in list(tags.keys()):
        if kind == "r128" and key.lower().startswith("replaygain_"):  # its reference and ranges
            del tags[key]
        elif key.startswith("RVA2") and (louder is None or abs(louder) >= SAME_FOR_AN_ALBUM_DB):
            del tags[key]
            dropped.append("RVA2")
    return dropped


def _decibels(texts: list[str], kind: str) -> float | None:
    number = parse_number(texts[0].lower().removesuffix("db").strip()) if texts else None
    if number is not None and kind == "r128":
        return number / R128_STEPS - R128_OFFSET_DB
    return number
