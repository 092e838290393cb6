"""Puts a file's other tracks, at new times, together with its stretched sounds."""

import heapq
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chapters import (
    Chapter,
    mp4_chapter_flags,
    retimed_chapters,
    write_container_chapters,
)
from tsmnet.audio.metadata.gains import follow_gains
from tsmnet.audio.metadata.tag_values import TEMPO, follow
from tsmnet.audio.names import MARK
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.ffmpeg import (
    codec_name,
    open_input,
    open_output,
    speaker_names,
    text_tags,
    track_name,
)
from tsmnet.audio.read.timestamps import SourceClock, TrackClock, is_picture, start_of
from tsmnet.audio.video.constant_rate import ConstantRate, seek_passage
from tsmnet.errors import AudioError
from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime
from tsmnet.text.subtitles import retime_overrides

TICK = Fraction(1, 90_000)
PICTURE_SUBTITLES = ("hdmv_pgs_subtitle", "dvd_subtitle", "dvb_subtitle")  # Matroska holds them
COVERS = {"mjpeg": "jpeg", "png": "png", "webp": "webp", "gif": "gif", "bmp": "bmp"}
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
    "vendor_id",
)
# By muxer. The first is what all others become.
CODECS = {
    "mp4": ["mov_text"],
    "mov": ["mov_text"],
    "webm": ["webvtt"],
    "matroska": ["subrip", "ass", "webvtt"],
}
MILLISECOND = Fraction(1, 1000)
CUE_SECONDS = 60  # around a passage, in which its subtitles are looked for


def is_text(stream: Any) -> bool:
    return stream.type == "subtitle" and any(
        codec_name(stream) in codecs for codecs in CODECS.values()
    )


class SubtitleTrack:
    def __init__(self, source: Any, target: Any, muxer: str) -> None:
        self._decoder = source.codec_context
        self._is_ass = codec_name(source) == "ass"
        self.is_converted = codec_name(source) not in CODECS[muxer]
        if self.is_converted:
            self._decoder.open(strict=False)
            self.stream = target.add_stream(CODECS[muxer][0], time_base=MILLISECOND)
            self.stream.codec_context.subtitle_header = self._decoder.subtitle_header
        else:
            self.stream = target.add_stream_from_template(source, opaque=True)
        self.stream.time_base = MILLISECOND

    def cue(self, packet: Any, start: float, end: float, retime: Retime) -> Any:
        """The packet to write. None for the blanks with which MP4 ends a cue."""
        if self.is_converted:
            cue = self._decoder.decode2(packet)
            if not cue or not any(part.dialogue for part in cue):
                return None
            return self.stream.codec_context.encode_subtitle(cue)
        if self._is_ass:
            text = retime_overrides(bytes(packet).decode("latin-1"), start, end, retime)
            return av.Packet(text.encode("latin-1"))
        return packet


class Remuxed(NamedTuple):
    left_out: list[str]
    converted: list[str]  # subtitles
    dropped: list[str]  # tags


def check_pictures(reader: AudioReader, muxer: str) -> None:
    """Before any work: refuses a picture that cannot be copied into such a container."""
    for stream in filter(is_picture, reader.container.streams):
        try:
            with av.open(io.BytesIO(), "w", muxer) as target:
                _picture_track(target, stream, muxer, 1)
                target.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            again = "give --fps to encode it again, or " * bool(stream.codec_context)
            raise AudioError(
                f"{reader.name}: cannot put its picture into {muxer}: {cause}; {again}leave it out"
                " with --no-video"
            ) from None


