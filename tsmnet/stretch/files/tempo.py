"""Settles a stretch that is asked for as a tempo, by finding its source's own tempo or beats."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.metadata.chunks import read_chunks
from tsmnet.audio.metadata.markers import marked_loops
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.errors import UsageError
from tsmnet.rhythm import detection
from tsmnet.rhythm.stated import Tempo, stated_tempos, tempo_by_bare_number
from tsmnet.stretch.files.outputs import Note, OutputSpec
from tsmnet.stretch.files.reading import Input, side_by_side
from tsmnet.stretch.spec import TRACKED, Anchors, StretchSpec

HEARD_SECONDS = 90  # from the start; no longer sound is taken for a loop
SHORTEST_SECONDS = 0.8  # of a sound whose tempo can be detected
LONGEST_ONE_SHOT_SECONDS = 20  # a longer sound without hits may be a piece for strings
DYING = 0.05  # of the first half's power, in the second half of a sound that only rings out
AGREEMENT_BPM = 1  # tags are rounded or cut to whole numbers
# A length this near to whole beats is meant to be whole: in beats, and as a share.
BEAT_ERROR, TEMPO_ERROR = 0.06, 0.006
ONE_SHOT = Tempo(None, "one-shot")
ADVICE = "give its tempo as --bpm FROM:TO, or in a manifest's bpm column"


def settled(wanted: OutputSpec, inputs: Sequence[Input]) -> OutputSpec:
    """With a speed, a length or anchors in place of its `source_tempo`. Stems share one."""
    spec = wanted.spec
    if not spec.source_tempo:
        return wanted
    once = replace(spec, passage=spec.passage and spec.passage._replace(repeats=1))
    with inputs[0].open(once) as reader:
        rate = reader.info.sample_rate
    mono = (block.mean(0, keepdims=True) for block in side_by_side(inputs, once))
    try:
        settle = _on_the_grid if spec.source_tempo.beats else _at_the_tempo
        spec, tempo = settle(spec, inputs, mono, rate)
    except UsageError as error:
        name = inputs[0].name
        raise UsageError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    return replace(wanted, spec=spec, tempo=tempo)


def tempo_note(tempo: Tempo) -> Note:
    if tempo.bpm is None:
        return Note("it is a one-shot or has no beat, and keeps its speed", is_warning=True)
    if tempo.origin == "detection":
        detail = f" as {tempo.bpm:.4g} bpm; if that is wrong, {ADVICE}"
        return Note("its tempo was detected", detail, is_warning=True)
    if tempo.origin == "beat tracking":
        detail = f" at {tempo.bpm:.4g} bpm; if that is wrong, give --beats FILE"
        return Note("its beats were tracked", detail, is_warning=True)
    return Note(f"the tempo came from the {tempo.origin}", f": {tempo.bpm:.4g} bpm")


def _at_the_tempo(
    spec: StretchSpec, inputs: Sequence[Input], mono: Iterator[Audio], rate: int
) -> tuple[StretchSpec, Tempo]:
    assert spec.source_tempo and spec.bpm
    start, listed = StreamBuffer(mono, 1), spec.source_tempo.bpm
    samples = start.reach(HEARD_SECONDS * rate)
    seconds, may_loop = samples / rate, samples < HEARD_SECONDS * rate and not spec.passage
    tempo = Tempo(listed, "manifest") if listed else _stated(inputs)
    tempo = tempo or (tempo_by_bare_number(inputs[0].name, seconds) if may_loop else None)
    tempo = tempo or detected_tempo(start.read(0, samples), rate, may_loop=may_loop)
    plain, beats = replace(spec, source_tempo=None), seconds * (tempo.bpm or 0) / 60
    if not tempo.bpm or (may_loop and beats < 1 - BEAT_ERROR):
        return replace(plain, bpm=None), ONE_SHOT
    if not may_loop or abs(beats - round(beats)) > min(BEAT_ERROR, TEMPO_ERROR * beats):
        return replace(plain, speed=spec.bpm / tempo.bpm), tempo
    # A sampler's own loop inside it is the one that must join.
    marked = (loop for one in inputs for loop in marked_loops(read_chunks(one.path)))
    is_loop = spec.loop or all(len(loop) >= samples - 1 for loop in marked)
    exact = tempo._replace(bpm=60 * round(beats) / seconds)
    return replace(plain, seconds=60 * round(beats) / spec.bpm, loop=is_loop), exact


def _stated(inputs: Sequence[Input]) -> Tempo | None:
    stated = dict[Tempo, str]()
    for one in inputs:
        with one.open(StretchSpec()) as reader:
            whose = "its" if len(inputs) == 1 else f"{one.name.rpartition('/')[2]}'s"
            for tempo in stated_tempos(one.path, reader):
                stated.setdefault(tempo, f"{whose} {tempo.origin}")
    if len(inputs) == 1 and any(tempo.bpm is None for tempo in stated):
        return ONE_SHOT
    known = [(tempo, tempo.bpm) for tempo in stated if tempo.bpm]
    for other, bpm in known[1:]:
        if abs(bpm - known[0][1]) >= AGREEMENT_BPM:
            first = f"{stated[known[0][0]]} says {known[0][1]:.4g} bpm"
            raise UsageError(f"{first}, but {stated[other]} says {bpm:.4g}; {ADVICE}")
    return known[0][0] if known else None


def detected_tempo(audio: Audio, rate: int, *, may_loop: bool) -> Tempo:
    early, late = (float(np.square(half).sum()) for half in np.array_split(audio, 2, 1))
    seconds = audio.shape[1] / rate
    is_short = seconds <= LONGEST_ONE_SHOT_SECONDS
    if seconds < SHORTEST_SECONDS or (is_short and late <= DYING * early):
        return ONE_SHOT
    onsets = detection.listen([audio], rate)
    if is_short and not onsets.has_a_beat:
        return ONE_SHOT
    found = detection.detect_tempo(onsets, may_loop=may_loop)
    if not found.is_steady:
        raise UsageError(f"it states no tempo, and has no steady beat to detect; {ADVICE}")
    if not found.is_sure:
        tempos = " or ".join(f"{bpm:.4g}" for bpm in (found.bpm, *found.others))
        raise UsageError(f"it states no tempo, and could be at {tempos} bpm; {ADVICE}")
    return Tempo(found.bpm, "detection")


def _on_the_grid(
    spec: StretchSpec, _: Sequence[Input], mono: Iterator[Audio], rate: int
) -> tuple[StretchSpec, Tempo]:
    """The first beat stays where it is. Without a tempo to reach, so does the last."""
    assert spec.source_tempo
    beats, origin = spec.source_tempo.beats, "beat file"
    if beats == TRACKED:
        beats = detection.track_beats(detection.listen(mono, rate), spec.bpm or 120)
        origin = "beat tracking"
    if not isinstance(beats, tuple):
        raise UsageError("its beats cannot be tracked with confidence; give --beats FILE")
    own = 60 * (len(beats) - 1) / (beats[-1] - beats[0])
    bpm = spec.bpm or own
    grid = beats[0] + 60 / bpm * np.arange(len(beats))
    start = (0.0,) * (beats[0] > 0)
    anchors = Anchors((*start, *beats), (*start, *grid.tolist()))
    return replace(spec, source_tempo=None, anchors=anchors, bpm=round(bpm, 3)), Tempo(own, origin)
