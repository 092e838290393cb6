"""The time map that a file is stretched along, which may depend on its length and its audio."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from tsmnet.arrays import Audio
from tsmnet.audio.read.timestamps import SourceClock
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import UsageError
from tsmnet.stretch.files.outputs import OutputSpec
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.loops import MAX_LOOP_SECONDS
from tsmnet.stretch.pace import paced_map
from tsmnet.stretch.spec import Passage, StretchSpec
from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime

MOST_PADDING_SECONDS = 3600  # or as much as there is sound


class SourceTiming(NamedTuple):
    """What one decode tells, for sidecars at any speed."""

    sample_rate: int
    channels: int
    samples: int
    clock: SourceClock

    @classmethod
    def of(cls, source: Input, passage: Passage | None = None) -> "SourceTiming":
        with source.open(StretchSpec(passage=passage)) as reader:
            samples = sum(block.shape[1] for block in reader.blocks())
        return cls(reader.info.sample_rate, reader.info.channels, samples, reader.clock)

    def retime(self, spec: StretchSpec, blocks: Iterable[Audio]) -> Retime:
        """What `Stretched.retime` would be. The `blocks` are read only if the pace needs them."""
        time_map = self.time_map(spec, blocks)
        if spec.passage:
            cut = cut_of(spec.passage, self.samples / self.sample_rate, time_map)
            return replace(cut, played=self.clock.played)
        return lambda seconds: float(time_map.to_output(self.clock.played(seconds)))

    def time_map(self, spec: StretchSpec, blocks: Iterable[Audio]) -> LinearMap:
        """In seconds."""
        rate = self.sample_rate
        in_samples = paced_map(spec, spec.time_map(rate, self.samples), blocks, self.channels, rate)
        return in_samples.scaled(1 / rate, 1 / rate)


def cut_of(passage: Passage, seconds: float, time_map: LinearMap) -> Cut:
    """All its repeats last these `seconds`, and the map is in seconds too."""
    start, _, repeats = passage
    return Cut(start, seconds / repeats, repeats, lambda time: float(time_map.to_output(time)))


def time_maps(
    outputs: Sequence[OutputSpec], read: Callable[[], Iterable[Audio]], channels: int, rate: int
) -> list[LinearMap]:
    """Of settled specs. `read` gives the sound anew."""
    specs = [output.spec for output in outputs if not output.time_map]
    samples = 0
    if any(not spec.is_constant or spec.loop for spec in specs):
        samples = sum(block.shape[1] for block in read())  # because headers can be wrong
    if any(spec.loop for spec in specs) and samples > MAX_LOOP_SECONDS * rate:
        raise UsageError(f"a loop is held in memory, and may last {MAX_LOOP_SECONDS} s at most")
    for spec in specs:
        _refuse_endless_padding(spec, samples / rate)
    return [
        output.time_map.scaled(rate, rate)
        if output.time_map
        else paced_map(output.spec, output.spec.time_map(rate, samples), read(), channels, rate)
        for output in outputs
    ]


def _refuse_endless_padding(spec: StretchSpec, seconds: float) -> None:
    if spec.seconds and spec.speed_range:
        sound = seconds / spec.speed_range[0]
        if (silence := spec.seconds - sound) > max(MOST_PADDING_SECONDS, sound):
            raise UsageError(
                f"a duration of {spec.seconds:,.0f} s would add {silence:,.0f} s of silence to"
                f" {sound:,.1f} s of sound; is it in seconds?"
            )
