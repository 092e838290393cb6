"""Label files beside audio: CTM, RTTM, TextGrid, `.lab`, lists of beats, tables and MIDI."""

import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from tsmnet.errors import UsageError, first_line
from tsmnet.labels import pitches
from tsmnet.labels.fields import FieldRules, Row, moved_row
from tsmnet.labels.motion import SAMPLES, SECONDS, Move
from tsmnet.text.delimited import Table, field_name
from tsmnet.text.documents import parse_json
from tsmnet.text.encodings import decode_text, iterate_lines, lossless_text
from tsmnet.text.numbers import NUMBER, parse_number

# The columns of a recording's name, of a start and of a duration.
SEGMENT_COLUMNS = {".ctm": (0, 2, 3), ".rttm": (1, 3, 4)}
MIDI_SUFFIXES = (".mid", ".midi")
LIST_SUFFIXES = (".lab", ".beats", ".onsets", ".txt", ".csv", ".tsv")
SAMPLE_SUFFIXES = (".phn", ".wrd")  # TIMIT's
LABEL_SUFFIXES = (*SEGMENT_COLUMNS, *MIDI_SUFFIXES, *LIST_SUFFIXES, *SAMPLE_SUFFIXES, ".textgrid")
MUSICNET = {"start_time", "end_time", "instrument", "note"}
MUSICNET_RULES = FieldRules.parse(
    ["start_time:samples", "end_time:samples"], ["start_beat", "end_beat"]
)
QUOTED_TIMES = re.compile(r'^"\d+(\.\d+)?"([\t;,]"\d+(\.\d+)?")?|^"\d+,\d+"([\t;]"\d+,\d+")?')
HTK_UNITS = 10**7  # a second
LONGEST_LAST_LABEL = 600  # seconds
DRUM_CHANNEL = 9
MIDI_ERROR = 2e-4  # seconds that an event may be off before the tempo changes
QUOTED_OR_NUMBER = re.compile(rf'"(?:[^"]|"")*"|\[\d*\]|![^\n]*|(?<![\w.]){NUMBER}', re.IGNORECASE)


@dataclass(frozen=True)
class Following:
    """What a label file is moved by."""

    move_of: Callable[[str | None], Move]  # by a recording's name in the file, if it has those
    rules: FieldRules
    semitones: float

    @classmethod
    def of(cls, move: Move, rules: FieldRules, semitones: float) -> "Following":
        return cls(lambda _: move, rules, semitones)


def moved_file(kind: str, content: bytes, following: Following) -> bytes:
    """`kind` is the suffix, in lower case. A file without times comes back as it is."""
    if kind in MIDI_SUFFIXES:
        return _midi(content, following.move_of(None), following.semitones)
    if found := rows_in(kind, content, following.rules):
        rows, rules, write = found
        move = following.move_of(None)
        return write([moved_row(row, rules, move, following.semitones) for row in rows])
    if kind not in LABEL_SUFFIXES:
        return content
    try:
        text, encode = lossless_text(content)
        if kind in SEGMENT_COLUMNS:
            return encode("".join(_segments(text, SEGMENT_COLUMNS[kind], following.move_of)))
        if kind == ".textgrid":
            return encode(_text_grid(text, following))
        return encode(_listed(text, kind, following))
    except UnicodeError:
        raise UsageError("not text, or damaged; save it as UTF-8") from None


def rows_in(
    kind: str, content: bytes, rules: FieldRules
) -> tuple[list[Any], FieldRules, Callable[[list[Any]], bytes]] | None:
    """Of a file with named fields: its rows, their rules, and how to write such rows."""
    if kind == ".json":
        try:
            document = parse_json(decode_text(content, "the file"))
        except ValueError as error:
            raise UsageError(f"not JSON: {first_line(error)}") from None
        return [document], rules, lambda rows: json_bytes(rows[0])
    if kind not in (".csv", ".tsv"):
        return None
    if not (table := Table.find(decode_text(content, "the file"), "the file", _is_header, kind)):
        return None
    rows = list[Row]()
    for line, row in table.rows():
        if isinstance(row, str):
            raise UsageError(f"line {line}: {row}")
        rows.append(row)
    if set(map(field_name, table.header)) >= MUSICNET:
        rules = replace(MUSICNET_RULES, kept=(*MUSICNET_RULES.kept, *rules.kept))
    return rows, rules, lambda moved: "".join(table.lines(table.header, moved)).encode()


def json_bytes(document: Any) -> bytes:
    """Text stays readable, unless it holds half a surrogate pair."""
    return json.dumps(document, ensure_ascii=False).encode(errors="backslashreplace")


def _is_header(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and all(cell and parse_number(cell) is None for cell in cells[1:])
        and (parse_number(cells[0]) is None)
    )


def recordings_in(kind: str, content: bytes) -> set[str]:
    """The names in a CTM or an RTTM. Any other file with times has one, which is empty."""
    names = set[str]()

    def record(name: str | None) -> Move:
        names.add(name or "")
        return lambda value, _: value

    moved_file(kind, content, Following(record, FieldRules(), 0))
    return names


