"""A file's sound on its way out, from one decode: mixed, stretched, limited, encoded and tagged."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
from humanize import naturalsize

from tsmnet.arrays import Audio
from tsmnet.audio.downmix import stereo_matrix
from tsmnet.audio.loudness import LoudnessMeter
from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chapters import Chapter, retimed_chapters
from tsmnet.audio.metadata.chunks import read_chunks
from tsmnet.audio.metadata.gains import tells_gain
from tsmnet.audio.metadata.markers import copy_chunks, marked_loops
from tsmnet.audio.metadata.tags import SourceTags, copy_tags
from tsmnet.audio.names import suffix
from tsmnet.audio.read.bandwidth import measure_bandwidth, packet_rate
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.resample import resample_blocks, resample_loop
from tsmnet.audio.write.bit_rates import changed_rate, missed_rate
from tsmnet.audio.write.encode import RIFF_LIMIT, label_speakers, open_writer
from tsmnet.audio.write.formats import choose_encoding, format_of
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.limiter import BLOCK, Limiter
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import (
    DAMAGED,
    HAS_GAPS,
    LIMITED,
    NO_PICTURE,
    SILENT,
    Note,
    OutputSpec,
    Stretched,
    dropping_notes,
)
from tsmnet.stretch.files.reading import Input, PassageReader
from tsmnet.stretch.files.tempo import tempo_note
from tsmnet.stretch.files.timing import cut_of, time_maps
from tsmnet.stretch.loops import patched, stretch_loop, stretched_loops
from tsmnet.stretch.streaming import bandwidth_warning, stretch_blocks
from tsmnet.utils.streams import tee

SILENCE = 1e-4  # -80 dBFS, a little over 16 bits' dither
FIT_SECONDS = 0.0005  # less is rounding
AIFF_TEXT = ("NAME chunk", "AUTH chunk", "ANNO chunk", "(c) chunk")  # they go on as tags


def write_sounds(
    model: StretchModel,
    source: Input,
    reader: AudioReader,
    output_specs: Sequence[OutputSpec],
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
) -> list[Stretched]:
    """Writes a file for each output into the scratch `folder`; `report` gets the share done.

    The specs are settled, and have the passage that the `reader` was opened for.
    """
    try:
        file = SourceFile(source, reader)
        maps = file.time_maps(output_specs)
        outputs = [
            SoundOutput(model, file, output_spec, maps[number], folder / str(number))
            for number, output_spec in enumerate(output_specs)
        ]
        with ExitStack() as stack:
            streams = tee(reader.blocks(), len(outputs))
            running = {
                o: o.write(o.stretched(s), stack) for o, s in zip(outputs, streams, strict=True)
            }
            del streams
            while running:
                # The one furthest behind goes next, so little decoded audio is held.
                behind = min(running, key=lambda output: output.result.source_seconds)
                if next(running[behind], None) is None:
                    del running[behind]
                report(behind.result.source_seconds / (reader.seconds or float("inf")))
        return [output.finish() for output in outputs]
    except (AudioError, UsageError) as error:
        if str(error).startswith(reader.name):
            raise
        raise type(error)(f"{reader.name}: {error}") from None


class SourceFile:
    """What all of a source's outputs need of it, read once."""

    def __init__(self, source: Input, reader: AudioReader) -> None:
        self.input = source
        self.reader = reader
        self.chunks = read_chunks(source.path)
        self.tags = SourceTags(source.path)
        self.measure_bandwidth = cache(partial(measure_bandwidth, *source))

    def time_maps(self, outputs: Sequence[OutputSpec]) -> list[LinearMap]:
        info, read = self.reader.info, partial(self.input.blocks, outputs[0].spec)
        return time_maps(outputs, read, info.channels, info.sample_rate)


