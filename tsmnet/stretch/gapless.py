"""Tracks that run into each other: how to tell, and how to stretch them so that they still join."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.metadata.chunks import read_chunks
from tsmnet.audio.metadata.markers import marked_loops
from tsmnet.audio.metadata.tags import mark_gapless_aac
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.resample import resample_blocks
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.limiter import BLOCK, Limiter
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import Note, OutputSpec, Stretched
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.sound import SoundOutput, SourceFile
from tsmnet.stretch.files.writing import as_track, muxer_of, write_tracks
from tsmnet.stretch.streaming import stretch_blocks

Outcome = Stretched | AudioError | UsageError
BREAK = Note("tracks of different sample rates, channels or kinds of sample could not be joined")
SAMPLES = 2048  # of each end, which show what the sound is like there
NEAR = 128  # of those, at the join, which are judged
QUIETEST = 1e-3  # in RMS; a join in less is no click
COPY = 0.01  # of its level, by which another encoding of the same start differs
FLOOR = 0.02  # noise that is allowed for, of the sound's power: lossy tracks never meet exactly
STRIDES = (1, 4)  # samples that are judged as one; the second is for the bass


class AlbumTrack(NamedTuple):
    path: Path
    name: str  # for messages
    output: OutputSpec  # all have the same `spec`, which `can_join`
    is_wanted: bool  # if not, it is only played through on the way to others


def write_album(
    model: StretchModel, tracks: Sequence[AlbumTrack], folder: Path
) -> dict[int, Outcome]:
    """By position, for those that are wanted. A track that cannot be read parts the album."""
    outcomes, outputs = dict[int, Outcome](), dict[int, SoundOutput]()
    runs = [list[int]()]
    for at, track in enumerate(tracks):
        try:
            outputs[at] = _scanned(model, track, folder / str(at))
        except (AudioError, UsageError) as error:
            outcomes[at] = error
            runs.append([])
            continue
        if runs[-1] and _kind(outputs[at]) != _kind(outputs[at - 1]):
            outputs[at].result.notes.append(BREAK)
            runs.append([])
        runs[-1].append(at)
    for run in runs:
        wanted = [at for at in run if tracks[at].is_wanted]
        pieces = _pieces([outputs[at] for at in run]) if wanted else iter(())
        for at, piece in zip(range(run[0], wanted[-1] + 1) if wanted else (), pieces, strict=False):
            if tracks[at].is_wanted:
                outcomes[at] = _written(tracks[at], outputs[at], piece)
            for _ in piece:
                pass
    return {at: outcome for at, outcome in outcomes.items() if tracks[at].is_wanted}


def _scanned(model: StretchModel, track: AlbumTrack, stem: Path) -> SoundOutput:
    """Decodes it once, for its length, and so that no track fails in the middle of the album."""
    with AudioReader(track.path, track.name, keeps_clock=True) as reader:
        for _ in reader.blocks():
            pass
        wanted = track.output
        if muxer := muxer_of(wanted, reader):
            wanted = as_track(wanted, muxer, reader, reader.stream)
        source = SourceFile(Input(track.path, track.name), reader)
        try:
            (time_map,) = source.time_maps([wanted])
        except UsageError as error:
            raise UsageError(f"{track.name}: {error}") from None
    return SoundOutput(model, source, wanted, time_map, stem)


def _kind(output: SoundOutput) -> tuple[object, ...]:
    encoding = output.encoding
    is_float = encoding.codec == "float"
    return output.reader.info.sample_rate, encoding.sample_rate, encoding.channels, is_float


def _pieces(outputs: Sequence[SoundOutput]) -> Iterator[Iterator[Audio]]:
    """Each must be read to its end before the next."""
    first = outputs[0]
    sample_rate, encoding = first.reader.info.sample_rate, first.encoding
    time_map = _in_a_row(outputs)
    sources = (one.metered(one.source.blocks(one.spec)) for one in outputs)
    blocks = stretch_blocks(
        first.model,
        itertools.chain.from_iterable(sources),
        time_map,
        sample_rate,
        encoding.channels,
        pitch=first.spec.pitch,
    )
    blocks = resample_blocks(blocks, sample_rate, encoding.sample_rate)
    limiter = Limiter(encoding.sample_rate)
    whole = StreamBuffer(
        blocks if encoding.codec == "float" else limiter(blocks, encoding.channels),
        encoding.channels,
    )

    def piece(output: SoundOutput, start: int, end: int) -> Iterator[Audio]:
        while (stop := whole.reach(min(start + BLOCK, end))) > start:
            yield whole.read(start, stop)
            whole.release(start := stop)
        output.limiter.peak, limiter.peak = limiter.peak, 0

    joins = itertools.accumulate(output.reader.samples for output in outputs[:-1])
    scale = encoding.sample_rate / sample_rate
    cuts = [0, *(round(float(time_map.to_output(join)) * scale) for join in joins), 2**62]
    return map(piece, outputs, cuts, cuts[1:])


def _in_a_row(outputs: Sequence[SoundOutput]) -> LinearMap:
    """Each track's own map, from where the one before has ended."""
    if outputs[0].spec.is_plain:
        return outputs[0].time_map
    anchors = [np.zeros((2, 1))]
    for output in outputs:
        own, end = output.time_map, output.reader.samples
        places = np.r_[own.source[(own.source > 0) & (own.source < end - 1)], end]
        anchors.append(anchors[-1][:, -1:] + [own.to_output(places), places])
    return LinearMap(*np.concatenate(anchors, 1))


