"""What a file says about its own sound stays true, or goes with a note."""

import struct

import mutagen
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from mutagen import id3

from tests.support.audio import ffmpeg, read_audio, tone, write
from tests.support.beeps import RATE, beeps
from tsmnet import stretch_file
from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chunks import Chunk, append_chunks, packed, read_chunks
from tsmnet.audio.metadata.markers import copy_chunks, marked_loops
from tsmnet.audio.metadata.tag_values import transposed
from tsmnet.audio.read.decode import AudioReader
from tsmnet.text.subtitles import retime_lyrics


def sampler(start, stop, note=57):
    return struct.pack("<15I", 0, 0, 22675, note, 0, 0, 0, 1, 0, 1, 0, start, stop - 1, 0, 0)


def described(scale, note):
    one = round(RATE * scale)
    cues = (struct.pack("<II4sIII", n, n * one, b"data", 0, 0, n * one) for n in (1, 2))
    labels = packed(b"labl", b"\1\0\0\0Verse\0") + packed(b"ltxt", struct.pack("<II12x", 2, one))
    return [
        (b"smpl", sampler(one, 3 * one, note)),
        (b"cue ", struct.pack("<I", 2) + b"".join(cues)),
        (b"LIST", b"adtl" + labels),
        (b"acid", struct.pack("<IHHfIHHf", 2, note, 0x8000, 0, 8, 4, 4, 120 / scale)),
        (b"iXML", b"<BWFXML><SCENE>4</SCENE></BWFXML>"),
    ]


def stretched(source, name=None, **options):
    result = stretch_file(source, source.with_name(name or f"out{source.suffix}"), 0.8, **options)
    return result.path, " ".join(result.notes)


@pytest.mark.parametrize("pitch", [0, 2])
def test_a_wavs_loop_cues_labels_and_tempo_follow(tmp_path, pitch):
    append_chunks(source := write(tmp_path / "a.wav", beeps(), RATE), described(1, 57))
    output, notes = stretched(source, pitch=pitch)
    assert read_chunks(output) == described(1.25, 57 + pitch) and not notes
    assert marked_loops(read_chunks(output)) == [range(55125, 165375)]
    assert mutagen.File(output).tags is None  # no second copy of the cues, as chapters
    assert "smpl chunk, cue chunk" in stretched(source, "out.flac")[1]


def test_an_aiffs_markers_follow(tmp_path):
    source = write(tmp_path / "a.aiff", beeps(), RATE)
    marks = struct.pack(">HHI2pHI4p", 2, 1, RATE, b"a", 2, 3 * RATE, b"end")
    append_chunks(source, [(b"MARK", marks), (b"INST", struct.pack(">B7x3H6x", 60, 1, 1, 2))])
    chunks = read_chunks(stretched(source, pitch=-3)[0])
    assert marked_loops(chunks) == [range(55125, 165375)] and dict(chunks)[b"INST"][0] == 57


@pytest.mark.parametrize(("pitch", "note"), [(0, 50), (2, 52), (0.5, 0)])
def test_an_apple_loop_keeps_its_beats_and_moves_its_key(tmp_path, pitch, note):
    source = write(tmp_path / "a.aiff", beeps(), RATE)
    append_chunks(source, [(b"basc", struct.pack(">2I5H66x", 1, 8, 50, 1, 4, 4, 0))])
    told = soundfile.info(stretched(source, pitch=pitch)[0], verbose=True).extra_info
    assert "Num Beats : 8" in told and f"Root Note : {note:#X}".lower() in told.lower()


