"""Small copies of FMA, MusicNet and VCTK in the shapes in which they are downloaded."""

import gzip
import io
import tarfile
import zipfile

import numpy as np

from tests.support.audio import encoded, mp3, noise, tone

LITTER = {"README.txt": b"read me", "__MACOSX/._000002.mp3": b"\0\5", ".DS_Store": b"\0"}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tar_gz(files):
    return gzip.compress(tar(files), 1)


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def fma_files():
    """Tracks 2 to 13 last 2 s; 14 is cut in half, 15 has no header, and 99134 is empty."""
    files = {f"000/{n:06d}.mp3": mp3(tone(2, 44100, 100 + n, 2)) for n in range(2, 14)}
    whole = mp3(noise(4, 44100, 2))
    files["000/000014.mp3"] = whole[: len(whole) // 2]
    loud_then_quiet = np.concatenate([noise(0.5, 44100, 2), tone(3.5, 44100, 200, 2)], 1)
    files["000/000015.mp3"] = mp3(loud_then_quiet, header=False)
    files["099/099134.mp3"] = b""
    return {f"fma_small/{k}": v for k, v in (files | LITTER | {"checksums": b"abc"}).items()}


def fma_tracks_csv():
    rows = [",album,set,track,track", ",information,split,genre_top,license", "track_id,,,,"]
    splits = {2: "test", 3: "validation"}
    rows += [
        f'{n},"two\nlines, quoted",{splits.get(n, "training")},Rock,CC BY' for n in range(2, 16)
    ]
    return "\n".join(rows).encode()


def musicnet_files():
    """Three recordings of 5 s."""
    names = ["train_data/1727", "train_data/1728", "test_data/1759"]
    audio = {
        n: encoded(tone(5, 44100, 200 + i), 44100, "WAV", "FLOAT") for i, n in enumerate(names)
    }
    files = {f"musicnet/{name}.wav": content for name, content in audio.items()}
    return files | {"musicnet/train_labels/1727.csv": b"start_time,end_time"}


def vctk_files(version="0.92"):
    """Four speakers say two things of 1 s each."""
    files = {"speaker-info.txt": b"ID AGE", "txt/p225/p225_001.txt": b"Words."}
    for index, speaker in enumerate(["p225", "p226", "p280", "s5"]):
        for number in (1, 2):
            audio, name = tone(1, 48000, 100 * number + index), f"{speaker}/{speaker}_00{number}"
            if version == "0.80":
                files[f"VCTK-Corpus/wav48/{name}.wav"] = encoded(audio, 48000)
            for mic in () if version == "0.80" else (1,) if speaker == "p280" else (1, 2):
                flac = encoded(audio / mic, 48000, "FLAC")
                files[f"wav48_silence_trimmed/{name}_mic{mic}.flac"] = flac
    return files


def upload(folder, files):
    for name, content in files.items():
        (folder / name).write(content)
    return folder
