"""Carries tags and cover art to an output."""

import copy
import errno
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mediafile import MediaFile
from mutagen import id3, mp4
from mutagen._vorbis import VComment
from mutagen.flac import FLAC

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chapters import (
    Chapter,
    retimed_cue_sheet,
    write_id3_chapters,
    write_vorbis_chapters,
)
from tsmnet.audio.metadata.chunks import INFO_FIELDS
from tsmnet.audio.metadata.gains import follow_gains
from tsmnet.audio.metadata.tag_files import open_tags, save_tags
from tsmnet.audio.metadata.tag_values import TEMPO, follow, tagged_loop
from tsmnet.audio.metadata.translation import add_unseen, translate, unseen_tags
from tsmnet.audio.names import MARK
from tsmnet.errors import first_line

AAC_FRAME = AAC_DELAY = 1024  # samples, of FFmpeg's encoder
FLAC_APPLICATION = 2  # the number of such a block


class SourceTags:
    """Parsed once, for all of a source's outputs."""

    def __init__(self, path: Path) -> None:
        self.file: MediaFile | None = None
        self.loop: range | None = None
        self.keys = list[str]()
        self.damage: Exception | None = None  # which `copy_tags` reports
        try:
            self.file = open_tags(path)
            if self.file and self.file.mgfile.tags:
                self.keys = list(self.file.mgfile.tags.keys())
                self.loop = tagged_loop(self.file.mgfile.tags)
        except Exception as error:
            self.damage = error


def copy_tags(
    source: SourceTags,
    output: Path,
    metadata: Mapping[str, str],
    chapters: Sequence[Chapter],
    change: Change,
) -> tuple[list[str], str | None]:
    """The tags that were dropped, and a warning if none could be carried over."""
    try:
        return _copy(source, output, metadata, chapters, change), None
    except Exception as error:  # tag parsers fail on damaged tags in too many ways to list
        if isinstance(cause := error.__context__, OSError) and cause.errno == errno.ENOSPC:
            raise cause from None
        return [], f"tags could not be copied: {first_line(error)}"


def _copy(
    source: SourceTags,
    output: Path,
    metadata: Mapping[str, str],
    chapters: Sequence[Chapter],
    change: Change,
) -> list[str]:
    if source.damage:
        raise source.damage
    old = source.file
    has_tags = bool(old and (old.mgfile.tags or getattr(old.mgfile, "pictures", None)))
    others = unseen_tags(old, metadata)
    has_more = chapters or change.bpm or others.keys() - set(INFO_FIELDS)
    if output.suffix == ".wav" and not (has_tags or has_more):
        return []  # a bare WAV stays bare; its INFO fields are already written
    new = open_tags(output)
    if new is None:
        raise ValueError("the output takes none")
    dropped = []
    if old and _family(old.mgfile.tags) is _family(new.mgfile.tags):
        _copy_whole(old, new)
    elif old:
        dropped = translate(old, new)
    tags = new.mgfile.tags
    dropped += add_unseen(others, new)
    if change.bpm and not any(map(TEMPO.search, tags.keys())):
        new.bpm = round(change.bpm)
    dropped += follow(tags, change) + follow_gains(tags, change)
    if source.loop and not tagged_loop(tags):
        dropped.append("loop tags")
    if old and isinstance(old.mgfile, FLAC):
        blocks = old.mgfile.metadata_blocks
        dropped += ["APPLICATION block" for block in blocks if block.code == FLAC_APPLICATION]
        # A passage gets the sheet's tracks as chapters.
        if old.mgfile.cuesheet and isinstance(new.mgfile, FLAC) and not change.cut:
            new.mgfile.metadata_blocks.append(retimed_cue_sheet(old.mgfile.cuesheet, change))
            # FFmpeg reads a sheet's tracks as chapters, and they need not be there twice.
            chapters = chapters if "chapter001" in tags or "chapter000" in tags else []
    if isinstance(tags, id3.ID3):
        write_id3_chapters(tags, chapters, change.retime)
        tags.setall("TSSE", [id3.TSSE(3, [MARK])])
        tags.delall(f"PRIV:{MARK}")  # the source's seal
    elif isinstance(tags, VComment):
        write_vorbis_chapters(tags, chapters, change.retime)
        tags["ENCODER"] = MARK
    else:
        tags["\xa9too"] = [MARK]
    save_tags(new, output, getattr(old.mgfile.tags, "version", None) if old else None)
    return dropped


def mark_gapless_aac(path: Path, samples: int) -> None:
    """Apple's players take the delay and the padding from this tag, and not from the edit list."""
    padding = -(AAC_DELAY + samples) % AAC_FRAME
    text = f" 00000000 {AAC_DELAY:08X} {padding:08X} {samples:016X}" + " 00000000" * 8
    file = mp4.MP4(path)
    file["----:com.apple.iTunes:iTunSMPB"] = [mp4.MP4FreeForm(text.encode())]
    file.save()


def _family(tags: Any) -> type | None:
    return next((kind for kind in (id3.ID3, VComment, mp4.MP4Tags) if isinstance(tags, kind)), None)


def _copy_whole(old: MediaFile, new: MediaFile) -> None:
    """Every tag, also those that only one program knows."""
    for key, value in old.mgfile.tags.items():
        new.mgfile.tags[key] = copy.deepcopy(value)  # it is retimed in place
    if isinstance(old.mgfile, FLAC) != isinstance(new.mgfile, FLAC):
        new.images = old.images or []
    elif isinstance(old.mgfile, FLAC):
        for picture in old.mgfile.pictures:
            new.mgfile.add_picture(picture)
