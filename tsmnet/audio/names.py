"""What a file's name suggests, for choosing among many files without opening them."""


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
