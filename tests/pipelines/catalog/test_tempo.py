"""`--bpm TO`: each file's own tempo is found."""

import struct
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import soundfile
from mediafile import MediaFile

from tests.support.audio import ffmpeg, noise, read_audio, tone, write
from tests.support.installs import needs_full_install
from tests.support.loops import sample
from tsmnet import TsmnetError, stretch_file
from tsmnet.audio.metadata.chunks import append_chunks, read_chunks

RATE = 22050


@pytest.fixture(autouse=True)
def in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loop(name, beats, bpm, tag=None):
    path = write(Path("loops", name), tone(60 * beats / bpm))
    if tag:
        (tags := MediaFile(path)).bpm = tag
        tags.save()
    return path


def acid(flags, bpm):
    return b"acid", struct.pack("<IHHfIHHf", flags, 0, 0x8000, 0, 4, 4, 4, bpm)


def ledger(*columns):
    rows = pq.read_table("out/.tsmnet/ledger.parquet").to_pylist()
    return {row["output"]: tuple(row[column] for column in columns) for row in rows}


def test_an_apple_loop_tells_its_tempo_by_its_beats(tsmnet):
    for name, beats in (("loop.aiff", 8), ("hit.aiff", 0)):
        append_chunks(loop(name, 8, 96), [(b"basc", struct.pack(">IIH", 1, beats, 0).ljust(84))])
    tsmnet("stretch", "loops", "out", "--bpm", 120)
    assert ledger("tempo_from", "source_bpm") == {
        "loop.aiff": ("Apple Loops chunk", 96),
        "hit.aiff": ("one-shot", None),
    }
    assert soundfile.info("out/loop.aiff").frames == 4 * RATE


def test_a_folder_comes_out_at_one_tempo_to_the_sample(tsmnet):
    loop("tagged.flac", 8, 150, tag=150)
    loop("pad_90bpm.wav", 4, 90)
    loop("rounded.wav", 4, 136.88, tag=137)
    loop("bass_97_g.wav", 4, 97)
    append_chunks(loop("acid.wav", 4, 87.5), [acid(0, 87.5)])
    append_chunks(loop("crash.wav", 4, 100), [acid(1, 120)])
    loop("kick_128bpm.wav", 0.5, 128)
    told = tsmnet("stretch", "loops", "out", "--bpm", 120)
    assert ledger("tempo_from", "source_bpm") == {
        "tagged.flac": ("tag", 150),
        "pad_90bpm.wav": ("name", 90),
        "rounded.wav": ("tag", pytest.approx(136.88, abs=0.01)),
        "bass_97_g.wav": ("name", pytest.approx(97, abs=0.01)),
        "acid.wav": ("ACID chunk", 87.5),
        "crash.wav": ("one-shot", None),
        "kick_128bpm.wav": ("one-shot", None),
    }
    for file in Path("loops").iterdir():
        output = Path("out", file.name)
        if file.stem in ("crash", "kick_128bpm"):
            assert f"{file.name}: it is a one-shot" in told.err
            assert (read_audio(output)[0] == read_audio(file)[0]).all()
        else:
            assert soundfile.info(output).frames == (4 if file.stem == "tagged" else 2) * RATE
            assert MediaFile(output).bpm == 120
    assert read_chunks(Path("out/acid.wav")) == [acid(0, 120)]
    assert "7 up to date" in tsmnet("stretch", "loops", "out", "--bpm", 120).out
    # Its name still says 90.
    assert stretch_file("out/pad_90bpm.wav", "again.wav", bpm=60).seconds == 4


def test_a_loop_still_joins():
    source = write(Path("pad_90bpm.wav"), tone(8 / 3, pitch=225), subtype="FLOAT")
    (audio,), _ = read_audio(stretch_file(source, "b.wav", bpm=131).path)
    assert abs(audio[0] - 2 * audio[-1] + audio[-2]) < 0.01


