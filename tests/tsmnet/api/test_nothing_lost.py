"""By default, an output holds all of its source that its format can hold."""

import re
import shutil
import struct
from pathlib import Path

import av
import mutagen
import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from mutagen import flac

from tests.support.audio import ffmpeg, noise, read_audio, strongest_pitch, tone, write
from tsmnet import Stretcher, TsmnetError, stretch_file
from tsmnet.audio.loudness import LoudnessMeter
from tsmnet.audio.read.decode import AudioReader

PLAIN, ANY = (8000, 22050, 44100, 48000), (8000, 22050, 44100, 48000, 96000)
# With their rates and most channels.
CODECS = {
    **{f"pcm_{kind}": (ANY, 16) for kind in ("s16le", "s24le", "s32le", "f32le", "s24be", "f32be")},
    **dict.fromkeys(("flac", "wavpack", "tta"), (ANY, 6)),
    "alac": (ANY, 6),
    "aac": (ANY, 6),
    "libmp3lame": (PLAIN, 2),
    "libvorbis": (PLAIN, 16),
    "libopus": ((48000,), 16),
    "ac3": ((44100, 48000), 6),
    "wmav2": ((22050, 44100), 2),
}
# With their codecs, most tracks and pictures.
CONTAINERS = {
    "wav": ("pcm_s16le pcm_s24le pcm_s32le pcm_f32le", 1, None),
    "aiff": ("pcm_s24be pcm_f32be", 1, None),
    "caf": ("pcm_s24le pcm_s32le pcm_f32le alac", 1, None),
    "w64": ("pcm_s16le pcm_f32le", 1, None),
    "au": ("pcm_s24be pcm_f32be", 1, None),
    "flac": ("flac", 1, None),
    "wv": ("wavpack", 1, None),
    "tta": ("tta", 1, None),
    "mp3": ("libmp3lame", 1, None),
    "ac3": ("ac3", 1, None),
    "wma": ("wmav2", 2, None),
    "ogg": ("libvorbis libopus flac", 2, None),
    "m4a": ("aac alac", 3, None),
    "mka": ("flac pcm_f32le pcm_s32le aac libopus libvorbis ac3", 3, None),
    "mp4": ("aac alac flac ac3 libopus", 3, "mpeg4"),
    "mov": ("aac alac pcm_s24le pcm_f32be", 3, "mpeg4"),
    "mkv": ("flac pcm_s24le aac libopus libmp3lame", 3, "mpeg4"),
    "webm": ("libopus libvorbis", 2, "libvpx"),
    "avi": ("pcm_s16le libmp3lame", 2, "mpeg4"),
}
NAMING = ("mka", "mkv", "webm", "mp4", "mov", "m4a", "ogg")  # their tracks
HARMLESS = "bit rate|speakers|silence stands in from 0.00 "  # the last: a track that starts later
LANGUAGES = ("eng", "fra", "jpn")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@st.composite
def files(draw):
    kind = draw(st.sampled_from(list(CONTAINERS)))
    codecs, most, picture = CONTAINERS[kind]
    tracks = []
    for _ in range(draw(st.integers(1, most))):
        rates, channels = CODECS[codec := draw(st.sampled_from(codecs.split()))]
        channels = min(channels, 6) if kind in ("mp4", "avi") else channels
        counts = [count for count in (1, 2, 6, 16) if count <= channels]
        tracks.append((codec, draw(st.sampled_from(rates)), draw(st.sampled_from(counts))))
    return kind, tracks, picture if draw(st.booleans()) else None


def made(kind, tracks, picture):
    inputs, words = [], ["-strict", -2, "-metadata", "artist=Someone"]
    for at, (codec, rate, channels) in enumerate(tracks):
        sound = np.tile(tone(0.8, rate, 300 + 200 * at, level=0.1), (channels, 1))
        inputs += ["-i", write(Path(f"{at}.wav"), sound, rate, "FLOAT")]
        words += ["-map", at, f"-c:a:{at}", codec]
        words += [f"-mapping_family:a:{at}", 255] * (codec == "libopus" and channels > 8)
        for tag in (f"language={LANGUAGES[at]}", f"title=Stem {at}", f"handler_name=Stem {at}"):
            words += [f"-metadata:s:a:{at}", tag] * (kind in NAMING)
    if picture:
        inputs += ["-f", "lavfi", "-i", "testsrc=s=32x32:d=0.8:r=10"]
        words += ["-map", len(tracks), "-c:v", picture]
    return Path(ffmpeg(*inputs, *words, f"in.{kind}"))


