"""The guard's look at each validation, which catches what is too slow to show in the steps.

The steps' AR varies with the batch by more than a slide moves it; held-out crops do not vary.
"""

import math
from collections.abc import Mapping

from tsmnet.training.guard import SLIDE, Alarm, GuardSettings, GuardState


def observe_validation(
    state: GuardState, measures: Mapping[str, float], settings: GuardSettings, undecided: float
) -> tuple[GuardState, Alarm | None]:
    """A slide is a discriminator that keeps the upper hand while validation stands still.

    `undecided` is its loss when it cannot tell real audio from the model's.
    """
    # The hybrid has no AR, and its discriminator is not meant to lower its validation error.
    if "discriminator" not in state.present or "ar" not in measures:
        return state, None
    # Both, because a healthy run often gives up some of one for more of the other.
    error = math.sqrt(measures["mel_distance"] * measures["ar"])
    loss = state.present["discriminator"]
    has_gained = math.isfinite(error) and error < (1 - settings.slide_gain) * (state.error or 0)
    is_behind = loss < settings.slide_ratio * undecided and state.steps > settings.warmup
    is_stalled = is_behind and not has_gained and state.error is not None
    suspected = {kind: onset for kind, onset in state.suspected.items() if kind != SLIDE}
    if is_stalled:
        suspected[SLIDE] = state.suspected.get(SLIDE, max(1, state.validated_at))
    before = state
    state = state.model_copy(
        update={
            "error": state.error if is_stalled or not math.isfinite(error) else error,
            "validated_at": state.steps,
            "is_improving": has_gained,
            "stalls": state.stalls + 1 if is_stalled else 0,
            "suspected": suspected,
        }
    )
    if state.stalls < settings.slide_patience:
        return state, None
    reason = (
        f"the discriminator's loss is down to {loss:.2f} from {undecided:g}, and {state.stalls}"
        f" validations brought no gain ({before.error:.3g} to {error:.3g})"
    )
    return state, Alarm(SLIDE, suspected[SLIDE], state.steps, reason)
