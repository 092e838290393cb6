"""The guard's look at each validation, which catches what is too slow to show in the steps.

The steps' AR varies with the batch by more than a slide moves it; held-out crops do not vary.
"""

import math
from collections.abc import Mapping

from tsmnet.training.guard import REGRESSION, SLIDE, Alarm, GuardSettings, GuardState

AVERAGED = 3  # validations, for the best level; the lowest single one is partly luck
STEADY_RISES = 7  # in a row, which chance gives once in 40,000 validations


def observe_start(state: GuardState, measures: Mapping[str, float]) -> GuardState:
    """Of the weights that a stage begins with."""
    if "ar" not in measures or not math.isfinite(error := _error(measures)):
        return state
    return state.model_copy(update={"start": error, "best": error})


def observe_validation(
    state: GuardState, measures: Mapping[str, float], settings: GuardSettings, undecided: float
) -> tuple[GuardState, Alarm | None]:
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
