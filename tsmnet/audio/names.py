"""Which files are audio, by name or by first bytes, and how tsmnet knows its own."""

import re

HEAD = 16  # bytes that are enough
SIGNATURES = {
    ".wav": rb"(RIFF|RIFX|RF64)....WAVE",
    ".flac": rb"fLaC",
    ".ogg": rb"OggS",
    ".mp3": rb"ID3[\2-\4]|\xff[\xfb\xfa\xf3\xf2\xe3\xe2]",
    ".aac": rb"\xff[\xf1\xf9]",
    ".aiff": rb"FORM....AIF[FC]",
    ".m4a": rb"....ftyp(M4[AB] |mp4[12]|isom|dash)",
    ".mka": rb"\x1aE\xdf\xa3",
    ".sph": rb"NIST_1A",
    ".au": rb"\.snd",
    ".caf": rb"caff",
    ".wv": rb"wvpk",
}
MARK = "tsmnet"  # the encoder's name in all that it writes


def _suffixes(words: str) -> frozenset[str]:
    return frozenset(f".{word}" for word in words.split())


AUDIO_SUFFIXES = _suffixes(
    "aac ac3 aif aifc aiff amr ape au caf dsf flac g722 m4a m4b mka mp2 mp3 mpc oga ogg opus rf64"
    " sph tta w64 wav wave wma wv"
)
VIDEO_SUFFIXES = _suffixes("3gp avi flv m4v mkv mov mp4 mpeg mpg ogv webm wmv")
OTHER_SUFFIXES = _suffixes(
    "7z accurip asd ass bak bmp crdownload csv cue db doc docx epub exe gif gz htm html ini jpeg"
    " jpg json jsonl lab log lrc m3u m3u8 md md5 mid midi nfo npy npz parquet part pdf pls png py"
    " rar rtf sfv srt ssa svg tar tif tiff tmp tsv txt url vtt webp xls xlsx xml yaml yml zip"
)
LITTER_FOLDERS = frozenset(("__MACOSX", "@eaDir", "$RECYCLE.BIN"))


def suffix(name: str) -> str:
    """In lower case and with its dot; empty if there is none."""
    stem, dot, ending = name.rpartition("/")[2].rpartition(".")
    return f"{dot}{ending}".lower() if stem else ""


def without_suffix(name: str) -> str:
    return name[: len(name) - len(suffix(name))]


def is_litter(name: str) -> bool:
    """Hidden files, and the folders that archivers and file servers leave."""
    return "/." in f"/{name}" or not LITTER_FOLDERS.isdisjoint(name.split("/"))


def is_named_as_audio(name: str) -> bool:
    return suffix(name) in AUDIO_SUFFIXES or suffix(name) in VIDEO_SUFFIXES


def recording_name(path: str) -> str:
    """As label files know it: without its folder, its suffix or its letter case."""
    name = path.rpartition("/")[2]
    return (without_suffix(name) if is_named_as_audio(name) else name).lower()


def suffix_by_content(head: bytes) -> str:
    """Empty if it is none of them."""
    return next((name for name, sign in SIGNATURES.items() if re.match(sign, head, re.DOTALL)), "")
