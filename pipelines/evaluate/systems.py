"""What can be compared: our models, other programs, and folders of finished outputs."""

import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np
import soundfile

from pipelines.storage import StoragePath
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel, resolve_model
from pipelines.work.ledger import fingerprint
from tsmnet.arrays import Audio
from tsmnet.audio.names import is_named_as_audio, without_suffix
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import AudioError, UsageError
from tsmnet.quality.spectra import Stretch
from tsmnet.stretch.spec import parse_speed
from tsmnet.stretch.streaming import stretch_array

PROGRAMS = {
    "rubberband": "rubberband --quiet --fine --centre-focus --tempo {speed} {source} {output}",
    "sox": "sox {source} {output} tempo {speed}",
}
HEADROOM = 4  # both programs clip at full scale


@dataclass(frozen=True)
class System:
    name: str
    identity: str  # a model's digest, or a program's version
    model: PinnedModel | None = None
    outputs: dict[tuple[float, str], tuple[StoragePath, str]] | None = field(
        default=None, repr=False
    )

    def start(self, device: str = "cpu") -> Stretch:
        if self.model:
            model = self.model.load(device)
            return lambda audio, speed, sample_rate: stretch_array(
                model, audio, LinearMap.constant(speed), sample_rate
            )
        return _librosa if self.name == "librosa" else partial(_run_program, self.name)

    def output(self, clip: str, speed: float) -> tuple[StoragePath, str] | None:
        """The finished file and its stamp, whatever its format."""
        return (self.outputs or {}).get((speed, without_suffix(clip)))


def named_system(name: str) -> System:
    if name == "librosa":
        return System(name, metadata.version(name))
    if name in PROGRAMS:
        if not shutil.which(name):
            raise UsageError(f"--model {name}: that program is not installed")
        done = subprocess.run([name, "--version"], capture_output=True, text=True)
        return System(name, fingerprint(done.stdout, done.stderr))
    model = resolve_model(name)
    return System(storable(name), model.digest, model)


def folder_system(name: str, folder: StoragePath, speeds: list[float]) -> System:
    """FOLDER/SPEED/CLIP, as `tsmnet stretch` writes for several speeds."""
    outputs = {}
    folder.check()
    for entry in folder.walk():
        label, _, clip = storable(entry.name).partition("/")
        with suppress(UsageError):
            if is_named_as_audio(clip):
                outputs[parse_speed(label), without_suffix(clip)] = folder / entry.name, entry.stamp
    if speed := min(set(speeds) - {speed for speed, _ in outputs}, default=None):
        raise UsageError(f"{folder} has no folder {speed:g} or {speed:g}x of outputs; see --speed")
    return System(name, "outputs", outputs=outputs)


def _librosa(audio: Audio, speed: float, sample_rate: int) -> Audio:
    from librosa.effects import time_stretch

    return np.asarray(time_stretch(audio, rate=speed))


def _run_program(name: str, audio: Audio, speed: float, sample_rate: int) -> Audio:
    with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
        source, output = Path(folder, "in.wav"), Path(folder, "out.wav")
        soundfile.write(source, audio.T / HEADROOM, sample_rate, "FLOAT")
        words = [
            w.format(source=source, output=output, speed=speed) for w in PROGRAMS[name].split()
        ]
        try:
            subprocess.run(words, capture_output=True, text=True, check=True)
        except subprocess.CalledProcessError as error:
            raise AudioError(f"{name} failed: {error.stderr.strip()[-200:]}") from None
        except FileNotFoundError:
            raise AudioError(f"{name} is not installed on this worker") from None
        return np.asarray(HEADROOM * soundfile.read(output, dtype="float32", always_2d=True)[0].T)
