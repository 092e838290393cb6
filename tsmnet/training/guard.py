"""The divergence guard: a pure state machine over the metrics of steps and validations.

Workers see the same averaged metrics, so they reach the same verdict without talking.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import Field

from tsmnet.models.base import Settings

DOMINANCE, SLIDE, COLLAPSE, NON_FINITE = "dominance", "slide", "collapse", "non-finite"
REGRESSION = "regression"
WATCHED = ("discriminator", "ar", "nr", "spread")
UNSUPPORTED_WAIT = 3  # times the patience, for a drop that AR and NR do not confirm
CLEAN_STEPS_A_SKIP = 4  # how many finite steps make up for a skipped one
AVERAGED = 3  # validations, for the best level; the lowest single one is partly luck
STEADY_RISES = 7  # in a row, which chance gives once in 40,000 validations


class GuardSettings(Settings):
    warmup: int = Field(2000, ge=0)
    patience: int = Field(500, ge=1)
    smoothing: int = Field(50, ge=1)  # steps that a present value is averaged over
    memory: int = Field(5000, ge=1)  # steps that a running level is averaged over
    dominance_ratio: float = Field(0.7, ge=0, lt=1)
    dominance_floor: float = Field(2.5, ge=0)
    loss_ceiling: float = Field(7.5, gt=0)  # or a spike would make the usual loss look like a drop
    evidence_ratio: float = Field(1.15, ge=1)
    slide_ratio: float = Field(0.8, ge=0, lt=1)
    slide_gain: float = Field(0.005, ge=0, lt=1)
    slide_patience: int = Field(3, ge=1)  # validations
    least_gain: float = Field(0.015, ge=0, lt=1)  # over the start; a plateau is then no trouble
    regression_ratio: float = Field(1.1, gt=1)
    nr_floor: float = Field(1e-6, ge=0)
    spread_floor: float = Field(0.02, ge=0)
    max_skipped: int = Field(5, ge=2)


class GuardState(Settings):
    steps: int = 0
    present: dict[str, float] = Field(default_factory=dict)
    level: dict[str, float] = Field(default_factory=dict)  # stands still during a suspicion
    suspected: dict[str, int] = Field(default_factory=dict)  # the step at which each began
    skipped: float = 0
    error: float | None = None  # what the next validation has to beat
    validated_at: int = 0
    is_improving: bool = False  # at the latest validation
    stalls: int = 0  # validations in a row that did not improve, in a slide or a regression
    start: float | None = None  # the stage's first error
    recent: tuple[float, ...] = ()  # its latest
    best: float | None = None  # the lowest mean of such
    rises: int = 0  # in a row
    has_gained: bool = False  # over the start, at any time

    @property
    def onset(self) -> int | None:
        return min(self.suspected.values(), default=None)


@dataclass(frozen=True)
class Alarm:
    kind: str
    onset: int
    step: int
    reason: str


def observe(
    state: GuardState, metrics: Mapping[str, float], settings: GuardSettings
) -> tuple[GuardState, Alarm | None]:
    """The state after one more step, and an alarm if a trouble has lasted."""
    step = state.steps + 1
    is_bad = bool(metrics.get("skipped")) or not all(map(math.isfinite, metrics.values()))
    skipped = state.skipped + 1 if is_bad else max(0, state.skipped - 1 / CLEAN_STEPS_A_SKIP)
    present = state.present
    level = state.level
    if not is_bad:
        if metrics.get("discriminator", 0) > settings.loss_ceiling:
            metrics = {**metrics, "discriminator": settings.loss_ceiling}
        present = _averaged(present, metrics, min(step, settings.smoothing))
    troubles = _troubles(present, level, settings, warm=step > settings.warmup)
    if DOMINANCE not in troubles:
        level = _averaged(level, present, min(step, settings.memory))
    elif (state.is_improving or state.has_gained) and not _is_confirmed(present, level, settings):
        del troubles[DOMINANCE]
    if skipped:
        troubles[NON_FINITE] = "the loss or its gradient keeps being NaN or infinite"
    suspected = {kind: state.suspected.get(kind, step) for kind in troubles}
    if SLIDE in state.suspected:  # only a validation settles it
        suspected[SLIDE] = state.suspected[SLIDE]
    changes = {"present": present, "level": level, "suspected": suspected, "skipped": skipped}
    state = state.model_copy(update={"steps": step, **changes})
    for kind, reason in troubles.items():
        if _has_lasted(kind, state, settings):
            return state, Alarm(kind, state.onset or step, step, reason)
    return state, None


def is_undecided(state: GuardState, settings: GuardSettings) -> bool:
    """Whether a suspicion is open that could still become an alarm."""
    return state.skipped >= 1 or (state.steps > settings.warmup and bool(state.suspected))


def _averaged(old: Mapping[str, float], new: Mapping[str, float], span: int) -> dict[str, float]:
    moved = {k: old.get(k, new[k]) * (1 - 1 / span) + new[k] / span for k in WATCHED if k in new}
    return {**old, **moved}


def _troubles(
    present: Mapping[str, float], level: Mapping[str, float], settings: GuardSettings, *, warm: bool
) -> dict[str, str]:
    troubles = {}
    if "discriminator" in level:
        now = present["discriminator"]
        usual = level["discriminator"]
        # The floor catches a slide so slow, or so early, that the level has followed it down.
        if now < settings.dominance_floor or (warm and now < settings.dominance_ratio * usual):
            moves = (
                f"{k.upper()} {level[k]:.3g} to {present[k]:.3g}"
                for k in ("ar", "nr")
                if k in level
            )
            fall = f"the discriminator's loss fell from {usual:.2f} to {now:.2f} and stayed there"
            troubles[DOMINANCE] = ", ".join([fall, *moves])
    if present.get("spread", math.inf) < settings.spread_floor:
        troubles[COLLAPSE] = f"the network ignores its input: spread is {present['spread']:.2g}"
    elif present.get("nr", math.inf) < settings.nr_floor:
        troubles[COLLAPSE] = f"NR fell to {present['nr']:.2g}: the encoder ignores its input"
    return troubles


def _has_lasted(kind: str, state: GuardState, settings: GuardSettings) -> bool:
    if kind == NON_FINITE:
        return state.skipped >= settings.max_skipped
    lasted = state.steps - max(state.suspected[kind] - 1, settings.warmup)
    is_confirmed = kind == COLLAPSE or _is_confirmed(state.present, state.level, settings)
    return lasted >= settings.patience * (1 if is_confirmed else UNSUPPORTED_WAIT)


def _is_confirmed(
    present: Mapping[str, float], level: Mapping[str, float], settings: GuardSettings
) -> bool:
    rises = (present[k] > settings.evidence_ratio * level[k] for k in ("ar", "nr") if k in level)
    return any(rises)


def observe_start(state: GuardState, measures: Mapping[str, float]) -> GuardState:
    """Of the weights that a stage begins with."""
    if "ar" not in measures or not math.isfinite(error := _error(measures)):
        return state
    return state.model_copy(update={"start": error, "best": error})


def observe_validation(
    state: GuardState, measures: Mapping[str, float], settings: GuardSettings, undecided: float
) -> tuple[GuardState, Alarm | None]:
    # The steps' AR varies with the batch by more than a slide moves it; held-out crops do not.
    """A slide is a discriminator with the upper hand over a model that has never gained.

    A regression is a model that gets worse. `undecided` is the discriminator's loss when it
    cannot tell real audio from the model's.
    """
    # The hybrid has no AR, and its discriminator is not meant to lower its validation error.
    if "discriminator" not in state.present or "ar" not in measures:
        return state, None
    error, loss, before = _error(measures), state.present["discriminator"], state
    if math.isfinite(error):
        state = _with_error(state, error, settings)
    is_behind = loss < settings.slide_ratio * undecided
    is_worse = not error <= settings.regression_ratio * (before.best or error)
    is_worse |= state.rises >= STEADY_RISES
    is_stalled = (
        (is_worse or (is_behind and not state.has_gained))
        and state.steps > settings.warmup
        and state.error is not None
        and not error < state.error
    )
    suspected = {kind: onset for kind, onset in state.suspected.items() if kind != SLIDE}
    if is_stalled:
        suspected[SLIDE] = state.suspected.get(SLIDE, max(1, state.validated_at))
    state = state.model_copy(
        update={
            "error": state.error if is_stalled or not math.isfinite(error) else error,
            "validated_at": state.steps,
            "is_improving": error < (1 - settings.slide_gain) * (state.error or 0),
            "stalls": state.stalls + 1 if is_stalled else 0,
            "suspected": suspected,
        }
    )
    if state.stalls < settings.slide_patience:
        return state, None
    reason = f"{state.stalls} validations brought no gain ({before.error:.3g} to {error:.3g})"
    if is_worse:
        reason = f"the validation error has risen from {before.best or 0:.3g} to {error:.3g}"
    if is_behind:
        reason = f"the discriminator's loss is down to {loss:.2f} from {undecided:g}, and {reason}"
    return state, Alarm(SLIDE if is_behind else REGRESSION, suspected[SLIDE], state.steps, reason)


def _error(measures: Mapping[str, float]) -> float:
    """Of both, because a healthy run often gives up some of one for more of the other."""
    return math.sqrt(measures["mel_distance"] * measures["ar"])


def _with_error(state: GuardState, error: float, settings: GuardSettings) -> GuardState:
    recent = (*state.recent, error)[-AVERAGED:]
    start = state.start or error
    best = min(state.best or error, sum(recent) / len(recent))
    has_gained = state.has_gained or best < (1 - settings.least_gain) * start
    rises = state.rises + 1 if state.recent and error > state.recent[-1] else 0
    changes = {"start": start, "best": best, "recent": recent, "rises": rises}
    return state.model_copy(update=changes | {"has_gained": has_gained})
