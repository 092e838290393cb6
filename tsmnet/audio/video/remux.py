"""Puts a video's own packets, at new times, together with its stretched sound."""

import heapq
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chapters import retimed_chapters, write_container_chapters
from tsmnet.audio.metadata.tag_values import follow
from tsmnet.audio.read.clock import SourceClock, TrackClock
from tsmnet.audio.read.containers import open_input, text_tags
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.gaps import is_picture, start_of
from tsmnet.audio.signature import MARK
from tsmnet.audio.video.constant_rate import ConstantRate
from tsmnet.audio.video.subtitle_tracks import SubtitleTrack, is_text
from tsmnet.errors import AudioError
from tsmnet.text.retiming import Retime

TICK = Fraction(1, 90_000)
KEPT_TAGS = ("hvc1", "apch", "apcn", "apcs", "apco", "ap4h", "ap4x")  # HEVC, and ProRes's profiles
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


class Remuxed(NamedTuple):
    left_out: list[str]
    converted: list[str]  # subtitles
    dropped: list[str]  # tags


def remux(
    source: Any,
    sounds: Mapping[int, Path],
    output: Path,
    muxer: str,
    clock: SourceClock,
    to_output: Retime,
    change: Change,
    *,
    fps: Fraction | None,
    reopened: Callable[[], AudioReader],
) -> Remuxed:
    """`sounds` has a file for each audio stream's index. `to_output` takes their own seconds.

    With `fps`, each picture is read from the file `reopened`, and encoded again.
    """
    options = {"movflags": "use_metadata_tags"} if muxer == "mov" else {}  # or it drops our mark
    left_out, copies, texts, packets = [], {}, {}, []
    dropped = list[str]()
    try:
        with ExitStack() as stack:
            target: Any = stack.enter_context(av.open(str(output.absolute()), "w", muxer, options))
            for stream in source.streams:
                if stream.index in sounds:
                    sound: Any = stack.enter_context(
                        open_input(str(sounds[stream.index].absolute()))
                    )
                    copy = target.add_stream_from_template(sound.streams.audio[0], opaque=True)
                    packets.append(_as_they_are(sound, copy))
                elif is_picture(stream) and fps:
                    again = stack.enter_context(reopened()).container.streams[stream.index]
                    picture = ConstantRate(again, target, muxer, fps, start_of(source))
                    copy = picture.stream
                    packets.append(picture.packets(clock, to_output))
                elif is_picture(stream):
                    copy = _picture_track(target, stream, muxer, change.speed)
                    copies[stream.index] = copy
                elif is_text(stream):
                    texts[stream.index] = SubtitleTrack(stream, target, muxer)
                    copy = copies[stream.index] = texts[stream.index].stream
                elif stream.type == "attachment" and muxer == "matroska":
                    copy = target.add_stream_from_template(stream)
                else:
                    if stream.type != "data" or not source.chapters():  # MP4's chapters are such
                        left_out.append(f"{stream.type} track {stream.index}")
                    continue
                copy.metadata.update(_true(stream.metadata, change, dropped))
                copy.disposition = stream.disposition.value
            target.metadata.update(
                _true(source.metadata, change, dropped) | {"encoding_tool": MARK}
            )
            write_container_chapters(target, retimed_chapters(source.chapters(), change.retime))
            packets.append(_retimed(source, copies, texts, clock, to_output, muxer))
            for packet in heapq.merge(*packets, key=lambda p: (p.dts or 0) * float(p.time_base)):
                target.mux(packet)
    except (av.FFmpegError, ValueError) as error:
        if isinstance(error, OSError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise AudioError(f"cannot put its picture into {muxer}: {cause}") from None
    converted = [f"track {index}" for index, text in texts.items() if text.is_converted]
    return Remuxed(left_out, converted, dropped)


def is_our_matroska(path: Path) -> bool:
    """FFmpeg writes the element that names the program, and does not read it."""
    with path.open("rb") as file:
        return b"WA" + bytes([0x80 + len(MARK)]) + MARK.encode() in file.read(4096)


def _picture_track(target: Any, source: Any, muxer: str, speed: float) -> Any:
    context = source.codec_context
    if not context:
        raise ValueError("its codec is unknown")
    if source.container.format.name == "avi" and context.name == "h264" and context.has_b_frames:
        raise ValueError("AVI does not store the order in which its frames are shown")
    stream = target.add_stream_from_template(source, opaque=True)
    stream.time_base = TICK
    if rate := source.average_rate or source.guessed_rate:  # Matroska states it
        stream.codec_context.framerate = Fraction(rate * speed).limit_denominator(1001)
    # FFmpeg's own name for HEVC is hev1, which Apple's players refuse.
    if muxer in ("mp4", "mov") and context.codec_tag in KEPT_TAGS:
        stream.codec_context.codec_tag = context.codec_tag
    return stream


def _true(metadata: Mapping[str, str], change: Change, dropped: list[str]) -> dict[str, str]:
    texts = text_tags(metadata)
    tags = {key: [value] for key, value in texts.items() if not key.lower().startswith(STALE)}
    dropped += follow(tags, change)
    return {key: value for key, (value,) in tags.items()}


def _as_they_are(sound: Any, copy: Any) -> Iterator[Any]:
    for packet in sound.demux(sound.streams.audio[0]):
        if packet.size:
            packet.stream = copy
            yield packet


def _retimed(
    source: Any,
    copies: Mapping[int, Any],
    texts: Mapping[int, SubtitleTrack],
    clock: SourceClock,
    to_output: Retime,
    muxer: str,
) -> Iterator[Any]:
    """The map only rises, so frames keep their order, both as decoded and as shown."""
    start = start_of(source)
    clocks = {index: TrackClock(clock) for index in copies}
    latest = dict[int, int]()
    for packet in source.demux([source.streams[index] for index in copies]) if copies else ():
        if not packet.size or (packet.pts is None and packet.dts is None):
            continue
        index, unit = packet.stream.index, float(packet.time_base)
        shown = (packet.dts if packet.pts is None else packet.pts) * unit - start
        # Matroska stores no time of decoding, and FFmpeg can work it out only after some frames.
        decoded = shown - 1 if packet.dts is None else packet.dts * unit - start
        # Its times of decoding also lag a jump by those frames, so they cannot place one.
        lead = clocks[index].lead(shown)
        ends = shown + (packet.duration or 0) * unit
        shown, decoded, ends = shown - lead, decoded - lead, ends - lead
        if index in texts and not (packet := texts[index].cue(packet, shown, ends, to_output)):
            continue
        pts, dts, end = (
            round(to_output(time) * TICK.denominator) for time in (shown, decoded, ends)
        )
        dts = latest[index] = max(dts, latest.get(index, dts - 1) + 1)
        if muxer not in ("mp4", "mov"):
            # A cut MP4 hides the frames that lead up to its start. Here they can only pass at once.
            pts, end = max(pts, 0), max(end, 0)
        packet.stream, packet.time_base = copies[index], TICK
        packet.pts, packet.dts, packet.duration = max(pts, dts), dts, end - pts
        yield packet
