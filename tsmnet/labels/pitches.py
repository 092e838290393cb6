"""Transposes keys, chords and notes, as tags and labels spell them."""

import re
from collections.abc import Sequence

from tsmnet.errors import UsageError

MAJOR = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
MINOR = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B")
NAMED = re.compile(
    r"([A-G])([#♯b♭]?)( ?(?:maj|major|dur)?|( ?(?:m|min|minor|moll)))", re.IGNORECASE
)
WHEEL = re.compile(r"(0?[1-9]|1[0-2])([ABDM])", re.IGNORECASE)  # Camelot's, or Open Key's
FIFTH = 7  # semitones, and also the steps of the wheel in a semitone
ROOT = r"([A-G])([#♯b♭]{0,2})"
# Harte's `Bb:min7/b3`, whose bass is an interval, or a lead sheet's `Bbm7/Db`.
CHORD = re.compile(rf"{ROOT}(:[^/]*|(?:maj|min|dim|aug|sus|add|[mM\d#b+(),-])*)(/.+)?")
NOTE = re.compile(rf"{ROOT}(-?\d)")
NO_CHORD = ("N", "X", "N.C.", "")
HIGHEST_NOTE = 127


def transposed(key: str, semitones: int) -> str | None:
    """None if it is no key that we know."""
    if found := WHEEL.fullmatch(key.strip()):
        number = (int(found[1]) - 1 + FIFTH * semitones) % 12 + 1
        return f"{number:0{2 * found[1].startswith('0')}d}{found[2]}"
    if found := NAMED.fullmatch(key.strip()):
        letter, sign, mode, minor = found.groups()
        is_minor = minor and minor.strip() != "M"
        return (MINOR if is_minor else MAJOR)[(_step(letter.upper(), sign) + semitones) % 12] + mode
    return None


def whole(semitones: float) -> int:
    if semitones % 1:
        raise UsageError(f"notes and chords cannot be transposed by {semitones:g} semitones")
    return int(semitones)


def transposed_number(note: int, semitones: float) -> int:
    """Of MIDI."""
    if not 0 <= note + whole(semitones) <= HIGHEST_NOTE:
        raise UsageError(f"the note {note} would leave MIDI's range")
    return note + int(semitones)


def transposed_note(note: str, semitones: float) -> str:
    if not (found := NOTE.fullmatch(note)):
        return note
    octave, step = divmod(_step(found[1], found[2]) + whole(semitones), 12)
    return f"{MAJOR[step]}{int(found[3]) + octave}"


def transposed_chord(chord: str, semitones: float) -> str:
    if chord in NO_CHORD:
        return chord
    if not (found := CHORD.fullmatch(chord)):
        raise UsageError(f"{chord!r} is no chord that can be transposed")

    def root(match: re.Match[str]) -> str:
        return MAJOR[(_step(match[1], match[2]) + whole(semitones)) % 12]

    return root(found) + found[3] + re.sub(ROOT, root, found[4] or "")


def transposed_names(names: Sequence[str], semitones: float) -> list[str]:
    """A file's labels, which may be chords, notes, or words that have no pitch."""
    named = {name for name in names if name not in NO_CHORD}
    chords = {name for name in named if CHORD.fullmatch(name)}
    if not named or len(chords) < 0.75 * len(named):  # phones and words have a few such by chance
        return list(names)
    if all(map(NOTE.fullmatch, named)) and any(name[-1] not in "5679" for name in named):
        return [transposed_note(name, semitones) for name in names]
    if all(len(name) == 1 for name in named) or all(map(NOTE.fullmatch, named)):
        example = min(named)
        raise UsageError(f"{example} could be a chord or something else; write it as in C:maj")
    return [transposed_chord(name, semitones) for name in names]


def _step(letter: str, signs: str) -> int:
    return MAJOR.index(letter) + sum(1 if sign in "#♯" else -1 for sign in signs)
