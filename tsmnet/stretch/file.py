"""One local file in, one or more stretched files out, from a single decode."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.chapters import read_chapters
from tsmnet.audio.decode import AudioReader
from tsmnet.audio.downmix import stereo_matrix
from tsmnet.audio.encode import MARK, open_writer
from tsmnet.audio.formats import choose_encoding, format_of
from tsmnet.audio.limiter import BLOCK, Limiter
from tsmnet.audio.resample import resample_blocks, resample_loop
from tsmnet.audio.tags import copy_tags
from tsmnet.dsp.time_map import SampleMap
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.pace import paced_map
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.streaming import bandwidth_warning, stretch_blocks

MAX_LOOP_SECONDS = 600


@dataclass(frozen=True)
class OutputSpec:
    spec: StretchSpec
    format: str | None = None  # None keeps the source's


@dataclass(frozen=True)
class Note:
    """Something that the user should be told."""

    subject: str  # the same for every file that it applies to
    detail: str = ""  # this file's own figure
    is_warning: bool = False  # worth naming each file for

    def __str__(self) -> str:
        return self.subject + self.detail


@dataclass
class Stretched:
    file: Path
    time_map: SampleMap  # that was followed, in seconds
    source_seconds: float = 0.0
    seconds: float = 0.0
    notes: list[Note] = field(default_factory=list)


def write_stretched(
    model: StretchModel,
    source: Path,
    name: str,
    output_specs: Sequence[OutputSpec],
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
) -> list[Stretched]:
    """Writes a file for each output into the scratch `folder`; `report` gets the share done."""
    needs_length = any(not wanted.spec.is_constant or wanted.spec.loop for wanted in output_specs)
    # By decoding, because headers can be wrong.
    samples = sum(block.shape[1] for block in _blocks(source, name)) if needs_length else 0
    with AudioReader(source, name) as reader:
        try:
            maps = [_time_map(wanted.spec, source, reader, samples) for wanted in output_specs]
            outputs = [
                _Output(model, reader, output_spec, maps[number], folder / str(number))
                for number, output_spec in enumerate(output_specs)
            ]
            with ExitStack() as stack:
                streams = itertools.tee(reader.blocks(), len(outputs))
                running = {o: o.write(s, stack) for o, s in zip(outputs, streams, strict=True)}
                del streams
                while running:
                    # The one furthest behind goes next, so little decoded audio is held.
                    behind = min(running, key=lambda output: output.result.source_seconds)
                    if next(running[behind], None) is None:
                        del running[behind]
                    report(behind.result.source_seconds / (reader.info.seconds or float("inf")))
            return [output.finish(source) for output in outputs]
        except (AudioError, UsageError) as error:
            if str(error).startswith(name):
                raise
            raise type(error)(f"{name}: {error}") from None


def was_written_by_us(path: Path) -> bool:
    try:
        with AudioReader(path) as reader:
            return any(v.startswith(MARK) for v in reader.metadata.get("encoder", "").split(";"))
    except AudioError:
        return False


def _blocks(source: Path, name: str) -> Iterator[Audio]:
    with AudioReader(source, name) as reader:
        yield from reader.blocks()


def _time_map(spec: StretchSpec, source: Path, reader: AudioReader, samples: int) -> SampleMap:
    info = reader.info
    if spec.loop and samples > MAX_LOOP_SECONDS * info.sample_rate:
        raise UsageError(f"a loop is held in memory, and may last {MAX_LOOP_SECONDS} s at most")
    plain = spec.time_map(info.sample_rate, samples)
    return paced_map(spec, plain, _blocks(source, reader.name), info.channels, info.sample_rate)


class _Output:
    def __init__(
        self,
        model: StretchModel,
        reader: AudioReader,
        output_spec: OutputSpec,
        time_map: SampleMap,
        stem: Path,
    ) -> None:
        self.model = model
        self.reader = reader
        self.spec = output_spec.spec
        info = reader.info
        self.time_map = time_map
        self.encoding, notes = choose_encoding(output_spec.format or format_of(info), info)
        self.result = Stretched(
            stem.with_suffix(f".{self.encoding.format}"),
            time_map.scaled(1 / info.sample_rate, 1 / info.sample_rate),
            notes=[*map(Note, notes)],
        )
        self.chapters = read_chapters(reader.container, self._retime)
        self.limiter = Limiter(self.encoding.sample_rate)

    def write(self, blocks: Iterable[Audio], stack: ExitStack) -> Iterator[bool]:
        """Takes one step for each block that it writes."""
        info = self.reader.info
        encoding = self.encoding
        result = self.result
        estimate = self._retime(info.seconds or 0)
        writer = stack.enter_context(
            open_writer(result.file, encoding, estimate, self.reader.metadata, self.chapters)
        )
        if encoding.channels != info.channels:
            matrix = stereo_matrix(info.layout, info.channels)
            blocks = (matrix @ block for block in blocks)
        written = 0
        for block in self._looped(blocks) if self.spec.loop else self._streamed(blocks):
            writer.write(block)
            written += block.shape[1]
            result.seconds = written / encoding.sample_rate
            position = self.time_map.to_source(result.seconds * info.sample_rate)
            result.source_seconds = float(position) / info.sample_rate
            yield True
        if not written:
            raise AudioError("it is so short that nothing is left at this speed")

    def _streamed(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        sample_rate = self.reader.info.sample_rate
        encoding = self.encoding
        blocks = stretch_blocks(
            self.model,
            blocks,
            self.time_map,
            sample_rate,
            encoding.channels,
            pitch=self.spec.pitch,
        )
        blocks = resample_blocks(blocks, sample_rate, encoding.sample_rate)
        return blocks if encoding.codec == "float" else self.limiter(blocks, encoding.channels)

    def _looped(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        sample_rate = self.reader.info.sample_rate
        encoding = self.encoding
        audio = np.concatenate(list(blocks), 1)
        audio = stretch_loop(self.model, audio, self.time_map, sample_rate, pitch=self.spec.pitch)
        if audio.size:
            audio = resample_loop(audio, sample_rate, encoding.sample_rate)
            audio = audio if encoding.codec == "float" else self.limiter.on_a_loop(audio)
            yield from np.array_split(audio, 1 + audio.shape[1] // BLOCK, 1)

    def finish(self, source: Path) -> Stretched:
        reader = self.reader
        result = self.result
        result.source_seconds = reader.samples / reader.info.sample_rate
        speed = result.source_seconds / self._retime(result.source_seconds)
        if reader.damage:
            result.notes.append(
                Note("the source is damaged", f": {reader.damage}", is_warning=True)
            )
        if lost_band := bandwidth_warning(self.model, reader.info.sample_rate):
            result.notes.append(Note(lost_band))
        if reduction := self.limiter.reduction_db:
            most = f", by up to {max(reduction, 0.1):.1f} dB"
            result.notes.append(Note("peaks were limited so that they do not clip", most))
        if lost_tags := copy_tags(
            source, result.file, reader.metadata, self.chapters, self._retime, speed
        ):
            result.notes.append(Note(lost_tags))
        return result

    def _retime(self, seconds: float) -> float:
        sample_rate = self.reader.info.sample_rate
        return float(self.time_map.to_output(seconds * sample_rate)) / sample_rate