@pytest.mark.parametrize("name", ["a.mp3", "a.m4a", "a.ogg", "a.aiff", "a.mka"])
def test_a_song_of_any_format_gets_the_new_tempo_in_its_tags(name):
    song = ffmpeg("-i", write(Path("song.wav"), noise(3.25)), Path(f"Song (100 BPM) {name}"))
    result = stretch_file(song, name, bpm=125)
    assert result.seconds == pytest.approx(result.source_seconds * 0.8, abs=1e-4)
    assert "the tempo came from the name: 100 bpm" in result.notes
    assert "the tempo came from the tag: 125 bpm" in stretch_file(name, "b.wav", bpm=90).notes


def test_sources_that_disagree_are_named_with_the_flag_and_a_manifest_settles_it(tsmnet):
    source = loop("pad_90bpm.flac", 4, 90, tag=150)
    loop("fine_90bpm.wav", 4, 90)
    told = tsmnet("stretch", "loops", "out", "--bpm", 120, status=1).err
    assert "its tag says 150 bpm, but its name says 90; give its tempo as --bpm FROM:TO" in told
    assert [file.name for file in Path("out").glob("*_*")] == ["fine_90bpm.wav"]
    Path("loops/list.csv").write_text("Loops\n\nFile;BPM\npad_90bpm.flac;90,0\nfine_90bpm.wav;\n")
    tsmnet("stretch", "loops/list.csv", "out", "--bpm", 120)
    assert ledger("tempo_from", "output_seconds")["pad_90bpm.flac"] == ("manifest", 2)
    tsmnet("stretch", source, "outright.flac", "--bpm", "90:120")
    assert MediaFile("outright.flac").bpm == MediaFile("out/pad_90bpm.flac").bpm == 120


def test_a_manifests_own_tempo_column_matters_only_with_bpm(tsmnet):
    loop("a.wav", 1, 90)
    Path("loops/list.csv").write_text("path,tempo\na.wav,allegro\n")
    told = tsmnet("stretch", "loops/list.csv", "out", "--bpm", 120, status=2).err
    assert "line 2: the bpm 'allegro' is not a tempo" in told
    tsmnet("stretch", "loops/list.csv", "out", "--speed", 2)


def test_sidecars_follow_the_tempo_that_was_found(tsmnet):
    loop("a_90bpm.wav", 4, 90).with_suffix(".lrc").write_text("[00:02.00]la")
    tsmnet("stretch", "loops", "out", "--bpm", 120, "--sidecars")
    stretch_file("loops/a_90bpm.wav", "b.wav", bpm=120, sidecars=True)
    assert Path("out/a_90bpm.lrc").read_text() == Path("b.lrc").read_text() == "[00:01.50]la"


@needs_full_install
def test_detection_is_right_or_says_why_not(tsmnet):
    for name in ("loop_amen", "loop_electric", "loop_compus", "loop_weirdo", "drum_cymbal_open"):
        write(Path("loops", f"{name}.flac"), *sample(name))
    told = tsmnet("stretch", "loops", "out", "--bpm", 120, status=1).err
    assert "loop_amen.flac: its tempo was detected as 136.9 bpm; if that is wrong" in told
    assert "loop_compus.flac: it states no tempo, and could be at 148 or 74 bpm" in told
    assert "loop_weirdo.flac: it states no tempo, and has no steady beat" in told
    assert "drum_cymbal_open.flac: it is a one-shot" in told
    found = ledger("tempo_from", "output_seconds")
    assert found["loop_amen.flac"] == found["loop_electric.flac"] == ("detection", 2)


@needs_full_install
def test_a_long_sound_without_hits_is_no_one_shot():
    with pytest.raises(TsmnetError, match="has no steady beat"):
        stretch_file(write(Path("strings.wav"), tone(21) + noise(21, level=1e-3)), "b.wav", bpm=120)


def test_without_librosa_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "librosa", None)
    with pytest.raises(TsmnetError, match="pip install librosa"):
        stretch_file(write(Path("a.wav"), noise(2)), "b.wav", bpm=120)