def _written(track: AlbumTrack, output: SoundOutput, piece: Iterator[Audio]) -> Outcome:
    try:
        with ExitStack() as stack:
            for _ in output.write((block for block in piece), stack):
                pass
        result = output.finish()
    except AudioError as error:
        return AudioError(f"{track.name}: {error}")
    if output.is_a_track:
        folder = result.file.with_suffix(".tracks")
        try:
            return write_tracks(
                output.model, track.path, track.name, track.output, folder, first=result
            )
        except (AudioError, UsageError) as error:
            return error
    if output.encoding.codec == "aac":
        mark_gapless_aac(result.file, round(result.seconds * result.sample_rate))
    return result


@dataclass(frozen=True)
class Edge:
    audio: Audio
    sample_rate: int

    @property
    def is_sounding(self) -> bool:
        """Of a head: whether the track starts in the middle of a sound."""
        return self.audio.shape[1] == SAMPLES and _level(self.audio[:, : NEAR // 8]) > QUIETEST

    def may_lead_to(self, head: "Edge") -> bool:
        """Of a head too. Two copies of a loop would fit, and are no album."""
        is_alike = (self.sample_rate, len(self.audio)) == (head.sample_rate, len(head.audio))
        if not is_alike or self.audio.shape != head.audio.shape:
            return is_alike
        return _level(self.audio - head.audio) > COPY * _level(head.audio)


def read_head(opened: Callable[[], BinaryIO], name: str) -> Edge:
    with AudioReader(opened, name) as reader:
        start = StreamBuffer(reader.blocks(SAMPLES), reader.info.channels)
        return Edge(start.read(0, start.reach(SAMPLES)), reader.info.sample_rate)


def read_tail(path: Path, name: str) -> Edge | None:
    """None for a sampler's sound, which ends in its own loop."""
    with AudioReader(path, name) as reader:
        tail = np.zeros((reader.info.channels, 0), np.float32)
        for block in reader.blocks():
            tail = np.concatenate([tail, block[:, -SAMPLES:]], 1)[:, -SAMPLES:]
    return None if marked_loops(read_chunks(path)) else Edge(tail, reader.info.sample_rate)


def join_evidence(tail: Edge, head: Edge) -> float:
    """The logarithm of how much likelier these samples are as one sound than as two.

    Noise gives about 0 either way, and a cut in noise is no click.
    """
    if tail.audio.shape != head.audio.shape or _level(tail.audio[:, -NEAR // 8 :]) < QUIETEST:
        return -math.inf
    loudest = np.argmax(np.square(tail.audio).sum(1) + np.square(head.audio).sum(1))
    ends = np.array([tail.audio[loudest], head.audio[loudest]], np.float64)
    return max(_evidence(*ends.reshape(2, -1, stride).mean(2)) for stride in STRIDES)


def _level(audio: Audio) -> float:
    return float(np.sqrt(np.square(audio).mean(1).max()))


def _evidence(tail: np.ndarray, head: np.ndarray) -> float:
    """Takes both for Gaussian noise of the spectrum that they have."""
    spectra = np.fft.rfft(np.array([tail, head]) * np.hanning(len(tail)), 2 * len(tail))
    likeness = np.fft.irfft(np.square(np.abs(spectra)).sum(0))
    before, after, silence = tail[-NEAR:], head[:NEAR], np.zeros(NEAR)
    cases = np.block([[before, after], [after, silence], [silence, after], [before, silence]])
    if not (likeness[0] and cases.any()):
        return -math.inf
    # Rows that are added to a covariance come out of its Cholesky factor as prediction errors.
    places, size = np.arange(2 * NEAR), 2 * NEAR
    matrix = np.eye(size + len(cases)) * 1e14
    matrix[:size, :size] = likeness[abs(places[:, None] - places)] / likeness[0]
    matrix[places, places] += FLOOR
    matrix[size:, :size] = cases / cases.std()
    factor = np.linalg.cholesky(matrix)
    errors = np.square(factor[size:, :size])
    joined, _, from_silence, to_silence = errors.sum(1)
    of_tail, of_head = errors[:2, :NEAR].sum(1)
    # Loops and single hits are cut where they cross zero, and so meet each other smoothly too.
    if joined >= min(of_tail + from_silence, to_silence + of_head):
        return -math.inf
    spreads = np.log(np.diag(factor))
    gain = spreads[:NEAR].sum() - spreads[NEAR:size].sum()
    return float(NEAR * np.log((of_tail + of_head) / joined) + gain)
