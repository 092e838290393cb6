"""Recognises the common audio formats by their first bytes, for content with no telling name."""

import re

HEAD = 16  # bytes that are enough
SIGNATURES = {
    ".wav": rb"(RIFF|RIFX|RF64)....WAVE",
    ".flac": rb"fLaC",
    ".ogg": rb"OggS",
    ".mp3": rb"ID3[\2-\4]|\xff[\xfb\xfa\xf3\xf2\xe3\xe2]",
    ".aac": rb"\xff[\xf1\xf9]",
    ".aiff": rb"FORM....AIF[FC]",
    ".m4a": rb"....ftyp(M4[AB] |mp4[12]|isom|dash)",
    ".mka": rb"\x1aE\xdf\xa3",
    ".sph": rb"NIST_1A",
    ".au": rb"\.snd",
    ".caf": rb"caff",
    ".wv": rb"wvpk",
}


def suffix_by_content(head: bytes) -> str:
    """Empty if it is none of them."""
    return next((name for name, sign in SIGNATURES.items() if re.match(sign, head, re.DOTALL)), "")
