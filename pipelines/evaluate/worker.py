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
from pipelines.plots import bare_spectrogram
from pipelines.storage import StoragePath
from pipelines.storage.tables import storable
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.arrays import Audio
from tsmnet.audio.downmix import stereo_matrix
from tsmnet.audio.loudness import at_common_loudness
from tsmnet.audio.resample import resample_blocks
from tsmnet.errors import AudioError
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.quality.listener import rating_loss
from tsmnet.quality.measures import COLUMNS, MEASURES_VERSION, measure
from tsmnet.quality.spectra import Stretch, pitch_sweep

AUDIO_FOLDER = "listening/audio"
PICTURE_FOLDER = "pictures"
STAGED_FOLDER = f"{STATE_FOLDER}/staged"
STAGED = "not measured yet"  # as an error, so that a rerun does not take the trial for done
LEDGER = pa.schema(
    {
        "id": pa.string(),
        "error": pa.string(),
        "sweep": pa.list_(pa.float64()),
        "measures_version": pa.int64(),
        "job_started": pa.float64(),  # only one job's timings can be compared
        "inputs_digest": pa.string(),  # null from releases before 0.4
        **dict.fromkeys(COLUMNS, pa.float64()),
    }
)


@dataclass(frozen=True)
class Trial:
    """`id` is salted, and names the files, which therefore say nothing of the system."""

    id: str
    system: str | None  # None for the original
    speed: float
    inputs_digest: str | None = None  # local files of one size and time may swap names
    is_staged: bool = False  # a GPU has stretched it, and only the measures are left


@dataclass(frozen=True)
class Task:
    clip: Clip | None  # None for the tones of the pitch sweep
    trials: list[Trial]


class EvaluationWorker:
    def __init__(
        self,
        systems: list[System],
        seconds: float,
        out: StoragePath,
        ledger: Ledger,
        device: str,
        *,
        is_rated: bool = False,
        job_started: float = 0,
    ) -> None:
        self.seconds = seconds
        self.out = out
        self.ledger = ledger
        self.systems = {system.name: system for system in systems}
        self.device = device
        self.is_rated = is_rated
        self.job_started = job_started
        self._stretches: dict[str, Stretch] = {}
        self._warm: set[tuple[str, int, int, bool]] = set()

    def __call__(self, tasks: Iterable[Task]) -> Receipt:
        rows = list[Row]()
        for task in tasks:
            try:
                source = task.clip.read(self.seconds) if task.clip else None
            except (AudioError, FileNotFoundError) as error:
                rows += [{"id": trial.id, "error": storable(str(error))} for trial in task.trials]
                continue
            for trial in task.trials:
                try:
                    row = self._run(trial, task.clip, source)
                    rows.append({"id": trial.id, "inputs_digest": trial.inputs_digest, **row})
                except AudioError as error:
                    rows.append({"id": trial.id, "error": storable(str(error))})
        return self.ledger.record(rows)

    def _run(self, trial: Trial, clip: Clip | None, source: Excerpt | None) -> Row:
        if clip is None or source is None:
            return {"sweep": pitch_sweep(self._started(str(trial.system)), trial.speed)}
        if trial.system is None:
            self._store(trial.id, source.audio, source.sample_rate)
            return {}
        if trial.is_staged:
            output, facts = _take_staged(self.out / STAGED_FOLDER / trial.id)
        elif self.systems[trial.system].outputs is None:
            output, facts = self._stretch(trial.system, source, trial.speed)
        else:
            output, facts = self._fetch(self.systems[trial.system], clip, source, trial.speed)
        if not output.size or not np.isfinite(output).all():
            raise AudioError(f"{clip.name}: the output of {trial.system} is empty or not finite")
        self._store(trial.id, output, source.sample_rate)
        results = measure(source.audio, output, trial.speed, source.sample_rate) | facts
        if self.is_rated:
            results["rating_loss"] = rating_loss(
                source.audio, output, trial.speed, source.sample_rate
            )
        results["measures_version"] = MEASURES_VERSION
        results["job_started"] = self.job_started
        return {name: None if math.isnan(value) else value for name, value in results.items()}

    def _started(self, name: str) -> Stretch:
        if name not in self._stretches:
            self._stretches[name] = self.systems[name].start(self.device)
        return self._stretches[name]

    def _stretch(self, name: str, source: Excerpt, speed: float) -> tuple[Audio, Row]:
        stretch = self._started(name)
        audio = source.audio
        sample_rate = source.sample_rate
        # The first call of each kind loads code and makes tables. A piece would not reach it all.
        if (kind := (name, len(audio), sample_rate, speed > 1)) not in self._warm:
            stretch(audio, speed, sample_rate)
            self._warm.add(kind)
        started = time.perf_counter()
        output = stretch(audio, speed, sample_rate)
        return output, {
            "ms_per_second": 1000 * (time.perf_counter() - started) * sample_rate / audio.shape[1]
        }

    def _fetch(
        self, system: System, clip: Clip, source: Excerpt, speed: float
    ) -> tuple[Audio, Row]:
        if not (found := system.output(clip.name, speed)):
            raise AudioError(f"{clip.name}: {system.name} has no output at speed {speed:g}")
        scale = 1 / source.sample_rate / speed
        part = read_excerpt(found[0], source.start * scale, source.audio.shape[1] * scale)
        length = round(part.whole_length * source.sample_rate / part.sample_rate)
        output = np.concatenate(
            list(resample_blocks([part.audio], part.sample_rate, source.sample_rate)), 1
        )
        return output, {"length_samples": abs(length - round(source.whole_length / speed))}

    def _store(self, name: str, audio: Audio, sample_rate: int) -> None:
        audio = audio if len(audio) <= 2 else stereo_matrix("", len(audio)) @ audio
        audio = at_common_loudness(audio, sample_rate)
        flac = io.BytesIO()
        soundfile.write(flac, audio.T, sample_rate, "PCM_16", format="FLAC")
        (self.out / AUDIO_FOLDER / f"{name}.flac").write(flac.getvalue())
        (self.out / PICTURE_FOLDER / f"{name}.jpg").write(bare_spectrogram(audio, sample_rate))


class StagingWorker(EvaluationWorker):
    """Only stretches, so that a GPU is not held while CPUs measure, encode and draw."""

    def _run(self, trial: Trial, clip: Clip | None, source: Excerpt | None) -> Row:
        if source is None:
            return super()._run(trial, clip, source)
        output, facts = self._stretch(str(trial.system), source, trial.speed)
        content = io.BytesIO()
        np.savez(content, output=output, **facts)
        (self.out / STAGED_FOLDER / trial.id).write(content.getvalue())
        return {"error": STAGED}


def _take_staged(file: StoragePath) -> tuple[Audio, Row]:
    stored = dict(np.load(io.BytesIO(file.read())))
    return stored.pop("output"), {name: float(value) for name, value in stored.items()}
