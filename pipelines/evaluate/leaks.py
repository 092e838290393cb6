"""Finds the clips of an evaluation that a model has trained on."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from pipelines.data.corpus import SILENCE, content_digest
from pipelines.data.heard import Heard, read_heard
from pipelines.data.segmenter import Segmenter, gain_for
from pipelines.evaluate.clips import Clip
from pipelines.evaluate.systems import System
from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import AudioError


def trained_on(systems: Sequence[System], clips: Sequence[Clip]) -> dict[str, list[str]]:
    """The clips' names, for each model that has a list of what it trained on."""
    digest_of = cache(_digest)
    found = {}
    for system in systems:
        for content in read_heard(system.model).values() if system.model else ():
            heard = Heard.parse(content, system.name)
            pairs = [(clip.name, digest_of(clip, *cut)) for clip in clips for cut in heard.cuts]
            known = heard.among(digest for _, digest in pairs)
            found[system.name] = sorted({name for name, digest in pairs if digest in known})
    return found


def _digest(clip: Clip, sample_rate: int, segment_seconds: float) -> str:
    """That of its first segment with sound, if it were prepared with these settings."""
    if clip.span:
        return clip.stamp
    segmenter = Segmenter(sample_rate, segment_seconds)
    with (
        suppress(AudioError, FileNotFoundError),  # its trials will say so
        clip.file.local_copy() as path,
        AudioReader(path, clip.name) as reader,
    ):
        for audio in segmenter.segments(reader):
            if (peak := float(np.abs(audio).max(initial=0))) >= SILENCE:
                return content_digest(segmenter.flac(audio, gain_for(peak)))
    return ""
