"""Puts a video's own packets, at new times, together with its stretched sound."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from tsmnet.audio.change import Retime
from tsmnet.audio.chapters import read_chapters
from tsmnet.audio.encode import MARK
from tsmnet.errors import AudioError
from tsmnet.text.subtitles import retime_overrides

TICK = Fraction(1, 90_000)
TEXT_SUBTITLES = {"mp4": {"mov_text"}, "mov": {"mov_text"}, "webm": {"webvtt"}}
TEXT_SUBTITLES["matroska"] = {"subrip", "ass", "ssa", "webvtt"}
# Of the source's container, which the muxer writes anew or which would be untrue.
STALE = (
    "encoder",
    "duration",
    "bps",
    "number_of_",
    "_statistics",
    "timecode",
    "major_brand",
    "minor_version",
    "compatible_brands",
)


def remux(
    source: Any, sounds: Mapping[int, Path], output: Path, muxer: str, retime: Retime
) -> list[str]:
    """`sounds` has a file for each audio stream's index. Returns what had to be left out."""
    start = (source.start_time or 0) / av.time_base
    options = {"movflags": "use_metadata_tags"} if muxer == "mov" else {}  # or it drops our mark
    left_out, copies, packets = [], {}, []
    try:
        with ExitStack() as stack:
            target: Any = stack.enter_context(av.open(str(output.absolute()), "w", muxer, options))
            for stream in source.streams:
                if stream.index in sounds:
                    sound: Any = stack.enter_context(av.open(str(sounds[stream.index].absolute())))
                    copy = _added(target, sound.streams.audio[0], stream)
                    packets.append(_as_they_are(sound, copy))
                elif _fits(stream, muxer):
                    copies[stream.index] = _added(target, stream, stream)
                elif stream.type != "data" or not source.chapters():  # MP4's chapters are such
                    left_out.append(f"{stream.type} track {stream.index}")
            target.metadata.update(_true(source.metadata) | {"encoding_tool": MARK})
            target.set_chapters(_chapters(source, retime))
            packets.append(_retimed(source, copies, start, retime))
            for packet in heapq.merge(*packets, key=lambda p: (p.dts or 0) * p.time_base):
                target.mux(packet)
    except (av.FFmpegError, ValueError) as error:
        if isinstance(error, OSError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise AudioError(f"cannot put its picture into {muxer}: {cause}") from None
    return left_out


def is_our_matroska(path: Path) -> bool:
    """FFmpeg writes the element that names the program, and does not read it."""
    with path.open("rb") as file:
        return b"WA" + bytes([0x80 + len(MARK)]) + MARK.encode() in file.read(4096)


def is_picture(stream: Any) -> bool:
    """A moving one, and not a cover."""
    return stream.type == "video" and not stream.disposition & stream.disposition.attached_pic


def _fits(stream: Any, muxer: str) -> bool:
    if stream.type == "subtitle" and stream.codec_context:
        return stream.codec_context.codec.canonical_name in TEXT_SUBTITLES[muxer]
    return is_picture(stream) or (stream.type == "attachment" and muxer == "matroska")


def _added(target: Any, template: Any, described: Any) -> Any:
    stream = target.add_stream_from_template(template, opaque=True)
    stream.metadata.update(_true(described.metadata))
    stream.disposition = described.disposition.value
    if template.type in ("video", "subtitle"):
        stream.time_base = TICK if template.type == "video" else Fraction(1, 1000)
    return stream


def _true(metadata: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if not key.lower().startswith(STALE)}


def _chapters(source: Any, retime: Retime) -> list[dict[str, Any]]:
    return [
        {
            "id": number,
            "start": round(chapter.start * 1000),
            "end": round(chapter.end * 1000),
            "time_base": Fraction(1, 1000),
            "metadata": {"title": chapter.title},
        }
        for number, chapter in enumerate(read_chapters(source, retime), 1)
    ]


def _as_they_are(sound: Any, copy: Any) -> Iterator[Any]:
    for packet in sound.demux(sound.streams.audio[0]):
        if packet.size:
            packet.stream = copy
            yield packet


def _retimed(source: Any, copies: Mapping[int, Any], start: float, retime: Retime) -> Iterator[Any]:
    """The map only rises, so frames keep their order, both as decoded and as shown."""
    streams = [
        source.streams[index] for index in copies if source.streams[index].type != "attachment"
    ]
    latest = dict[int, int]()
    for packet in source.demux(streams) if streams else ():
        if not packet.size or (packet.pts is None and packet.dts is None):
            continue
        index, unit = packet.stream.index, float(packet.time_base)
        shown = (packet.dts if packet.pts is None else packet.pts) * unit - start
        ends = shown + (packet.duration or 0) * unit
        # Matroska stores no time of decoding, and FFmpeg can work it out only after some frames.
        decoded = shown - 1 if packet.dts is None else packet.dts * unit - start
        pts, dts, end = (round(retime(time) / TICK) for time in (shown, decoded, ends))
        dts = latest[index] = max(dts, latest.get(index, dts - 1) + 1)
        if packet.stream.type == "subtitle" and packet.stream.codec_context.name in ("ass", "ssa"):
            text = retime_overrides(bytes(packet).decode("latin-1"), shown, ends, retime)
            packet = av.Packet(text.encode("latin-1"))
        packet.stream, packet.time_base = copies[index], TICK
        packet.pts, packet.dts, packet.duration = max(pts, dts), dts, end - pts
        yield packet