def _segments(
    text: str, columns: tuple[int, int, int], move_of: Callable[[str | None], Move]
) -> Iterator[str]:
    for number, line in enumerate(iterate_lines(text), 1):
        parts = re.split(r"(\S+)", line)
        words = parts[1::2]
        if not words or words[0].startswith((";;", "#")) or words[0].upper() == "SPKR-INFO":
            yield line
            continue
        name, *times = (words[at] if at < len(words) else "" for at in columns)
        start, length = map(parse_number, times)
        if start is None or (length is None and times[1].upper() != "<NA>"):
            raise UsageError(
                f"line {number}: expected a start and a duration, not {line.strip()!r}"
            )
        move = move_of(name)
        parts[2 * columns[1] + 1] = _like(times[0], begin := move(start, SECONDS))
        if length is not None:
            parts[2 * columns[2] + 1] = _like(times[1], move(start + length, SECONDS) - begin)
        yield "".join(parts)


def _text_grid(text: str, following: Following) -> str:
    """Praat's long and short forms have the same values, with other words between them."""
    tokens = [m for m in QUOTED_OR_NUMBER.finditer(text) if m[0][0] not in "[!"]
    values, new, move = iter(tokens), dict[re.Match[str], str](), following.move_of(None)

    def times(count: int) -> None:
        for token in (next(values) for _ in range(count)):
            new[token] = repr(round(move(float(token[0].replace(",", ".")), SECONDS), 9))

    try:
        if "ooTextFile" not in next(values)[0] or "TextGrid" not in next(values)[0]:
            raise ValueError
        times(2)
        for _ in range(int(next(values)[0]) if "<exists>" in text else 0):
            kind, name = next(values)[0], next(values)[0]
            times(2)
            labels = []
            for _ in range(int(next(values)[0])):
                times(2 if "Interval" in kind else 1)
                labels.append(next(values))
            if following.semitones and re.search("(?i)chord|note|pitch", name):
                names = _transposed([label[0][1:-1] for label in labels], following.semitones)
                new |= {label: f'"{one}"' for label, one in zip(labels, names, strict=True)}
    except (StopIteration, ValueError, RuntimeError) as error:
        if isinstance(error, UsageError):
            raise
        raise UsageError("not a TextGrid that Praat saved as text, or cut off") from None
    by_place = {token.start(): one for token, one in new.items()}
    return QUOTED_OR_NUMBER.sub(lambda token: by_place.get(token.start(), token[0]), text)


def _listed(text: str, kind: str, following: Following) -> str:
    """Lines that begin with a time, or with two. Anything else is a transcript."""
    lines = [
        QUOTED_TIMES.sub(lambda found: found[0].replace('"', ""), line)
        for line in iterate_lines(text)
    ]
    gap = next((f"({one})" for one in "\t;" if one in text), "(,)" if kind == ".csv" else r"(\s+)")
    if gap == r"(\s+)" and re.search(r"(?m)^\s*\d+\.\d+,", text):
        gap = "(,)"
    rows = {at: re.split(gap, line.strip()) for at, line in enumerate(lines)}
    # Audacity puts a label's frequencies on a line of their own, after a backslash.
    rows = {at: row for at, row in rows.items() if any(row[::2]) and row[0][:1] not in ("#", "\\")}
    timed = {at: row for at, row in rows.items() if parse_number(row[0]) is not None}
    if not _are_times([*timed.values()], len(rows), kind):
        return text
    ends = {at for at, row in timed.items() if len(row) > 2 and parse_number(row[2]) is not None}
    has_ends = 2 * len(ends) > len(timed) and _are_intervals([timed[at] for at in ends], kind)
    for at, row in rows.items():
        is_title = at < min(timed) and not any(
            re.fullmatch(r"\d+[.,]\d+", cell) for cell in row[2:3]
        )
        if (at not in timed and not is_title) or (at in timed and has_ends and at not in ends):
            raise UsageError(f"line {at + 1}: expected a time, not {lines[at].strip()!r}")
    columns = 2 if has_ends else 1
    are_whole = all(
        cell.strip().isdecimal() for row in timed.values() for cell in row[: 2 * columns : 2]
    )
    unit = SAMPLES if kind in SAMPLE_SUFFIXES else SECONDS
    last = max(parse_number(row[2 * columns - 2]) or 0 for row in timed.values())
    scale = HTK_UNITS if kind == ".lab" and are_whole and last > HTK_UNITS / 100 else 1
    move, labels = following.move_of(None), ["".join(r[2 * columns :]) for r in timed.values()]
    if following.semitones:
        labels = _transposed(labels, following.semitones, may_count=columns == 1)
    for (at, row), label in zip(timed.items(), labels, strict=True):
        for place in range(0, 2 * columns, 2):
            time = move((parse_number(row[place]) or 0) / scale, unit) * scale
            row[place] = (
                str(round(time)) if scale > 1 or unit == SAMPLES else _like(row[place], time)
            )
        lines[at] = lines[at].replace(lines[at].strip(), "".join(row[: 2 * columns]) + label, 1)
    return "".join(lines)


