import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.guard.runs import RUNS
from benchmarks.guard.traces import Trace
from tsmnet.training.guard import (
    GuardSettings,
    GuardState,
    is_undecided,
    observe,
    observe_validation,
)

SETTINGS = GuardSettings(warmup=50, patience=30, smoothing=10, memory=300)
HEALTHY = {"discriminator": 6.0, "ar": 0.05, "nr": 0.02, "spread": 0.5, "skipped": 0.0}


def first_alarm(changes, steps=1000, seed=0):
    """`changes(step)` gives what differs from a noisy, healthy run."""
    state, random = GuardState(), np.random.default_rng(seed)
    for step in range(1, steps + 1):
        metrics = {k: v * random.uniform(0.8, 1.2) for k, v in (HEALTHY | changes(step)).items()}
        state, alarm = observe(state, metrics, SETTINGS)
        if step % 97 == 0:  # as in a checkpoint
            state = GuardState.model_validate_json(state.model_dump_json())
        if alarm:
            return alarm
    return None


@pytest.mark.parametrize(
    ("trouble", "kind", "within"),
    [
        ({"discriminator": 2.0, "ar": 0.1}, "dominance", 45),
        ({"discriminator": 2.0}, "dominance", 105),
        ({"nr": 0.0}, "collapse", 130),
        ({"spread": 0.0}, "collapse", 115),
        ({"skipped": 1.0}, "non-finite", 5),
        ({"ar": math.nan}, "non-finite", 5),
    ],
)
def test_a_lasting_trouble_is_named_with_its_onset(trouble, kind, within):
    alarm = first_alarm(lambda step: trouble if step > 200 else {})
    assert alarm.kind == kind
    assert 200 < alarm.onset <= alarm.step <= 200 + within


def test_a_slide_too_slow_for_the_running_level_is_still_caught():
    alarm = first_alarm(lambda step: {"discriminator": 6 * 0.9995**step}, 4000)
    assert alarm.kind == "dominance"


def test_trouble_that_began_in_warm_up_is_dated_back_to_it():
    alarm = first_alarm(lambda step: {"spread": 0.0})
    assert (alarm.onset, alarm.step) == (1, 80)


def test_every_third_step_failing_is_an_alarm():
    assert first_alarm(lambda step: {"skipped": float(step % 3 == 0)}).kind == "non-finite"


def test_a_rough_warm_up_is_no_alarm():
    assert not first_alarm(lambda step: {"discriminator": 0.1, "nr": 0.0} if step < 40 else {})
    assert not first_alarm(lambda step: {"discriminator": 6 + 60 * 0.8**step})


@given(
    at=st.integers(1, 200),
    name=st.sampled_from(sorted(HEALTHY)),
    value=st.sampled_from([0.0, 1e9, math.nan, math.inf]),
    seed=st.integers(0, 99),
)
def test_one_bad_batch_is_no_alarm(at, name, value, seed):
    assert not first_alarm(lambda step: {name: value} if step == at else {}, 500, seed)


def first_slide(loss, error, steps=20_000, undecided=6):
    """With default settings but a validation every 500 steps; both are functions of the step."""
    state, settings = GuardState(), GuardSettings()
    for step in range(1, steps + 1):
        state, alarm = observe(state, HEALTHY | {"discriminator": loss(step)}, settings)
        if not alarm and step % 500 == 0:
            measures = {"mel_distance": error(step), "ar": error(step)}
            state, alarm = observe_validation(state, measures, settings, undecided)
        if alarm:
            return alarm
    assert not is_undecided(state, settings)
    return None


def from_6_to_4(step):
    return 6 - step / 10_000


def test_a_slow_slide_is_dated_back_to_the_last_sound_validation():
    alarm = first_slide(from_6_to_4, lambda step: 1)
    assert (alarm.kind, alarm.onset, alarm.step) == ("slide", 12_000, 13_500)


@pytest.mark.parametrize("loss", [from_6_to_4, lambda step: 6 if step < 3000 else 2])
def test_a_low_loss_is_no_alarm_while_validation_improves(loss):
    assert not first_slide(loss, lambda step: 0.99 ** (step / 500))


def test_a_plateau_is_no_alarm_while_the_discriminator_is_undecided():
    assert not first_slide(lambda step: 5.5, lambda step: 1, 5000)
    assert not first_slide(lambda step: 3.9, lambda step: 1, 5000, undecided=4)


def test_a_run_that_gains_however_slowly_or_has_levelled_off_finishes():
    assert not first_slide(lambda step: 4.5, lambda step: 0.9999 ** (step / 500))
    jitter = np.random.default_rng(0).normal(1, 0.02, 41)
    for loss in (4.5, 2.0):
        assert not first_slide(
            lambda step, loss=loss: 6 if step < 3000 else loss,
            lambda step: max(0.7, 0.9 ** (step / 500)) * jitter[step // 500],
        )


@pytest.mark.parametrize(("loss", "kind"), [(6, "regression"), (4, "slide")])
@pytest.mark.parametrize(("rise", "within"), [(1.001, 4500), (1.2, 2000)])
def test_a_run_that_gets_steadily_worse_is_caught_at_any_loss(loss, kind, rise, within):
    def error(step):
        return 0.9 ** (min(step, 5000) / 500) * rise ** (max(0, step - 5000) / 500)

    alarm = first_slide(lambda step: loss, error)
    assert alarm.kind == kind and 5000 <= alarm.onset < alarm.step <= 5000 + within


def test_a_validation_that_is_not_finite_is_no_gain():
    assert (
        first_slide(lambda step: 4.5, lambda step: 1 if step < 3000 else math.nan).kind == "slide"
    )


@pytest.mark.parametrize("name", RUNS)
def test_real_runs_raise_an_alarm_if_and_only_if_they_fail(name):
    trace = Trace.load(name)
    assert bool(trace.first_alarm(RUNS[name].recipe())) == trace.has_failed