def described(file):
    """Each track's facts and sound, and the frames of its picture."""
    with av.open(file) as container:
        indexes = [stream.index for stream in container.streams.audio]
        frames = len([*container.decode(video=0)]) if container.streams.video else 0
    tracks = []
    for index in indexes:
        with AudioReader(file, keeps_clock=True, track=index) as reader:
            name = reader.track_name or reader.metadata.get("title")
            facts = reader.info, reader.language, name, reader.metadata.get("artist")
            tracks.append((*facts, np.hstack([*reader.blocks()])))
    return tracks, frames


@settings(max_examples=40)
@given(files(), st.sampled_from([0.8, 1.25]))
@example(("caf", [("pcm_s24le", 48000, 16)], None), 0.8)
@example(("ogg", [("flac", 44100, 2)], None), 0.8)
@example(("mov", [("pcm_s24le", 48000, 2)], None), 0.8)
@example(("mp4", [("flac", 44100, 2), ("aac", 48000, 6)], "mpeg4"), 0.8)
def test_any_file_comes_out_with_all_that_it_had(file, speed):
    shutil.rmtree("out", ignore_errors=True)
    before = (source := made(*file)).read_bytes()
    result = stretch_file(source, "out/", speed)
    (old, old_frames), (new, frames) = described(source), described(result.path)
    assert source.read_bytes() == before and [*Path("out").iterdir()] == [
        Path("out", result.path.name)
    ]
    assert frames == old_frames and len(new) == len(old)
    assert not [note for note in result.notes if not re.search(HARMLESS, note)]
    for at, ((was, *names, sound), (now, *new_names, output)) in enumerate(
        zip(old, new, strict=True)
    ):
        assert (now.sample_rate, now.channels) == (was.sample_rate, was.channels)
        assert (now.bits or 0) >= (was.bits or 0) and now.is_float >= was.is_float
        assert [new for new, name in zip(new_names, names, strict=True) if name] == [
            *filter(None, names)
        ]
        rate = was.sample_rate
        assert output.shape[1] == pytest.approx(sound.shape[1] / speed, abs=0.07 * rate)
        assert strongest_pitch(output[0], rate) == pytest.approx(300 + 200 * at, abs=2)
        full = np.arange(was.channels) != 3  # codecs keep only the bass of an LFE
        np.testing.assert_allclose(output[full].std(1), sound[full].std(1), rtol=0.2)


def test_a_format_of_one_track_takes_the_default_and_names_the_rest():
    source = made("mka", [("flac", 8000, 1)] * 3, None)
    default = ["-disposition:a:0", 0, "-disposition:a:1", "default"]
    result = stretch_file(ffmpeg("-i", source, "-map", 0, *default, "b.mka"), "out.flac", 0.8)
    assert strongest_pitch(read_audio(result.path)[0][0], 8000) == pytest.approx(500, abs=2)
    assert "track 0 (Stem 0, eng), track 2 (Stem 2, jpn)" in " ".join(result.notes)


@pytest.mark.parametrize("name", ["out.m4a", "out.mka"])
def test_several_tracks_keep_their_cover_and_tags(name):
    source = made("m4a", [("aac", 44100, 1)] * 2, None)
    cover = Path(ffmpeg("-f", "lavfi", "-i", "color=s=16x16", "-frames", 1, "a.png")).read_bytes()
    tags = mutagen.File(source)
    tags["covr"], tags["----:com.apple.iTunes:MOOD"] = [mutagen.mp4.MP4Cover(cover, 14)], [b"Calm"]
    tags.save()
    with AudioReader(stretch_file(source, name, 0.8).path) as reader:
        assert reader.metadata["mood"] == "Calm" and len(reader.tracks) == 2
        assert bytes(next(reader.container.demux(video=0))) == cover