class SoundOutput:
    def __init__(
        self,
        model: StretchModel,
        source: SourceFile,
        output_spec: OutputSpec,
        time_map: LinearMap,
        stem: Path,
    ) -> None:
        self.model = model
        self.source = source.input
        self.chunks = source.chunks
        self.reader = reader = source.reader
        self.tags = source.tags
        self.is_audiobook = suffix(output_spec.name or reader.name) == ".m4b"
        self.spec = output_spec.spec
        self.is_a_track = bool(output_spec.muxer)
        self._output_spec = output_spec
        self._measure_bandwidth = source.measure_bandwidth
        info = reader.info
        self.time_map = time_map
        self.encoding, notes = choose_encoding(
            output_spec.format or format_of(info),
            info,
            source.measure_bandwidth,
            bit_rate=output_spec.options.bit_rate,
            pitch_ratio=self.spec.pitch.ratio,
        )
        self.result = Stretched(
            stem.with_suffix(f".{self.encoding.format}"),
            time_map.scaled(1 / info.sample_rate, 1 / info.sample_rate),
            sample_rate=self.encoding.sample_rate,
            notes=[*map(Note.parse, notes)],
            clock=reader.clock,
            tempo=output_spec.tempo,
        )
        self.limiter = Limiter(self.encoding.sample_rate)
        self._is_silent = True
        self._loop_points = dict[int, float]()
        self._meters = list[LoudnessMeter]()  # of the source and the output, if a tag tells either
        if any(map(tells_gain, [*reader.metadata, *reader.track_tags, *source.tags.keys])):
            is_mixed = self.encoding.channels != info.channels
            self._meters = [
                LoudnessMeter(info.sample_rate, info.channels, info.layout),
                LoudnessMeter(
                    self.encoding.sample_rate,
                    self.encoding.channels,
                    "stereo" if is_mixed else info.layout,
                ),
            ]

    def stretched(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """From the source's blocks to those that `write` takes."""
        blocks = self.metered(blocks)
        return self.conformed(self._looped(blocks) if self.spec.loop else self._streamed(blocks))

    def metered(self, blocks: Iterable[Audio]) -> Iterable[Audio]:
        """The source's blocks, measured and in the output's channels."""
        return self.mixed(self.watched(blocks))

    def watched(self, blocks: Iterable[Audio]) -> Iterable[Audio]:
        return self._meters[0].watching(blocks) if self._meters else blocks

    def conformed(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """From stretched blocks to those that `write` takes: at its rate, and within full scale."""
        sample_rate, encoding = self.reader.info.sample_rate, self.encoding
        is_float = encoding.codec == "float"
        if not self.spec.loop:
            if isinstance(self.reader, PassageReader):
                blocks = self.reader.faded(blocks, encoding.channels)
            blocks = resample_blocks(blocks, sample_rate, encoding.sample_rate)
            length = self.spec.least_length(encoding.sample_rate)
            blocks = _filled(blocks, length, encoding.channels)
            yield from blocks if is_float else self.limiter(blocks, encoding.channels)
        elif parts := [block for block in blocks if block.size]:
            audio = resample_loop(np.concatenate(parts, 1), sample_rate, encoding.sample_rate)
            audio = audio if is_float else self.limiter.on_a_loop(audio)
            yield from np.array_split(audio, 1 + audio.shape[1] // BLOCK, 1)

    def write(self, blocks: Iterable[Audio], stack: ExitStack) -> Iterator[bool]:
        """Takes one step for each block that it writes."""
        info = self.reader.info
        encoding = self.encoding
        result = self.result
        estimate = result.to_output(self.reader.seconds)
        self._check_room(estimate)
        names = {"language": self.reader.language, "handler_name": self.reader.track_name}
        writer = stack.enter_context(
            open_writer(
                result.file,
                encoding,
                estimate,
                self.reader.metadata,
                self._chapters,
                track_tags={key: text for key, text in names.items() if text},
                is_audiobook=self.is_audiobook,
            )
        )
        written = 0
        for block in self._meters[1].watching(blocks) if self._meters else blocks:
            writer.write(block)
            self._is_silent = self._is_silent and np.abs(block).max(initial=0) < SILENCE
            written += block.shape[1]
            result.seconds = written / encoding.sample_rate
            position = self.time_map.to_source(result.seconds * info.sample_rate)
            result.source_seconds = float(position) / info.sample_rate
            yield True
        if not written:
            raise AudioError("it is so short that nothing is left at this speed")
        if self.spec.passage:
            seconds = self.reader.samples / info.sample_rate
            result.cut = cut_of(self.spec.passage, seconds, result.time_map)

    def _check_room(self, seconds: float) -> None:
        """Before the work. Only plain samples have a size that is known so early."""
        encoding = self.encoding
        seconds = seconds if self.reader.has_known_length else 0
        seconds = max(seconds, self.spec.least_length(1))
        if encoding.format not in ("wav", "aiff"):
            return
        size = seconds * encoding.sample_rate * encoding.channels * (encoding.bits or 0) / 8
        if encoding.format == "aiff" and size > RIFF_LIMIT:
            raise AudioError("the output would pass AIFF's 4 GiB; use WAV or FLAC")
        disk = shutil.disk_usage(self.result.file.parent)
        if disk.total and size > disk.free:  # some network drives give no figures
            needed, free = naturalsize(size), naturalsize(disk.free)
            raise AudioError(f"No space left: the output takes {needed}, and its disk has {free}")

    def mixed(self, blocks: Iterable[Audio]) -> Iterable[Audio]:
        info = self.reader.info
        if self.encoding.channels == info.channels:
            return blocks
        matrix = stereo_matrix(info.layout, info.channels)
        return (matrix @ block for block in blocks)

    def _with_marked_loops(self, blocks: Iterator[Audio]) -> Iterator[Audio]:
        loops = [*marked_loops(self.chunks), *filter(None, [self.tags.loop])]
        if (
            not loops
            or self.spec.passage
            or (self.time_map.is_identity and not self.spec.semitones)
        ):
            return blocks
        rate = self.reader.info.sample_rate
        source = StreamBuffer(self.mixed(self.source.blocks(self.spec)), self.encoding.channels)
        patches = [
            *stretched_loops(self.model, source, loops, self.time_map, rate, self.spec.pitch)
        ]
        if not all(patches):
            self.result.notes.append(Note("a marked loop may click: it overlaps, or is too long"))
        for patch in filter(None, patches):
            self._loop_points[patch.marked.start] = patch.start / rate
            self._loop_points[patch.marked.stop] = patch.stop / rate
        return patched(blocks, [*filter(None, patches)], rate, self.encoding.channels)

    def _streamed(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        rate, channels, pitch = (
            self.reader.info.sample_rate,
            self.encoding.channels,
            self.spec.pitch,
        )
        blocks = stretch_blocks(self.model, blocks, self.time_map, rate, channels, pitch=pitch)
        return self._with_marked_loops(blocks)

    def _looped(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        audio, rate = np.concatenate(list(blocks), 1), self.reader.info.sample_rate
        yield stretch_loop(self.model, audio, self.time_map, rate, pitch=self.spec.pitch)

    def finish(self) -> Stretched:
        reader = self.reader
        result = self.result
        result.source_seconds = reader.samples / reader.info.sample_rate
        if reader.damage:
            result.notes.append(Note(DAMAGED, f": {reader.damage}", is_warning=True))
        if reader.gaps:
            result.notes.append(Note(HAS_GAPS, f": {reader.gaps}", is_warning=True))
        result.notes += self._misfit()
        result.notes += [tempo_note(result.tempo)] if result.tempo else []
        asked = self.spec.passage and self.spec.passage.end
        if (cut := result.cut) and (end := cut.start + cut.seconds) < (asked or 0) - FIT_SECONDS:
            result.notes.append(Note("the passage ends with the audio", f", at {end:.2f} s"))
        if reader.remixed:
            result.notes.append(Note("its channels change midway", f": {reader.remixed}"))
        result.notes += map(Note.parse, self._rate_notes())
        if lost_band := bandwidth_warning(self.model, reader.info.sample_rate):
            result.notes.append(Note(lost_band))
        if reduction := self.limiter.reduction_db:
            most = f", by up to {max(reduction, 0.1):.1f} dB"
            result.notes.append(Note(LIMITED, most))
        if self._is_silent:
            result.notes.append(Note(SILENT))
        result.change = self._change()
        if not self.is_a_track:
            result.notes += self._describe(result.change)
        return result

    def _change(self) -> Change:
        result, louder = self.result, None
        before, after = [meter.decibels for meter in self._meters] or [None, None]
        if before is not None and after is not None:
            louder = after - before
        elif self.encoding.channels == self.reader.info.channels:  # silent, or too short to tell
            louder = 0
        return Change(
            result.retime,
            result.source_seconds / result.to_output(result.source_seconds),
            self.spec.semitones,
            self.reader.info.sample_rate,
            result.sample_rate,
            self.encoding.codec,
            louder,
            self._loop_points,
            self.spec.bpm,
        )

    def _rate_notes(self) -> list[str]:
        """By the packets that were written, as encoders take a bit rate only as a wish."""
        encoding, asked, info = self.encoding, self._output_spec.options.bit_rate, self.reader.info
        if not encoding.bit_rate:
            return []
        own = None if asked or info.bits else self._measure_bandwidth()
        source = own and round(own.bit_rate * encoding.channels / info.channels)
        if not (asked or (source and changed_rate(encoding.codec, source, encoding.bit_rate))):
            return []
        written = packet_rate(self.result.file)
        if asked:
            return missed_rate(encoding.codec, asked, written)
        return changed_rate(encoding.codec, own.bit_rate, written) if own else []

    def _misfit(self) -> Iterator[Note]:
        if not (self.spec.seconds and self.spec.speed_range):
            return
        over = self.result.to_output(self.result.source_seconds) - self.spec.seconds
        if over > FIT_SECONDS:
            yield Note(
                "it does not fit at the fastest speed", f": {over:.3f} s over", is_warning=True
            )
        elif over < -FIT_SECONDS:
            yield Note("it was padded with silence at the slowest speed", f": {-over:.3f} s")

    def _describe(self, change: Change) -> Iterator[Note]:
        """Gives the output what the source says about its sound."""
        info, file = self.reader.info, self.result.file
        if self.encoding.channels == info.channels and (other := label_speakers(file, info.layout)):
            yield Note("the format cannot name these speakers", f": {info.layout} is now {other}")
        dropped = copy_chunks(self.source.path, self.chunks, file, change)
        # FFmpeg reads a WAV's cues as chapters, and an output that has the cues needs no others.
        has_cues = b"cue " in dict(self.chunks) and "cue chunk" not in dropped
        chapters = [] if has_cues else self._chapters()
        tags, warning = copy_tags(self.tags, file, self.reader.metadata, chapters, change)
        dropped = [name for name in dropped if warning or name not in AIFF_TEXT]
        if self.reader.has_picture and self._output_spec.options.video is not False:
            yield NO_PICTURE
        if others := ", ".join(self.reader.other_tracks):
            yield Note(
                "the format holds one track, and M4A and MKA hold all; left out", f": {others}"
            )
        if warning:
            yield Note(warning)
        yield from dropping_notes(dropped + tags)

    def _chapters(self) -> list[Chapter]:
        if self.is_a_track:  # the whole gets them
            return []
        return retimed_chapters(self.reader.chapters, self.result.retime)


def _filled(blocks: Iterable[Audio], length: int, channels: int) -> Iterator[Audio]:
    """With silence after them, up to this length."""
    for block in blocks:
        length -= block.shape[1]
        yield block
    for missing in range(length, 0, -BLOCK):
        yield np.zeros((channels, min(missing, BLOCK)), np.float32)
