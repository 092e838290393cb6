import io
import json
import re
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
@pytest.mark.slow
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
    ("name", "codec", "output"),
    [
        ("a.mp4", "mov_text", "b.mp4"),
        ("a.mkv", "srt", "b.mkv"),
        ("a.mkv", "ass", "b.mkv"),
        ("a.mp4", "mov_text", "b.mkv"),
        ("a.mkv", "srt", "b.mp4"),
        ("a.mkv", "ass", "b.mov"),
        ("a.webm", "webvtt", "b.webm"),
        ("a.webm", "webvtt", "b.mp4"),
    ],
)
@pytest.mark.slow
def test_tracks_subtitles_chapters_and_languages_are_kept(tsmnet, tmp_path, name, codec, output):
    (text := tmp_path / "text.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    (marks := tmp_path / "marks").write_text(CHAPTERS)
    tracks = "-map 0 -map 1 -map 1 -map 2 -map_chapters 3"
    tracks += " -metadata:s:a:1 language=fra -metadata title=Talk"
    source = film(tmp_path, name, "-i", text, "-i", marks, *tracks.split(), "-c:s", codec)
    output = tmp_path / output
    notes = tsmnet("stretch", source, output, "--speed", 0.8, "--video").err
    assert "left out" not in notes and ("converted" in notes) == (source.suffix != output.suffix)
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
    cues = ffmpeg("-i", output, tmp_path / "back.srt").read_text()
    times = [float(time.replace(",", ".")) for time in re.findall(r"\d\d,\d+", cues)]
    assert "Hello" in cues and times == pytest.approx([1.25, 2.5], abs=0.02)
    second = ffmpeg("-i", output, "-map", "0:a:1", tmp_path / "second.wav")
    assert beep_times(second) == pytest.approx([0, 1.25, 2.5, 3.75], abs=0.02)


def test_a_videos_tags_stay_true(tmp_path):
    tags = ["BPM=120", "KEY=Am", "LYRICS=[00:01.00]one", "REPLAYGAIN_TRACK_PEAK=0.5"]
    source = film(tmp_path, "a.mkv", *(word for tag in tags for word in ("-metadata", tag)))
    result = stretch_file(source, tmp_path / "b.mkv", 0.8, pitch=2, video=True)
    found = probe(result.path)["format"]["tags"]
    assert [found.get(tag.partition("=")[0]) for tag in tags] == ["96", "Bm", "[00:01.25]one", None]
    assert "REPLAYGAIN_TRACK_PEAK" in result.notes[-1]


def test_fonts_are_kept(tmp_path):
    (font := tmp_path / "a.ttf").write_bytes(b"the letters' shapes")
    source = film(tmp_path, "a.mkv", "-attach", font, "-metadata:s:t", "mimetype=font/ttf")
    with av.open(stretch_file(source, tmp_path / "b.mkv", 2, video=True).path) as container:
        (kept,) = container.streams.attachments
        assert (kept.name, kept.data) == ("a.ttf", font.read_bytes())


@pytest.mark.parametrize(
    ("codec", "tag"), [("libx265 -x265-params log-level=none", "hvc1"), ("prores", "apcn")]
)
def test_a_codec_keeps_the_name_that_players_know(tmp_path, codec, tag):
    source = ffmpeg(
        "-i", film(tmp_path, "a.mp4"), "-c:v", *codec.split(), "-tag:v", tag, tmp_path / "a.mov"
    )
    output = stretch_file(source, tmp_path / "b.mov", 2, video=True).path
    assert probe(output)["streams"][0]["codec_tag_string"] == tag


JUMP = "PTS+gte(T,1.5)*9000/TB"


@pytest.mark.parametrize(
    ("changes", "name", "cue"),
    [
        (["-vf", f"setpts='{JUMP}'", "-af", f"asetpts='{JUMP}'"], "b.mkv", "02:30:03,000"),
        (["-vf", f"setpts='{JUMP}'", "-af", f"asetpts='{JUMP}'"], "b.mp4", "02:30:03,000"),
        (["-af", f"asetpts='{JUMP}'"], "b.mkv", "00:00:03,000"),
        (["-af", "aselect='not(between(t,1.2,1.9))'"], "b.mp4", "00:00:03,000"),
    ],
)
@pytest.mark.slow
def test_picture_and_subtitles_follow_a_jump_or_a_gap(tmp_path, changes, name, cue):
    plain = film(tmp_path, "plain.mkv", "-c:a", "flac")
    source = ffmpeg("-i", plain, *changes, "-vsync", "vfr", "-c:a", "flac", tmp_path / "a.mkv")
    (tmp_path / "a.srt").write_text(f"00:00:01,000 --> {cue}\n")
    output = stretch_file(source, tmp_path / name, 0.8, video=True, sidecars=True).path
    assert flash_times(output) == pytest.approx([0, 1.25, 2.5, 3.75], abs=0.02)
    assert heard_times(output) == pytest.approx([0, 1.25, 2.5, 3.75], abs=0.02)
    assert float(probe(output)["format"]["duration"]) == pytest.approx(5, abs=0.1)
    assert (tmp_path / "b.srt").read_text().startswith("00:00:01,250 --> 00:00:03,7")


def test_the_picture_follows_timestamps_that_start_again(tmp_path):
    source = film(tmp_path, "a.ts", "-c:v", "libx264", "-c:a", "aac")
    source.write_bytes(2 * source.read_bytes())
    output = stretch_file(source, tmp_path / "b.mp4", 0.8, video=True).path
    assert len(flash_times(output)) == 8
    assert flash_times(output) == pytest.approx(heard_times(output), abs=0.02)


def test_what_a_decoder_skips_at_the_start_does_not_shift_the_sound(tmp_path):
    output = stretch_file(film(tmp_path, "a.wmv"), tmp_path / "b.mkv", 0.8, video=True).path
    assert flash_times(output)[1:] == pytest.approx(heard_times(output)[1:], abs=0.02)


@pytest.mark.parametrize("name", ["b.mp4", "b.mkv"])
def test_a_video_that_was_cut_between_key_frames_starts_at_its_cut(tmp_path, name):
    source = ffmpeg("-ss", 1.6, "-i", film(tmp_path, "a.mp4"), "-c", "copy", tmp_path / "cut.mp4")
    output = stretch_file(source, tmp_path / name, 0.8, video=True).path
    assert flash_times(output)[-2:] == pytest.approx([0.5, 1.75], abs=0.02)
    assert heard_times(output) == pytest.approx([0.5, 1.75], abs=0.02)


def test_frames_without_their_order_are_refused(tmp_path):
    with pytest.raises(TsmnetError, match="AVI does not store the order"):
        stretch_file(film(tmp_path, "a.avi", "-c:v", "libx264"), tmp_path / "b.mp4", 2, video=True)


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "libx264"), ("a.flv", "flv")])
def test_a_picture_that_our_own_choice_cannot_hold_is_encoded_again(tmp_path, name, codec):
    source = film(tmp_path, name, "-c:v", codec, "-ar", 22050)
    result = stretch_file(source, f"{tmp_path}/out/", 0.8)
    assert flash_times(result.path)[1:] == pytest.approx(heard_times(result.path)[1:], abs=0.15)
    assert result.path.name == "a.mkv" and "encoded again" in " ".join(result.notes)


