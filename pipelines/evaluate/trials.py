"""The trials of an evaluation: their lasting names, and the clips that a model has trained on."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from pipelines.data.corpus import SILENCE, content_digest
from pipelines.data.segmenter import Segmenter, gain_for
from pipelines.data.trained_on import TrainedOn, read_trained_on
from pipelines.evaluate.clips import Clip
from pipelines.evaluate.systems import System
from pipelines.evaluate.worker import Task, Trial
from pipelines.storage import LocalPath, StoragePath
from pipelines.storage.digests import whole_digest
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_document, write_document
from pipelines.work.ledger import fingerprint
from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import AudioError
from tsmnet.paths.base import STATE_FOLDER

SALT_FILE = f"{STATE_FOLDER}/salt.json"
NAMING_VERSION = 1


class Names:
    """A name has its file's stamp as it was first seen, so a copied or touched file keeps it."""

    def __init__(self, out: StoragePath) -> None:
        self._file = out / SALT_FILE
        stored = read_document(self._file) or {"salt": secrets.token_hex(16)}
        self.salt: str = stored["salt"]
        self._stamps: dict[str, dict[str, str]] = stored.get("stamps", {})  # by name and digest

    def tasks(
        self, clips: list[Clip], systems: list[System], speeds: Sequence[float], seconds: float
    ) -> list[Task]:
        tasks = [*self._tasks(clips, systems, speeds, seconds)]
        write_document(self._file, {"salt": self.salt, "stamps": self._stamps}, Format.REPORT)
        return tasks

    def _tasks(
        self, clips: list[Clip], systems: list[System], speeds: Sequence[float], seconds: float
    ) -> Iterator[Task]:
        for clip in [*clips, None]:
            content = _content(clip.file) if clip and not clip.span else None
            seen = clip and (clip.name, self._first_stamp(clip.name, clip.stamp, content))
            base = (self.salt, NAMING_VERSION, seconds, seen)
            trials = [Trial(fingerprint(base), None, 1.0, content)] if clip else []
            for system in systems:
                for speed in speeds if clip or system.outputs is None else ():
                    stamp, inputs = None, content
                    if clip and (found := system.output(clip.name, speed)):
                        digest = _content(found[0])
                        place = f"{system.name}\0{speed}\0{clip.name}"
                        stamp = self._first_stamp(place, found[1], digest)
                        inputs = fingerprint(content, digest)
                    name = fingerprint(base, system.name, system.identity, speed, stamp)
                    trials.append(Trial(name, system.name, speed, inputs))
            # The sweep is as long as many clips, so it is shared out.
            yield from [Task(clip, trials)] if clip else (Task(None, [trial]) for trial in trials)

    def _first_stamp(self, name: str, stamp: str, digest: str | None) -> str:
        if digest is None:
            return stamp
        known = self._stamps.setdefault(name, {})
        # Other sound with the same size and time must not get the old sound's ratings.
        return known.setdefault(digest, digest if stamp in known.values() else stamp)


def _content(file: StoragePath) -> str | None:
    """On S3, a stamp is of the content already."""
    return whole_digest(file) if isinstance(file, LocalPath) else None


def trained_on(systems: Sequence[System], clips: Sequence[Clip]) -> dict[str, list[str]]:
    """The clips' names, for each model that has a list of what it trained on."""
    digest_of = cache(_digest)
    found = {}
    for system in systems:
        for content in read_trained_on(system.model).values() if system.model else ():
            trained_on = TrainedOn.parse(content, system.name)
            pairs = [
                (clip.name, digest_of(clip, Segmenter(*cut, keeps_channels)))
                for clip in clips
                for cut in trained_on.cuts
                for keeps_channels in (False, True)
            ]
            known = trained_on.among(digest for _, digest in pairs)
            found[system.name] = sorted({name for name, digest in pairs if digest in known})
    return found


def _digest(clip: Clip, segmenter: Segmenter) -> str:
    """That of its first segment with sound, if it were prepared with these settings."""
    if clip.span:
        return clip.stamp
    with (
        suppress(AudioError, FileNotFoundError),  # its trials will say so
        clip.file.local_copy() as path,
        AudioReader(path, clip.name) as reader,
    ):
        for audio in segmenter.segments(reader):
            if (peak := float(np.abs(audio).max(initial=0))) >= SILENCE:
                return content_digest(segmenter.flac(audio, gain_for(peak)))
    return ""
