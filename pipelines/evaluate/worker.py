"""Stretches one clip with each system, measures the results, and stores their sound and picture."""

import io
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import soundfile

from pipelines.evaluate.clips import Clip, Excerpt, read_excerpt
from pipelines.evaluate.systems import System
from pipelines.pictures import bare_spectrogram
from pipelines.storage import Place
from pipelines.tables import storable
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.arrays import Audio
from tsmnet.audio.downmix import stereo_matrix
from tsmnet.audio.resample import resample_blocks
from tsmnet.errors import AudioError
from tsmnet.quality.loudness import at_common_loudness
from tsmnet.quality.measures import MEASURES, measure
from tsmnet.quality.sweep import pitch_sweep

AUDIO_FOLDER, PICTURE_FOLDER = "listening/audio", "pictures"
LEDGER = pa.schema(
    {
        "id": pa.string(),
        "error": pa.string(),
        "sweep": pa.list_(pa.float64()),
        **dict.fromkeys(MEASURES, pa.float64()),
    }
)


@dataclass(frozen=True)
class Trial:
    """`id` is salted, and names the files, which therefore say nothing of the system."""

    id: str
    system: str | None  # None for the original
    speed: float


@dataclass(frozen=True)
class Task:
    clip: Clip | None  # None for the tones of the pitch sweep
    trials: list[Trial]


class EvaluationWorker:
    def __init__(self, systems: list[System], seconds: float, out: Place, ledger: Ledger) -> None:
        self.seconds, self.out, self.ledger = seconds, out, ledger
        self.systems = {system.name: system for system in systems}
        self.stretches = {s.name: s.start() for s in systems if s.outputs is None}
        self._warm: set[tuple[str, int]] = set()

    def __call__(self, tasks: Iterable[Task]) -> Receipt:
        rows = []
        for task in tasks:
            try:
                source = task.clip.read(self.seconds) if task.clip else None
            except (AudioError, FileNotFoundError) as error:
                rows += [{"id": trial.id, "error": storable(str(error))} for trial in task.trials]
                continue
            for trial in task.trials:
                try:
                    rows.append({"id": trial.id, **self._run(trial, task.clip, source)})
                except AudioError as error:
                    rows.append({"id": trial.id, "error": storable(str(error))})
        return self.ledger.record(rows)

    def _run(self, trial: Trial, clip: Clip | None, source: Excerpt | None) -> Row:
        if clip is None or source is None:
            return {"sweep": pitch_sweep(self.stretches[str(trial.system)], trial.speed)}
        if trial.system is None:
            self._store(trial.id, source.audio, source.rate)
            return {}
        if trial.system in self.stretches:
            output, facts = self._stretch(trial.system, source, trial.speed)
        else:
            output, facts = self._fetch(self.systems[trial.system], clip, source, trial.speed)
        if not output.size or not np.isfinite(output).all():
            raise AudioError(f"{clip.name}: the output of {trial.system} is empty or not finite")
        self._store(trial.id, output, source.rate)
        results = measure(source.audio, output, trial.speed, source.rate) | facts
        return {name: None if math.isnan(value) else value for name, value in results.items()}

    def _stretch(self, name: str, source: Excerpt, speed: float) -> tuple[Audio, Row]:
        stretch, audio, rate = self.stretches[name], source.audio, source.rate
        if (name, len(audio)) not in self._warm:  # the first call loads or compiles code
            stretch(audio[:, : rate // 4], 0.9, rate)
            self._warm.add((name, len(audio)))
        started = time.perf_counter()
        output = stretch(audio, speed, rate)
        return output, {
            "ms_per_second": 1000 * (time.perf_counter() - started) * rate / audio.shape[1]
        }

    def _fetch(
        self, system: System, clip: Clip, source: Excerpt, speed: float
    ) -> tuple[Audio, Row]:
        if not (found := system.output(clip.name, speed)):
            raise AudioError(f"{clip.name}: {system.name} has no output at speed {speed:g}")
        scale = 1 / source.rate / speed
        part = read_excerpt(found[0], source.start * scale, source.audio.shape[1] * scale)
        length = round(part.whole_length * source.rate / part.rate)
        output = np.concatenate(list(resample_blocks([part.audio], part.rate, source.rate)), 1)
        return output, {"length_samples": abs(length - round(source.whole_length / speed))}

    def _store(self, name: str, audio: Audio, rate: int) -> None:
        audio = audio if len(audio) <= 2 else stereo_matrix("", len(audio)) @ audio
        audio, flac = at_common_loudness(audio, rate), io.BytesIO()
        soundfile.write(flac, audio.T, rate, "PCM_16", format="FLAC")
        (self.out / AUDIO_FOLDER / f"{name}.flac").write(flac.getvalue())
        (self.out / PICTURE_FOLDER / f"{name}.jpg").write(bare_spectrogram(audio, rate))
