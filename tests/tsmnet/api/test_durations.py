"""Fitting a length, as a dubbing tool must; and files in memory, as a web service has them."""

import io
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.support.audio import encoded, mp3, strongest_pitch, tone, write
from tests.support.loops import drum_loops
from tsmnet import Stretcher, TsmnetError, stretch_file

RATE, RANGE = 22050, (0.9, 1.6)
stretch = Stretcher()


@pytest.mark.parametrize("pace", ["even", "speech"])
@pytest.mark.parametrize(("duration", "speed"), [(0.8, 1.25), (0.5, 1.6), (2, 0.9)])
def test_a_real_recording_fits_or_keeps_to_its_range(pace, duration, speed):
    whole, rate = next(iter(drum_loops()))
    audio = whole[:, :rate]
    fitted = stretch(audio, duration=duration, sample_rate=rate, speed_range=RANGE, pace=pace)
    plain = stretch(audio, speed, rate, pace=pace)
    assert fitted.shape[1] == max(round(duration * rate), plain.shape[1])
    assert np.corrcoef(fitted[0, : plain.shape[1]], plain[0])[0, 1] > 0.99
    assert not fitted[:, plain.shape[1] :].any()


def test_a_batch_takes_a_duration_for_each():
    clips = [tone(1)[0], tone(0.5)[0], np.zeros(0, "f4")]
    found = stretch.batch(clips, duration=[0.7, 1, 0.2], sample_rate=RATE, speed_range=(1, 2))
    assert [len(clip) for clip in found] == [15435, 22050, 4410]
    assert strongest_pitch(found[0], RATE) == pytest.approx(440, abs=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 1, "speed": 2}, "not both"),
        ({"speed": 2, "speed_range": RANGE}, "goes with duration"),
        ({"duration": 1, "speed_range": (2, 1)}, "the slowest and the fastest"),
        ({"duration": 1, "speed_range": 2}, "a pair"),
        ({"duration": 0}, "write a length"),
        ({"duration": 100}, "speed must be from"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(TsmnetError, match=message):
        stretch(tone(), sample_rate=RATE, **options)


def test_a_manifest_gives_durations_and_overruns_are_named(tsmnet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "abc":
        write(Path(f"{name}.wav"), tone())
    Path("list.csv").write_text("path;duration\na.wav;0,8\nb.wav;0.5\nc.wav;0:02\n")

    def lengths(folder):
        return [round(soundfile.info(f"{folder}/{name}.wav").duration, 3) for name in "abc"]

    told = tsmnet("stretch", "list.csv", "fit", "--speed-range", "0.9:1.6").err
    assert "b.wav: it does not fit at the fastest speed: 0.125 s over" in told
    assert lengths("fit") == [0.8, 0.625, 2] and told.count("does not fit") == 1
    tsmnet("stretch", "list.csv", "exact")
    assert lengths("exact") == [0.8, 0.5, 2]
    # As before there was such a column.
    assert "duration of 3 rows is not used" in tsmnet("stretch", "list.csv", "x", "--speed", 2).err
    assert lengths("x") == [0.5] * 3


def test_file_objects_give_what_paths_give(tmp_path):
    (source := tmp_path / "a.mp3").write_bytes(mp3(tone(1, 44100, channels=2)))
    for format in (None, "flac", "m4a"):
        on_disk = stretch_file(source, tmp_path / f"b.{format or 'mp3'}", 0.8).path
        result = stretch_file(
            io.BytesIO(source.read_bytes()), out := io.BytesIO(), 0.8, format=format
        )
        assert out.getvalue() == on_disk.read_bytes() and (result.path, result.seconds) == (
            None,
            1.25,
        )
    with source.open("rb") as given, (tmp_path / "c.wav").open("wb") as named:
        stretch_file(given, named, 2)
    assert soundfile.info(tmp_path / "c.wav").format == "WAV"


def test_a_failure_writes_nothing_to_a_file_object_and_an_open_source_is_safe(tmp_path):
    with pytest.raises(TsmnetError, match="the source: not audio"):
        stretch_file(io.BytesIO(b"words " * 99), out := io.BytesIO(), 0.8)
    assert not out.getvalue()
    with pytest.raises(TsmnetError, match="binary mode"):
        stretch_file(io.BytesIO(encoded(tone())), io.StringIO(), 0.8)
    source = write(tmp_path / "a.wav", tone())
    with source.open("rb") as given, pytest.raises(TsmnetError, match="the source itself"):
        stretch_file(given, source, 0.8, overwrite=True)