def test_an_rf64_keeps_its_start_time_and_tags(monkeypatch):
    monkeypatch.setattr("tsmnet.audio.write.encode.RIFF_LIMIT", 1000)  # in place of 4 GiB
    words = ["-write_bext", 1, "-metadata", "time_reference=172800000", "-metadata", "title=Take"]
    source = ffmpeg("-i", write(Path("a.wav"), tone()), *words, "b.wav")
    result = stretch_file(source, "out.wav", 0.8, model="wsola")
    with AudioReader(result.path) as reader:
        assert (reader.metadata["time_reference"], reader.metadata["title"]) == (
            "172800000",
            "Take",
        )
    assert result.path.read_bytes().startswith(b"RF64") and not result.notes
    assert soundfile.info(result.path).frames == round(22050 / 0.8)


def test_a_flacs_cue_sheet_is_retimed():
    file, sheet = flac.FLAC(write(Path("a.flac"), tone(2, 44100), 44100)), flac.CueSheet(None)
    for number, start in ((1, 0), (2, 588 * 60), (170, 88200)):
        sheet.tracks.append(track := flac.CueSheetTrack(number, start))
        track.indexes = [flac.CueSheetTrackIndex(1, 0)] * (number < 100)
    file.metadata_blocks.append(sheet)
    file.save()
    assert not stretch_file("a.flac", "out.flac", 0.8).notes
    tracks = flac.FLAC("out.flac").cuesheet.tracks
    assert [track.start_offset for track in tracks] == [0, 44100, 110250]


@pytest.mark.parametrize(
    ("name", "dest", "starts"),
    [
        ("a.mka", "b.mp3", range(0, 3000, 10)),
        ("a.mka", "b.m4b", range(0, 3000, 10)),
        ("a.mka", "b.m4b", [1000, 2000]),
        ("a.mka", "b.mov", [1000, 2000]),
    ],
)
def test_every_chapter_is_kept_at_its_time(name, dest, starts):
    chapter = "[CHAPTER]\nTIMEBASE=1/1000\nSTART={0}\nEND={1}\ntitle=At {0}\n"
    text = "".join(map(chapter.format, starts, [*starts[1:], 3000]))
    Path("chapters.txt").write_text(f";FFMETADATA1\n{text}")
    source = ffmpeg("-i", write(Path("a.wav"), tone(3)), "-i", "chapters.txt", "-c:a", "alac", name)

    def chapters(file):
        with av.open(str(file)) as opened:
            return {
                c["metadata"].get("title", ""): c["start"] * c["time_base"]
                for c in opened.chapters()
            }

    expected = {
        title: pytest.approx(2 * start, abs=0.002) for title, start in chapters(source).items()
    }
    found = chapters(stretch_file(source, dest, 0.5, model="wsola").path)
    assert found.pop("", 0) == 0 and found == expected  # MP4's chapters must begin at 0


def loudness(file):
    with AudioReader(file) as reader:
        meter = LoudnessMeter(reader.info.sample_rate, reader.info.channels, reader.info.layout)
        for _ in meter.watching(reader.blocks()):
            pass
    return meter.decibels


def test_the_meter_reads_a_full_scale_tone_as_the_standard_says():
    assert loudness(
        write(Path("a.wav"), tone(2, 48000, 997, level=1), 48000)
    ) - 0.691 == pytest.approx(-3.01, abs=0.2)


def test_replay_gain_is_true_of_the_output_and_in_its_formats_own_tags():
    def tagged(name, channels):
        file = flac.FLAC(write(Path(name), tone(2, 48000, channels=channels, level=0.1), 48000))
        file["replaygain_track_gain"] = file["replaygain_album_gain"] = "-8.00 dB"
        file.save()
        return Path(name)

    opus = mutagen.File(stretch_file(tagged("a.flac", 2), "a.opus", 1).path)
    assert [key for key in opus if "replaygain" in key] == []
    change = loudness(Path("a.opus")) - loudness(Path("a.flac"))
    assert int(opus["r128_track_gain"][0]) / 256 == pytest.approx(-13 - change, abs=0.7)
    mixed = stretch_file(surround := tagged("b.flac", 6), "b.mp3", 0.8).path
    (gain,) = [tag.text[0] for tag in mutagen.File(mixed).tags.getall("TXXX") if "GAIN" in tag.desc]
    assert float(gain.split()[0]) + loudness(mixed) == pytest.approx(
        loudness(surround) - 8, abs=0.7
    )


