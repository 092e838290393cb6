import json
import subprocess

import av
import numpy as np
import pytest

from tests.support.audio import ffmpeg, write
from tests.support.beeps import RATE, beep_times, beeps
from tsmnet import TimeMap, TsmnetError, stretch_file

# White at every whole second. Frames are missing here and there, so the rate varies.
FLASHES = "color=s=64x48:r=25:d=4,geq=lum='255*lt(mod(T,1),0.1)':cb=128:cr=128,"
FLASHES += "select='lt(mod(n,25),4)+mod(n,3)'"
CHAPTERS = ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\ntitle=a\n"
CHAPTERS += "[CHAPTER]\nTIMEBASE=1/1\nSTART=2\nEND=4\ntitle=b\n"


def film(folder, name, *more):
    sound = write(folder / "beeps.wav", beeps(), RATE)
    picture = ("-f", "lavfi", "-i", FLASHES)
    return ffmpeg(
        *picture, "-i", sound, *more, "-vsync", "vfr", "-pix_fmt", "yuv420p", folder / name
    )


def flash_times(file):
    with av.open(file) as container:
        frames = [(f.time, f.to_ndarray()[0, 0] > 128) for f in container.decode(video=0)]
    times, is_lit = np.array(frames).T
    return times[np.diff(is_lit, prepend=0) > 0]


def heard_times(file):
    """By another program's clock."""
    return beep_times(
        ffmpeg("-i", file, "-af", "aresample=async=1:first_pts=0", file.with_name("heard.wav"))
    )


def pictures(file):
    with av.open(file) as container:
        return [bytes(packet) for packet in container.demux(video=0)]


def probe(file):
    words = ["-v", "error", "-of", "json", "-show_streams", "-show_chapters", "-show_format"]
    return json.loads(subprocess.check_output(["ffprobe", *words, file]))


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("a.mp4", "b.mp4"),
        ("a.mov", "b.mov"),
        ("a.mkv", "b.mkv"),
        ("a.webm", "b.webm"),
        ("a.mkv", "b.mp4"),
    ],
)
@pytest.mark.parametrize(
    ("speed", "times"),
    [(0.8, [0, 1.25, 2.5, 3.75]), (TimeMap.from_seconds([(1, 2), (2, 2.5)]), [0, 2, 2.5, 3])],
)
def test_flashes_and_beeps_stay_together(tmp_path, name, output, speed, times):
    source = film(
        tmp_path,
        name,
        "-c:a",
        "flac" if name == "a.mkv" else "libopus" if name == "a.webm" else "aac",
    )
    for _ in range(2):  # it knows its own file
        result = stretch_file(source, tmp_path / output, speed, video=True)
    assert flash_times(result.path) == pytest.approx(times, abs=0.02)
    assert heard_times(result.path) == pytest.approx(times, abs=0.02)
    assert pictures(result.path) == pictures(source)
    assert float(probe(result.path)["format"]["duration"]) == pytest.approx(
        result.seconds, abs=0.06
    )


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "mov_text"), ("a.mkv", "srt"), ("a.mkv", "ass")]
)
def test_tracks_subtitles_chapters_and_languages_are_kept(tsmnet, tmp_path, name, codec):
    (text := tmp_path / "text.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    (marks := tmp_path / "marks").write_text(CHAPTERS)
    tracks = "-map 0 -map 1 -map 1 -map 2 -map_chapters 3"
    tracks += " -metadata:s:a:1 language=fra -metadata title=Talk"
    source = film(tmp_path, name, "-i", text, "-i", marks, *tracks.split(), "-c:s", codec)
    output = tmp_path / f"out{source.suffix}"
    assert "left out" not in tsmnet("stretch", source, output, "--speed", 0.8, "--video").err
    found = probe(output)
    assert [s["codec_type"] for s in found["streams"]][:4] == [
        "video",
        "audio",
        "audio",
        "subtitle",
    ]
    assert found["streams"][2]["tags"]["language"] == "fra"
    assert found["format"]["tags"]["title"] == "Talk"
    assert float(found["chapters"][1]["start_time"]) == pytest.approx(2.5, abs=0.01)
    second = ffmpeg("-i", output, "-map", "0:a:1", tmp_path / "second.wav")
    assert beep_times(second) == pytest.approx([0, 1.25, 2.5, 3.75], abs=0.02)
    with av.open(output) as container:
        (cue,) = (p for p in container.demux(subtitles=0) if b"Hello" in bytes(p))
        assert [float(t * cue.time_base) for t in (cue.pts, cue.duration)] == pytest.approx(
            [1.25, 1.25], abs=0.02
        )


def test_rotation_is_kept(tmp_path):
    plain = film(tmp_path, "a.mp4")
    with av.open(plain) as container:
        assert container.streams.video[0].codec_context.has_b_frames
    data = bytearray(plain.read_bytes())
    at = data.index(b"tkhd") + 44  # the display matrix
    data[at : at + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    plain.write_bytes(data)
    output = stretch_file(plain, tmp_path / "b.mp4", 2, video=True).path
    assert probe(output)["streams"][0]["side_data_list"][0]["rotation"] == -90


def test_without_the_flag_a_note_says_that_the_picture_is_gone(tmp_path):
    result = stretch_file(film(tmp_path, "a.mp4"), tmp_path / "b.mp4", 0.8)
    assert "the picture was left out" in result.notes[0]
    assert [stream["codec_type"] for stream in probe(result.path)["streams"]] == ["audio"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("b.webm", "a.mp4: cannot put its picture into webm"), ("b.mp3", "video writes")],
)
def test_a_container_that_cannot_hold_it_is_refused(tmp_path, name, cause):
    with pytest.raises(TsmnetError, match=cause):
        stretch_file(film(tmp_path, "a.mp4"), tmp_path / name, 2, video=True)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("name", ["a.mp4", "a.webm"])
def test_it_plays_in_chromium(browser, tmp_path, name):
    output = stretch_file(film(tmp_path, name), tmp_path / f"fast-{name}", 4, video=True).path
    (tmp_path / "page.html").write_text(f'<video muted autoplay src="{output.name}"></video>')
    page = browser.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    page.wait_for_function("document.querySelector('video').ended")
    facts = "v => [v.duration, v.videoWidth, v.webkitAudioDecodedByteCount > 0]"
    assert page.eval_on_selector("video", facts) == [pytest.approx(1, abs=0.05), 64, True]
    page.close()