@pytest.mark.parametrize(("start", "stop"), [(0, 2 * RATE), (RATE // 2, 3 * RATE // 2)])
def test_a_marked_loop_joins_without_a_click(tmp_path, start, stop):
    source = write(tmp_path / "a.wav", tone(2, RATE, 221) + tone(2, RATE, 331), RATE)
    append_chunks(source, [(b"smpl", sampler(start, stop))])
    output, _ = stretched(source)
    audio, (loop,) = read_audio(output)[0][0], marked_loops(read_chunks(output))
    played = np.r_[audio[: loop.stop], audio[loop.start :]]
    assert np.abs(np.diff(played, 2)).max() < 0.005  # the tones themselves bend by 0.0013


def test_bext_stays_and_what_is_measured_goes(tmp_path):
    facts = ("-metadata", "description=Scene 4", "-metadata", "time_reference=158760000")
    plain = write(tmp_path / "a.wav", beeps(), RATE)
    source = ffmpeg("-i", plain, "-write_bext", 1, *facts, tmp_path / "b.wav")
    append_chunks(source, [(b"strc", b"slices"), (b"iXML", b"<A><LOUDNESS>1</LOUDNESS></A>")])
    output, notes = stretched(source)
    with AudioReader(output) as reader:
        assert reader.metadata["time_reference"] == "158760000"
    assert dict(read_chunks(output))[b"bext"].startswith(b"Scene 4\0")
    assert dict(read_chunks(output))[b"iXML"] == b"<A></A>"
    assert "strc chunk, LOUDNESS in iXML" in notes


@given(st.integers(0, 4), st.integers(0, 60), st.binary(max_size=8), st.integers(0, 70))
def test_a_damaged_chunk_is_kept_or_named(tmp_path_factory, index, at, damage, length):
    file = write(tmp_path_factory.getbasetemp() / "chunks.wav", tone(0.01))
    chunks = [*map(Chunk._make, described(1, 57))]
    name, content = chunks[index]
    chunks[index] = Chunk(name, (content[:at] + damage + content[at + len(damage) :])[:length])
    assert len(marked_loops(chunks)) <= 1
    dropped = copy_chunks(file, chunks, file, Change(lambda t: 2 * t, 0.5, 1, RATE, RATE))
    assert len(read_chunks(file)) + len(dropped) == len(chunks)


def test_a_games_tags_follow(tmp_path):
    tags = mutagen.File(source := write(tmp_path / "a.ogg", beeps(), RATE))
    tags.update(LOOPSTART="44100", LOOPLENGTH="88200", INITIALKEY="Am")
    tags.update(REPLAYGAIN_TRACK_PEAK="0.1", LYRICS="[00:01.00]one\n[00:03.00]at [00:03.00]")
    tags.save()
    output, notes = stretched(source, pitch=2)
    assert {key: value for key, (value,) in mutagen.File(output).items() if key != "encoder"} == {
        "loopstart": "55125",
        "looplength": "110250",
        "initialkey": "Bm",
        "lyrics": "[00:01.25]one\n[00:03.75]at [00:03.00]",
    }
    assert "replaygain_track_peak" in notes
    assert "initialkey" in stretched(source, pitch=0.5)[1]
    as_id3 = mutagen.File(stretched(source, "out.mp3")[0])
    assert [str(as_id3[f"TXXX:LOOP{part}"]) for part in ("START", "LENGTH")] == ["55125", "110250"]


def test_id3_tags_follow_and_a_beat_grid_goes(tmp_path):
    source, tags = write(tmp_path / "a.mp3", beeps(), RATE), id3.ID3()
    for frame in (
        id3.TKEY(3, "8A"),
        id3.USLT(3, text="[00:01.00]one"),
        id3.GEOB(3, desc="Serato BeatGrid", data=b"grid"),
    ):
        tags.add(frame)
    tags.save(source)
    output, notes = stretched(source, pitch=1)
    tags = id3.ID3(output)
    assert (str(tags["TKEY"]), tags.getall("USLT")[0].text) == ("3A", "[00:01.25]one")
    assert not tags.getall("GEOB") and "Serato BeatGrid" in notes


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.ogg"])
def test_the_speakers_keep_their_names_or_a_note_says_so(tmp_path, name):
    plain = write(tmp_path / "a.wav", tone(channels=4))
    source = ffmpeg("-i", plain, "-af", "channelmap=channel_layout=3.1", tmp_path / "b.wav")
    output, notes = stretched(source, name)
    with AudioReader(output) as reader:
        expected = ("quad", True) if name == "out.ogg" else ("3.1", False)
        assert (reader.info.layout, "3.1 is now quad" in notes) == expected


@pytest.mark.parametrize(
    ("key", "moved"),
    [
        ("Bb", "C"),
        ("bbm", "Cm"),
        ("F# minor", "G# minor"),
        ("12B", "2B"),
        ("01m", "03m"),
        ("o", None),
    ],
)
def test_keys_move(key, moved):
    assert transposed(key, 2) == moved


def test_lyrics_keep_their_offset_and_their_spelling():
    text = "[offset:+1000]\r[length: {}]\r\n[{}][{}] <{}>at 00:03.00\n"
    before = text.format("01:00", "0:03:50", "00:41.000", "00:04,00")
    after = text.format("02:00.00", "0:06:00", "01:21.000", "00:07,00")
    assert retime_lyrics(before, lambda seconds: 2 * seconds) == after


@given(st.lists(st.sampled_from([*"[]<>:.\n\r a", "01", "[00:01.50]", "<1:2>"])).map("".join))
def test_only_times_change_in_lyrics(text):
    def words(text):
        return text.translate(dict.fromkeys(map(ord, "0123456789.")))

    assert retime_lyrics(text, float) == text
    assert words(retime_lyrics(text, lambda seconds: 3 * seconds)) == words(text)
