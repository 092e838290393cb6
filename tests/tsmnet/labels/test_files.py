import io

import mido
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.clicks import MUSICNET
from tests.tsmnet.labels.test_fields import BENT
from tsmnet.errors import UsageError
from tsmnet.labels.fields import FieldRules
from tsmnet.labels.files import Following, moved_file

GRID = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n'
GRID += '0\n{}\n<exists>\n1\n"TextTier"\n"a"\n0\n{}\n1\n{}\n"1 ""2"""\n'
FILES = [
    (".ctm", ";; 1 2\na 1 0.50 1.00 é 0.9\n", ";; 1 2\na 1 1.000 1.500 é 0.9\n"),
    (".rttm", "SPEAKER a 1 2 1 <NA> <NA> s1\n", "SPEAKER a 1 3.000 1.000 <NA> <NA> s1\n"),
    (".lab", "0.0 0.5 N\n0.5 2 C:maj\n", "0.000 1.000 N\n1.000 3.000 C:maj\n"),
    (".lab", "0 5000000 a\n5000000 20000000 b\n", "0 10000000 a\n10000000 30000000 b\n"),
    (".lab", "1984 was a year\n", "1984 was a year\n"),
    (".txt", "3.5 million people came\n", "3.5 million people came\n"),
    (".txt", "42\n", "42\n"),
    (".txt", "Beats\n\n0,5\n2,0\n", "Beats\n\n1,000\n3,000\n"),
    (
        ".txt",
        "0.5\t2.0\t\n\\\t100\t200\n3.0\t3.0\tb c\n",
        "1.000\t3.000\t\n\\\t100\t200\n4.000\t4.000\tb c\n",
    ),
    (".txt", '"0.5"\t"2.0"\t"a"\n', '1.000\t3.000\t"a"\n'),
    (".beats", "0.5 1\n1.5 2\n2.5 3\n", "1.000 1\n2.500 2\n3.500 3\n"),
    (".csv", '0.5,"1.1"\n2.0,"1.2"\n', '1.000,"1.1"\n3.000,"1.2"\n'),
    (
        ".csv",
        MUSICNET + "500,2000,1,60,1.5,0.5,Eighth\n",
        MUSICNET + "2000,6000,1,60,1.5,0.5,Eighth\n",
    ),
    (".csv", "Title\n\nStart;End;Text\n0,5;2;a, b\n;;\n", 'Start,End,Text\n1.0,3.0,"a, b"\n'),
    (".phn", "0 500 h#\n500 2000 sh\n", "0 2000 h#\n2000 6000 sh\n"),
    (".textgrid", GRID.format(2, 2, 0.5), GRID.format(3.0, 3.0, 1.0).replace("\n0\n", "\n0.0\n")),
]


def moved(kind, content, semitones=0):
    return moved_file(kind, content, Following.of(BENT, FieldRules(), semitones))


@pytest.mark.parametrize(("kind", "old", "new"), FILES)
@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_only_the_times_change(kind, old, new, end, encoding):
    result = moved(kind, old.replace("\n", end).encode(encoding))
    is_a_table = "Start" in old or "start" in old  # which comes out clean
    assert result == (new.encode() if is_a_table else new.replace("\n", end).encode(encoding))


@given(st.sampled_from(FILES), st.integers(0, 90), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_file_is_moved_or_refused(file, at, damage, cut):
    content = file[1].encode()
    try:
        assert isinstance(moved(file[0], content[:at] + damage + content[at + cut :], 1), bytes)
    except UsageError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("labels", "transposed"),
    [
        ("N Bb:min7/b3 F#m/A", "N C:min7/b3 Abm/B"),
        ("B3 C#4 G5", "Db4 Eb4 A5"),
        ("B AH D sil", "B AH D sil"),
        ("A B A", "could be a chord"),
        ("220.5 110", "may be a pitch"),
    ],
)
def test_chords_and_notes_are_transposed_or_refused(labels, transposed):
    content = "".join(f"{n}.0 {n}.5 {label}\n" for n, label in enumerate(labels.split())).encode()
    try:
        assert moved(".lab", content, 2).decode().split()[2::3] == transposed.split()
    except UsageError as error:
        assert transposed in str(error)


def midi(deltas):
    track = mido.MidiTrack([mido.MetaMessage("key_signature", key="F")])
    for number, delta in enumerate(deltas):
        track.append(mido.Message("note_on", note=60, channel=9 * (number % 2), time=delta))
    tempos = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=300_000, time=500)])
    mido.MidiFile(tracks=[tempos, track]).save(file=(file := io.BytesIO()))
    return file.getvalue()


def played(content):
    messages = list(mido.MidiFile(file=io.BytesIO(content)))
    times = np.cumsum([message.time for message in messages])
    return [(time, m.note) for time, m in zip(times, messages, strict=True) if m.type == "note_on"]


@given(st.lists(st.integers(0, 900), min_size=1, max_size=12))
def test_midi_keeps_its_ticks_and_each_note_lands_on_the_map(deltas):
    new = moved(".mid", midi(deltas), 2)
    wanted = [
        (BENT(time, "s"), 60 if n % 2 else 62) for n, (time, _) in enumerate(played(midi(deltas)))
    ]
    np.testing.assert_allclose(played(new), wanted, atol=1e-3)
    signature, *notes, _ = mido.MidiFile(file=io.BytesIO(new)).tracks[1]
    assert (signature.key, [note.time for note in notes]) == ("G", deltas)
    with pytest.raises(UsageError, match=r"0\.5 semitones"):
        moved(".mid", midi(deltas), 0.5)


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        (".txt", "n/a\t1.25\ta\n1.25\t2.5\tb\n2.5\t3.0\tc\n", "line 1"),
        (".lab", "0.0 1.25 a\n1.25 ? b\n2.5 3.0 c\n", "line 2"),
        (".csv", 'start,end\n1,"1,200.5"\n', "1,200.5"),
        (".csv", MUSICNET + '"9,182",9900,1,60,1,1,Half\n', "9,182"),
        (".ctm", "a 1 x 0.5 word\n", "line 1"),
        (".textgrid", GRID.format(2, 2, 0.5)[:-12], "cut off"),
    ],
)
def test_a_time_that_cannot_be_read_is_named_and_never_left_as_it_was(kind, text, cause):
    with pytest.raises(UsageError, match=cause):
        moved(kind, text.encode())