def test_sound_that_starts_late_stays_with_its_picture(tmp_path):
    plain = film(tmp_path, "plain.mkv", "-c:a", "flac")
    tracks = ["-map", "0:v", "-map", "1:a", "-c", "copy"]
    source = ffmpeg("-i", plain, "-itsoffset", 1, "-i", plain, *tracks, tmp_path / "a.mkv")
    output = stretch_file(source, tmp_path / "b.mp4", 0.8, video=True).path
    assert flash_times(output) == pytest.approx([0, 1.25, 2.5, 3.75], abs=0.02)
    assert heard_times(output) == pytest.approx([1.25, 2.5, 3.75, 5], abs=0.02)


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


def kinds(file):
    with av.open(file) as container:
        return sorted(stream.type for stream in container.streams)


@pytest.mark.parametrize(
    ("name", "dest", "written"),
    [("a.mp4", "b.mp4", "b.mp4"), ("a.mov", "out/", "a.mov"), ("a.avi", "out/", "a.mkv")],
)
def test_by_default_the_picture_is_kept(tmp_path, name, dest, written):
    result = stretch_file(film(tmp_path, name), f"{tmp_path}/{dest}", 0.8)
    assert result.path.name == written and kinds(result.path) == ["audio", "video"]


def test_a_format_for_sound_says_that_the_picture_is_gone(tmp_path):
    result = stretch_file(film(tmp_path, "a.mp4"), tmp_path / "b.m4a", 0.8)
    assert "holds no picture" in result.notes[0] and kinds(result.path) == ["audio"]


@pytest.mark.parametrize("video", [None, True])
@pytest.mark.parametrize("name", ["a.mp4", "a.webm"])
def test_a_video_goes_from_memory_to_memory(tmp_path, name, video):
    source = io.BytesIO(film(tmp_path, name).read_bytes())
    stretch_file(source, dest := io.BytesIO(), 2, video=video)
    assert kinds(io.BytesIO(dest.getvalue())) == ["audio", "video"]


def test_however_short_it_becomes_it_has_a_frame(tmp_path):
    source = ffmpeg("-i", film(tmp_path, "a.mp4"), "-t", 1, tmp_path / "second.mp4")
    with av.open(stretch_file(source, tmp_path / "b.mp4", 8, fps=1).path) as container:
        assert len([*container.decode(video=0)]) == 1


def test_the_advice_for_a_picture_that_does_not_fit_works(tmp_path):
    source = film(tmp_path, "a.mp4")
    with pytest.raises(TsmnetError, match=r"--fps.*--no-video"):
        stretch_file(source, tmp_path / "b.webm", 4)
    assert kinds(stretch_file(source, tmp_path / "b.webm", 4, fps=5).path) == ["audio", "video"]
    assert kinds(stretch_file(source, tmp_path / "c.webm", 4, video=False).path) == ["audio"]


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