def remux(
    source: Any,
    sounds: Mapping[int, tuple[Path, Change]],
    output: Path,
    muxer: str,
    clock: SourceClock,
    to_output: Retime,
    *,
    fps: Fraction | None,
    keeps_picture: bool,
    reopened: Callable[[], AudioReader],
) -> Remuxed:
    """`sounds` go by their streams' indexes, the default first. `to_output` takes its seconds.

    With `fps`, which a passage needs, each picture is encoded again, from the file `reopened`.
    """
    change = next(iter(sounds.values()))[1]
    left_out, copies, texts, packets = [], {}, {}, []
    dropped = list[str]()
    chapters = retimed_chapters(source.chapters(), change.retime)
    keeps_pictured_cues = muxer == "matroska" and not change.cut
    options = _options(muxer, change, chapters)
    try:
        with ExitStack() as stack:
            target: Any = stack.enter_context(open_output(output, muxer, options))
            for stream in source.streams:
                own = change
                if stream.index in sounds:
                    file, own = sounds[stream.index]
                    sound: Any = stack.enter_context(open_input(str(file.absolute())))
                    copy = _sound_track(target, sound.streams.audio[0])
                    packets.append(_as_they_are(sound, copy))
                elif is_picture(stream) and not keeps_picture:
                    continue
                elif is_picture(stream) and fps:
                    again = stack.enter_context(reopened()).container.streams[stream.index]
                    picture = ConstantRate(again, target, muxer, fps, start_of(source))
                    copy = picture.stream
                    packets.append(picture.packets(clock, to_output))
                elif is_picture(stream):
                    copy = _picture_track(target, stream, muxer, change.speed)
                    copies[stream.index] = copy
                elif is_text(stream) and muxer != "ogg":
                    texts[stream.index] = SubtitleTrack(stream, target, muxer)
                    copy = copies[stream.index] = texts[stream.index].stream
                elif keeps_pictured_cues and codec_name(stream) in PICTURE_SUBTITLES:
                    copy = target.add_stream_from_template(stream, opaque=True)
                    copies[stream.index] = copy
                elif muxer == "matroska" and stream.type == "attachment":
                    copy = target.add_stream_from_template(stream)
                elif muxer == "matroska" and codec_name(stream) in COVERS:
                    _attach_cover(target, stack.enter_context(reopened()).container, stream.index)
                    continue
                else:
                    is_chapters = stream.type == "data" and source.chapters()  # as MP4 has them
                    if not is_chapters and (stream.type != "video" or muxer not in ("mp4", "ogg")):
                        kind = "cover in" if stream.type == "video" else stream.type
                        left_out.append(f"{kind} track {stream.index}")
                    continue
                copy.metadata.update(_true(stream.metadata, own, dropped))
                if title := track_name(stream):
                    copy.metadata.pop("name", None)
                    copy.metadata["title"] = title
                copy.disposition = stream.disposition.value
            tags = _true(source.metadata, change, dropped) | {"encoding_tool": MARK}
            if change.bpm and not any(map(TEMPO.search, tags)):
                tags["BPM"] = f"{change.bpm:g}"
            target.metadata.update(tags)
            write_container_chapters(target, chapters)
            if isinstance(to_output, Cut):
                packets.append(_cut_cues(source, texts, clock, to_output))
            else:
                packets.append(_retimed(source, copies, texts, clock, to_output, muxer))
            for packet in heapq.merge(*packets, key=lambda p: (p.dts or 0) * float(p.time_base)):
                target.mux(packet)
    except (av.FFmpegError, ValueError) as error:
        if isinstance(error, OSError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise AudioError(f"cannot put its tracks into {muxer}: {cause}") from None
    converted = [f"track {index}" for index, text in texts.items() if text.is_converted]
    return Remuxed(left_out, converted, dropped)


def _options(muxer: str, change: Change, chapters: Sequence[Chapter]) -> dict[str, str]:
    if muxer not in ("mp4", "mov"):
        return {}
    # Without the first, MOV drops every tag that it has no field for.
    flags = "+use_metadata_tags" * (muxer == "mov") + mp4_chapter_flags(chapters)
    return {"movie_timescale": str(change.sample_rate), "movflags": flags or "0"}


def _sound_track(target: Any, sound: Any) -> Any:
    copy = target.add_stream_from_template(sound, opaque=True)
    if not speaker_names(sound.layout.name) and sound.channels <= 2:  # or MP4 refuses it
        copy.codec_context.layout = ("mono", "stereo")[sound.channels - 1]
    return copy


def _attach_cover(target: Any, source: Any, index: int) -> None:
    stream = source.streams[index]
    kind = COVERS[codec_name(stream)]
    name = stream.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
    target.add_attachment(name, f"image/{kind}", bytes(next(source.demux(stream))))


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
    dropped += follow(tags, change) + follow_gains(tags, change)
    return {key: value for key, (value,) in tags.items()}


def _as_they_are(sound: Any, copy: Any) -> Iterator[Any]:
    for packet in sound.demux(sound.streams.audio[0]):
        if packet.size:
            packet.stream = copy
            yield packet


def _cut_cues(
    source: Any, texts: Mapping[int, SubtitleTrack], clock: SourceClock, cut: Cut
) -> Iterator[Any]:
    start, latest = start_of(source), dict[int, int]()
    for take in cut.takes if texts else ():
        seek_passage(source, cut, clock, CUE_SECONDS)
        for packet in source.demux([source.streams[index] for index in texts]):
            if not packet.size or packet.pts is None:
                continue
            index, unit = packet.stream.index, float(packet.time_base)
            shown = clock.played(packet.pts * unit - start)
            ends = shown + (packet.duration or 0) * unit
            if shown > cut.start + cut.seconds + CUE_SECONDS:
                break
            if cut.holds(shown, ends) and (cue := texts[index].cue(packet, shown, ends, take)):
                pts, end = (round(take(time) * TICK.denominator) for time in (shown, ends))
                pts = latest[index] = max(pts, latest.get(index, -1) + 1)
                cue.stream, cue.time_base = texts[index].stream, TICK
                cue.pts, cue.dts, cue.duration = pts, pts, end - pts
                yield cue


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
