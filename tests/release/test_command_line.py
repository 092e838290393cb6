"""The command as a process of its own, on every system that `make compat` tries."""

import io
import os
import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile

from tests.support.audio import encoded, mp3, read_audio, strongest_pitch, tone
from tests.support.installs import IS_LIGHT, IS_WINDOWS
from tests.support.processes import COMMAND

LIGHT_COMMAND = [sys.executable, "-c", "from tsmnet._command import main; main()"]
FOLDER, SONG = "Música [1] 音楽", "песня %PATH% é.mp3"


@pytest.fixture
def run(tmp_path):
    (tmp_path / FOLDER / "live").mkdir(parents=True)
    (tmp_path / "Música 1 音楽").mkdir()  # what the name would match, were it a pattern
    (tmp_path / FOLDER / "live" / SONG).write_bytes(mp3(tone(1, 44100, channels=2)))

    def run(*words, piped=b"", status=0, **variables):
        done = subprocess.run(
            [*(LIGHT_COMMAND if IS_LIGHT else COMMAND), "stretch", *map(str, words)],
            cwd=tmp_path,
            env=os.environ | variables,
            input=piped,
            capture_output=True,
        )
        assert done.returncode == status and b"Traceback" not in done.stderr, done.stderr
        return done.stdout if status == 0 else done.stderr

    return run


def assert_slowed(file):
    audio, rate = read_audio(file)
    assert audio.shape == (2, 55125) and abs(strongest_pitch(audio[0], rate) - 440) < 1


def test_a_file(run, tmp_path):
    source = os.path.join(FOLDER, "live", SONG)
    for _ in range(2):  # the second time, both are known as ours
        run(source, f"遅い{os.sep}", "--speed", "80%", "--save-time-map", "карта.csv")
    assert_slowed(tmp_path / "遅い" / SONG)
    run(source, "遅い.wav", "--time-map", "карта.csv")
    assert_slowed(tmp_path / "遅い.wav")


def test_a_video(run, tmp_path):
    with av.open(str(tmp_path / "фильм.mp4"), "w") as film:
        picture = film.add_stream("mpeg4", 10, width=32, height=32)
        sound = film.add_stream("aac", 44100, layout="mono")
        samples = av.AudioFrame.from_ndarray(tone(1, 44100), "fltp", "mono")
        samples.sample_rate, samples.pts = 44100, 0
        for _ in range(10):
            film.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), "u1"))))
        film.mux([*picture.encode(None), *sound.encode(samples), *sound.encode(None)])
    for _ in range(2):
        run("фильм.mp4", "遅い.mkv", "--speed", 0.5)
    with av.open(str(tmp_path / "遅い.mkv")) as slowed:
        times = [frame.time for frame in slowed.decode(video=0)]
    assert np.diff(times) == pytest.approx([0.2] * 9)
    assert read_audio(tmp_path / "遅い.mkv")[0].shape[1] == pytest.approx(88200, abs=2000)


@pytest.mark.parametrize("options", [["--pace", "speech"], ["--live"]])
def test_a_pipe(run, options):
    output = run("-", "-", "--speed", 2, *options, piped=encoded(tone(2)))
    audio, rate = soundfile.read(io.BytesIO(output))
    assert len(audio) == rate and abs(strongest_pitch(audio, rate) - 440) < 1


def test_a_folder_and_its_rerun(run, tmp_path):
    (tmp_path / FOLDER / "live" / SONG).with_suffix(".lrc").write_bytes(b"[00:00.40]la\r\n")
    words = [FOLDER, "遅い", "--speed", 0.8, "--sidecars"]
    run(*words)
    output = tmp_path / "遅い/live" / SONG
    assert_slowed(output)
    assert output.with_suffix(".lrc").read_bytes() == b"[00:00.50]la\r\n"
    written = output.stat().st_mtime_ns
    assert b"2 up to date" in run(*words)
    assert output.stat().st_mtime_ns == written


def test_a_manifest_with_this_systems_own_paths(run, tmp_path):
    song = tmp_path / FOLDER / "live" / SONG
    rows = ["path,output", f"{song},", f"{os.path.join('..', FOLDER, 'live', SONG)},a{os.sep}b.wav"]
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/all.csv").write_text("\n".join(rows), encoding="utf-8")
    run(tmp_path / "lists/all.csv", "out", "--speed", 0.8)
    assert_slowed(tmp_path / "out/a/b.wav")
    assert_slowed(tmp_path / "out" / song.as_posix().lstrip("/").replace(":", ""))


@pytest.mark.skipif(not IS_WINDOWS, reason="elsewhere an open file can be replaced")
def test_an_output_that_a_player_holds_open_is_named_and_kept(run, tmp_path):
    words = [os.path.join(FOLDER, "live", SONG), "slow.wav", "--speed"]
    run(*words, 0.8)
    with (tmp_path / "slow.wav").open("rb"):
        assert b"slow.wav: it is open in another program" in run(*words, 2, status=1)
    assert_slowed(tmp_path / "slow.wav")
    assert not list(tmp_path.glob(".tsmnet*"))


@pytest.mark.skipif(not IS_WINDOWS, reason="elsewhere these are plain names")
@pytest.mark.parametrize("output", ["a:b.wav", "NUL.wav", "live./a.wav", "why?.wav"])
def test_an_output_that_windows_cannot_name_is_refused_by_its_line(run, tmp_path, output):
    (tmp_path / "all.csv").write_text(f"path,output\na.wav,{output}")
    assert b"line 2: Windows cannot name" in run("all.csv", "out", "--speed", 2, status=2)


def test_help_cuts_nothing_off_and_groups_the_options(tsmnet):
    assert "..." not in tsmnet("--help").out.partition("Commands:")[2]
    text = tsmnet("stretch", "--help").out
    assert "below 1 is slower" in text and "  tsmnet stretch song.mp3 slow.mp3" in text
    assert text.index("How fast") < text.index("--duration") < text.index("The output")
