"""One local file in, one or more stretched files out, from a single decode."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from tsmnet.arrays import Audio
from tsmnet.audio.chapters import read_chapters
from tsmnet.audio.decode import AudioReader
from tsmnet.audio.downmix import stereo_matrix
from tsmnet.audio.encode import MARK, open_writer
from tsmnet.audio.formats import choose_encoding, format_of
from tsmnet.audio.limiter import Limiter
from tsmnet.audio.resample import resample_blocks
from tsmnet.audio.tags import copy_tags
from tsmnet.change import Change
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.streaming import bandwidth_warning, stretch_blocks

DAMAGED, LIMITED = "the source is damaged", "peaks were limited so that they do not clip"


@dataclass(frozen=True)
class Wish:
    change: Change
    format: str | None = None  # None keeps the source's


@dataclass
class Stretched:
    file: Path
    source_seconds: float = 0.0
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)  # what the user should be told


def stretch_file(
    model: StretchModel,
    source: Path,
    name: str,
    wishes: Sequence[Wish],
    folder: Path,
    report: Callable[[float], None] = lambda _: None,
) -> list[Stretched]:
    """Writes a file for each wish into the scratch `folder`; `report` gets the share done."""
    samples = _count_samples(source, name) if any(w.change.needs_length for w in wishes) else 0
    with AudioReader(source, name) as reader:
        try:
            outputs = [
                _Output(model, reader, wish, samples, folder / str(number))
                for number, wish in enumerate(wishes)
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


def _count_samples(source: Path, name: str) -> int:
    """By decoding, because headers can be wrong."""
    with AudioReader(source, name) as reader:
        return sum(block.shape[1] for block in reader.blocks())


class _Output:
    def __init__(
        self, model: StretchModel, reader: AudioReader, wish: Wish, samples: int, stem: Path
    ) -> None:
        self.model, self.reader, self.change, info = model, reader, wish.change, reader.info
        self.time_map = wish.change.time_map(info.sample_rate, samples)
        self.encoding, notes = choose_encoding(wish.format or format_of(info), info)
        self.result = Stretched(stem.with_suffix(f".{self.encoding.format}"), notes=notes)
        self.chapters = read_chapters(reader.container, self._retime)
        self.limiter = Limiter(self.encoding.sample_rate)

    def write(self, blocks: Iterable[Audio], stack: ExitStack) -> Iterator[bool]:
        """Takes one step for each block that it writes."""
        info, encoding, result = self.reader.info, self.encoding, self.result
        estimate = self._retime(info.seconds or 0)
        writer = stack.enter_context(
            open_writer(result.file, encoding, estimate, self.reader.metadata, self.chapters)
        )
        if encoding.channels != info.channels:
            matrix = stereo_matrix(info.layout, info.channels)
            blocks = (matrix @ block for block in blocks)
        shape = (info.sample_rate, encoding.channels, self.change.pitch_ratio)
        blocks = stretch_blocks(self.model, blocks, self.time_map, *shape)
        blocks = resample_blocks(blocks, info.sample_rate, encoding.sample_rate)
        written = 0
        for block in (
            blocks if encoding.codec == "float" else self.limiter(blocks, encoding.channels)
        ):
            writer.write(block)
            written += block.shape[1]
            result.seconds = written / encoding.sample_rate
            position = self.time_map.to_source(result.seconds * info.sample_rate)
            result.source_seconds = float(position) / info.sample_rate
            yield True
        if not written:
            raise AudioError("it is so short that nothing is left at this speed")

    def finish(self, source: Path) -> Stretched:
        reader, result = self.reader, self.result
        result.source_seconds = reader.samples / reader.info.sample_rate
        speed = result.source_seconds / self._retime(result.source_seconds)
        reduction = self.limiter.reduction_db
        notes = [
            reader.damage and f"{DAMAGED}: {reader.damage}",
            bandwidth_warning(self.model, reader.info.sample_rate),
            reduction and f"{LIMITED}, by up to {max(reduction, 0.1):.1f} dB",
            copy_tags(source, result.file, reader.metadata, self.chapters, self._retime, speed),
        ]
        result.notes += [note for note in notes if isinstance(note, str)]
        return result

    def _retime(self, seconds: float) -> float:
        rate = self.reader.info.sample_rate
        return float(self.time_map.to_output(seconds * rate)) / rate
