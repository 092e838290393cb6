"""Random scores that FluidSynth plays at two tempos: true pairs of sampled instruments."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import SupportsInt

import mido
import numpy as np
import soxr

from tsmnet.arrays import Audio
from tsmnet.errors import TsmnetError, UsageError

SYNTH_RATE = 44100  # FluidSynth starts a note on a block of 64 samples, so not a lower one
LATENCY = 128  # samples by which a note sounds late, which a stretch would scale
TICKS = 2000  # a second, at MIDI's default of two beats a second
PRELUDE = 0.6  # seconds that are played and dropped, so that the room already sounds
PROGRAMS = 96  # General MIDI's later ones are sound effects
DRUM_CHANNEL, REVERB = 9, 91
DRUMS = (36, 36, 38, 38, 42, 42, 42, 46, 45, 49, 51, 54)
SCALE = (0, 2, 4, 5, 7, 9, 11)


@dataclass(frozen=True)
class Score:
    """Messages with their times in seconds. The part that counts begins at 0."""

    events: list[tuple[float, mido.Message]]

    @classmethod
    def draw(cls, seconds: float, random: np.random.Generator) -> "Score":
        beat, key = 60 / random.uniform(70, 170), int(random.integers(12))
        channels = [*range(random.integers(1, 5))] + [DRUM_CHANNEL] * (random.random() < 0.5)
        return cls([e for one in channels for e in _part(one, key, beat, seconds, random)])

    def played(self, speed: float, samples: int, sample_rate: int, sound_font: str | None) -> Audio:
        """Notes come sooner or later. Their pitches, attacks and decays stay as they are."""
        seconds, track, now = samples / sample_rate, mido.MidiTrack(), 0
        for time, message in sorted(self.events, key=lambda event: event[0]):
            tick = round(min(PRELUDE + time, PRELUDE + seconds * speed) / speed * TICKS)
            track.append(message.copy(time=tick - now))
            now = tick
        midi = mido.MidiFile(ticks_per_beat=TICKS // 2, tracks=[track])
        audio = soxr.resample(_synthesised(midi, sound_font), SYNTH_RATE, sample_rate)
        audio = audio[round(PRELUDE / speed * sample_rate) :][:samples]
        return np.pad(audio, (0, samples - len(audio)))


def _part(
    channel: int, key: int, beat: float, seconds: float, random: np.random.Generator
) -> Iterator[tuple[float, mido.Message]]:
    def event(time: float, kind: str, **values: SupportsInt) -> tuple[float, mido.Message]:
        return time, mido.Message(kind, channel=channel, **{k: int(v) for k, v in values.items()})

    is_drums = channel == DRUM_CHANNEL
    yield event(-PRELUDE, "program_change", program=0 if is_drums else random.integers(PROGRAMS))
    yield event(-PRELUDE, "control_change", control=REVERB, value=random.integers(128))
    step = beat * random.choice([0.25, 0.5] if is_drums else [0.25, 0.5, 1, 2, 4])
    centre, voices = int(random.integers(18, 42)), random.choice([1, 1, 2, 3])
    for start in np.arange(-PRELUDE + random.uniform(0, min(step, 0.2)), seconds, step):
        root, stop = centre + random.integers(-3, 4), start + step * random.uniform(0.5, 1)
        degrees = root + 2 * np.arange(voices)
        notes = key + 12 * (degrees // 7) + np.take(SCALE, degrees % 7)
        for note in set(random.choice(DRUMS, voices)) if is_drums else notes:
            yield event(start, "note_on", note=note, velocity=random.integers(50, 128))
            yield event(stop, "note_off", note=note)


def _synthesised(midi: mido.MidiFile, sound_font: str | None) -> Audio:
    if not shutil.which("fluidsynth"):
        raise UsageError("examples.scored needs the program fluidsynth on every node's PATH")
    with tempfile.TemporaryDirectory(prefix="tsmnet-score-") as name:
        score, sound, commands = (Path(name, file) for file in ("a.mid", "a.raw", "commands"))
        midi.save(score)
        commands.touch()  # in place of the user's own, which could change the sound
        words = ["fluidsynth", "-niq", "-f", commands, "-r", SYNTH_RATE, "-F", sound]
        words += ["-T", "raw", "-O", "float", "-o", "synth.dynamic-sample-loading=1"]
        # Here, because a sound font that FluidSynth cannot load is replaced by its default one.
        words += ["-o", f"synth.default-soundfont={sound_font}"] if sound_font else []
        done = subprocess.run([*map(str, words), score], capture_output=True, text=True)
        stereo = np.fromfile(sound, np.float32) if sound.exists() else np.zeros(0, np.float32)
    if done.returncode or "error" in done.stderr.lower():
        cause = " ".join(done.stderr.split())[:300]
        raise TsmnetError(f"fluidsynth failed; check examples.sound_font ({cause})")
    return np.asarray(stereo.reshape(-1, 2)[LATENCY:].mean(1))