@pytest.mark.parametrize("value", [1e18, -1e9, np.inf, np.nan])
def test_an_absurd_sample_is_refused_with_its_time(value):
    audio = tone(2, channels=2)
    audio[1, 33075] = value
    with pytest.raises(TsmnetError, match=r"first at 1\.500 s"):
        stretch_file(write(Path("a.wav"), audio, subtype="FLOAT"), "b.wav", 0.8)
    with pytest.raises(TsmnetError, match="first at sample 33,075"):
        Stretcher()(audio, 0.8, sample_rate=22050)
    assert not Path("b.wav").exists()


@pytest.mark.parametrize("speed", [0.5, 1.5])
def test_the_loudest_samples_that_pass_give_no_nan(speed):
    spiked = tone(2, channels=2)
    spiked[0, 22050] = 2**24
    for audio in (spiked, np.sign(noise(2)) * 2**24, tone(2, level=2**24)):
        assert np.isfinite(Stretcher()(audio, speed, sample_rate=22050)).all()


def test_an_absurd_output_and_one_that_the_disk_cannot_hold_are_refused(monkeypatch):
    source = write(Path("a.wav"), tone())
    with pytest.raises(TsmnetError, match="s of silence"):
        stretch_file(source, "b.flac", duration=1e9, speed_range="0.9:1.1")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(10**9, 0, 10**6))
    with pytest.raises(TsmnetError, match=r"takes 132.3 MB, and its disk has 1.0 MB"):
        stretch_file(source, "b.wav", duration=3000, speed_range="0.9:1.1")
    assert [*Path().iterdir()] == [source]


@pytest.mark.parametrize(
    "ask", [{"speed": 0.8}, {"speed": 1.37}, {"pitch": 2}, {"pitch": -5, "formants": True}]
)
@pytest.mark.parametrize(
    ("cycles", "period", "vibrato"), [(1, 200, 0), (1, 23, 0), (7, 143, 0), (60, 200, 1)]
)
def test_a_sustain_loop_stays_in_tune_and_does_not_click(cycles, period, vibrato, ask):
    start, length, rate = 10_000, cycles * period, 44100
    time = np.arange(start + length)
    phase = 2 * np.pi * time / period + 0.3 * vibrato * np.sin(4 * np.pi * time / length)
    source = write(Path("a.wav"), sum(0.3 / k * np.sin(k * phase + k) for k in range(1, 5)), rate)
    loop = struct.pack("<16I", 60, 0, 0, 22675, 57, 0, 0, 0, 1, 0, 0, 0, start, len(time) - 1, 0, 0)
    data = source.read_bytes() + b"smpl" + loop
    source.write_bytes(data[:4] + struct.pack("<I", len(data) - 8) + data[8:])
    result = stretch_file(source, "b.wav", **ask)
    data, sound = result.path.read_bytes(), read_audio(result.path)[0][0]
    first, last = struct.unpack_from("<2I", data, data.rfind(b"smpl") + 52)
    held = np.resize(sound[first : last + 1], 4 * rate)
    partial = strongest_pitch(held, rate) * period / rate / 2 ** (ask.get("pitch", 0) / 12)
    cents = 1200 * np.log2(partial / (round(partial) if "formants" in ask else 1))
    assert abs(cents) < 2 and last < len(sound) and "loop" not in " ".join(result.notes)
    bends = np.abs(np.diff(np.r_[sound[first - 2000 : first], held], 2))
    assert bends.max() < 1.5 * np.abs(np.diff(sound[3000:6000], 2)).max() + 2e-4
