"""How each version of the hybrid is taught. A run resumes exactly, so a released preset stays."""

from dataclasses import dataclass, replace

from tsmnet.training.hybrid.scenes import (
    Odds,
    chord,
    cluster,
    drone,
    hits,
    notes,
    solo,
    strokes,
    voice,
    wind,
)


@dataclass(frozen=True, kw_only=True)
class TrainingPreset:
    scene_odds: Odds
    hiss_odds: float  # that a scene has the faint noise of a recording
    includes_ends: bool  # an example has some lead-in and lead-out, so the losses reach both ends
    distance_windows: tuple[int, ...]  # in samples at 22,050 Hz
    mel_floor: float  # of the loudest band's power
    has_later_losses: bool  # `waveform`, `onsets`, `pre_echo`, `peaks`, and every pass's saturation
    has_attack_losses: bool = False  # `hits` and `texture`


FIRST = TrainingPreset(
    scene_odds=Odds(
        {drone: 0.22, notes: 0.16, hits: 0.26, voice: 0.26, wind: 0.1},
        counts=(0.45, 0.4, 0.15),
        allows_repeats=True,
    ),
    hiss_odds=0,
    includes_ends=False,
    distance_windows=(512, 1024, 4096),
    mel_floor=1e-6,
    has_later_losses=False,
)
SECOND = TrainingPreset(
    scene_odds=Odds(
        {drone: 0.15, cluster: 0.04, notes: 0.08, hits: 0.16, strokes: 0.13}
        | {voice: 0.14, solo: 0.22, wind: 0.08},
        counts=(0.62, 0.3, 0.08),
        allows_repeats=False,
    ),
    hiss_odds=0.4,
    includes_ends=True,
    distance_windows=(512, 1024, 2048, 4096),
    mel_floor=2e-7,
    has_later_losses=True,
)

THIRD = replace(
    SECOND,
    scene_odds=SECOND.scene_odds._replace(
        instruments={drone: 0.11, chord: 0.1, cluster: 0.04, notes: 0.06, hits: 0.15}
        | {strokes: 0.12, voice: 0.14, solo: 0.21, wind: 0.07}
    ),
    has_attack_losses=True,
)

PRESETS = {1: FIRST, 2: SECOND, 3: THIRD}  # by the model's `version`
