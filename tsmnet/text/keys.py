"""Musical keys as tags spell them."""

import re

MAJOR = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
MINOR = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B")
NAMED = re.compile(
    r"([A-G])([#♯b♭]?)( ?(?:maj|major|dur)?|( ?(?:m|min|minor|moll)))", re.IGNORECASE
)
WHEEL = re.compile(r"(0?[1-9]|1[0-2])([ABDM])", re.IGNORECASE)  # Camelot's, or Open Key's
FIFTH = 7  # semitones, and also the steps of the wheel in a semitone


def transposed(key: str, semitones: int) -> str | None:
    """None if it is no key that we know."""
    if found := WHEEL.fullmatch(key.strip()):
        number = (int(found[1]) - 1 + FIFTH * semitones) % 12 + 1
        return f"{number:0{2 * found[1].startswith('0')}d}{found[2]}"
    if found := NAMED.fullmatch(key.strip()):
        letter, sign, mode, minor = found.groups()
        root = MAJOR.index(letter.upper()) + (0 if not sign else 1 if sign in "#♯" else -1)
        is_minor = minor and minor.strip() != "M"
        return (MINOR if is_minor else MAJOR)[(root + semitones) % 12] + mode
    return None