def _are_times(timed: Sequence[list[str]], rows: int, kind: str) -> bool:
    """A transcript may begin with a number too, but is a line or two of words."""
    if kind not in (".txt", ".lab") or not timed:
        return bool(timed)
    if 2 * len(timed) < rows:
        return False
    has_fraction = any(re.search("[.,]\\d", row[0]) for row in timed)
    if len(timed) > 1:
        return has_fraction or (kind == ".lab" and _are_intervals(timed, kind))
    is_bare = len(timed[0]) == 1 and len(re.sub(r"^\d*[.,]?", "", timed[0][0])) > 2
    return is_bare or (has_fraction and _are_intervals(timed, kind))


def _are_intervals(rows: Sequence[list[str]], kind: str) -> bool:
    """A second number may also count the beats of a bar, or be a frequency."""
    starts = [parse_number(row[0]) or 0 for row in rows]
    ends = [parse_number(row[2]) if len(row) > 2 else None for row in rows]
    if any(end is None or end < start for start, end in zip(starts, ends, strict=True)):
        return False
    if kind == ".lab" or kind in SAMPLE_SUFFIXES:
        return True
    are_counts = all(row[2].strip().isdecimal() for row in rows)
    return not are_counts and max(filter(None, ends), default=0) <= max(starts) + LONGEST_LAST_LABEL


def _transposed(labels: list[str], semitones: float, *, may_count: bool = False) -> list[str]:
    """Small whole numbers after one time count a bar's beats. Any other number may be a pitch."""
    for label in labels:
        is_count = may_count and label.strip().isdecimal() and int(label) <= 32
        if parse_number(re.split(r"[\s;]", label.strip())[0]) is not None and not is_count:
            raise UsageError(f"{label.strip()!r} may be a pitch, and cannot be transposed")
    names = pitches.transposed_names([label.strip() for label in labels], semitones)
    return [old.replace(old.strip(), new) for old, new in zip(labels, names, strict=True)]


def _like(old: str, value: float) -> str:
    """With its decimal mark and its number of decimals, but to the millisecond at least."""
    decimals = max(3, min(9, len(re.sub(r"^[^.,]*[.,]?", "", old.strip()))))
    return f"{value:.{decimals}f}".replace(".", "," if "," in old else ".")


def _midi(content: bytes, move: Move, semitones: float) -> bytes:
    """Every event keeps its tick, and so its place in the bar. Only the tempos change."""
    import mido  # takes a while to import

    try:
        song = mido.MidiFile(file=io.BytesIO(content))
    except Exception as error:  # mido raises many kinds
        raise UsageError(f"not a MIDI file, or damaged: {first_line(error)}") from None
    if song.type == 2 or song.ticks_per_beat <= 0:
        raise UsageError("MIDI of type 2, or timed in SMPTE frames, cannot be retimed")
    tracks: list[list[tuple[int, Any]]] = []
    for track in song.tracks:
        tick = 0
        tracks.append([(tick := tick + message.time, message) for message in track])
    events = sorted((event for track in tracks for event in track), key=lambda event: event[0])
    tempos = {tick: message.tempo for tick, message in events if message.type == "set_tempo"}
    ticks = sorted({0, *(tick for tick, _ in events)})
    changes = [
        (tick, mido.MetaMessage("set_tempo", tempo=tempo))
        for tick, tempo in _tempos(ticks, tempos, song.ticks_per_beat, move)
    ]
    for number, (track, old) in enumerate(zip(song.tracks, tracks, strict=True)):
        kept = [event for event in old if event[1].type != "set_tempo"]
        track.clear()
        last = 0
        for tick, message in sorted(changes * (number == 0) + kept, key=lambda event: event[0]):
            track.append(message.copy(time=tick - last, **_pitch_of(message, semitones)))
            last = tick
    song.save(file=(output := io.BytesIO()))
    return output.getvalue()


def _tempos(
    ticks: list[int], old: dict[int, int], ticks_a_beat: int, move: Move
) -> Iterator[tuple[int, int]]:
    """In microseconds a beat, from each tick at which it has to change."""
    tempo, source, output, new = 500_000, 0.0, 0.0, 0
    for tick, following in pairwise(ticks):
        tempo, beats = old.get(tick, tempo), (following - tick) / ticks_a_beat / 1e6
        source += tempo * beats
        due = move(source, SECONDS)
        if not new or tick in old or abs(output + new * beats - due) > MIDI_ERROR:
            if (new := max(1, round((due - output) / beats))) >= 1 << 24:
                raise UsageError("its tempo would be slower than MIDI can hold")
            yield tick, new
        output += new * beats


def _pitch_of(message: Any, semitones: float) -> dict[str, Any]:
    if semitones and hasattr(message, "note") and message.channel != DRUM_CHANNEL:
        return {"note": pitches.transposed_number(message.note, semitones)}
    if semitones and message.type == "key_signature":
        return {"key": pitches.transposed(message.key, pitches.whole(semitones))}
    return {}
