"""Where a diverged run goes back to, and what it does differently from there."""

from pipelines.storage.run_files import Listed
from pipelines.train.checkpoints import Progress
from pipelines.train.recipe.schema import GanRecipe, Recipe
from tsmnet.training.gan import DISCRIMINATOR, GanOptimiser
from tsmnet.training.guard import DOMINANCE, SLIDE, Alarm
from tsmnet.training.learner import MODEL, Learner


def rollback_choices(
    listing: list[Listed], failed: Progress, alarm: Alarm, recipe: Recipe
) -> list[Listed]:
    """The stage's checkpoints from before the trouble, the best choice first.

    Interim ones are left out, or the run's weights would depend on the clock.
    """
    horizon = max(1, alarm.onset - recipe.recovery.lookback)
    safe = (c for c in listing if c.stage == failed.stage and c.step < horizon and not c.is_interim)
    return sorted(safe, key=lambda c: (c.step, c.serial), reverse=True)


def recovered(
    learner: Learner, restored: Progress, failed: Progress, alarm: Alarm, recipe: Recipe
) -> tuple[Progress, str]:
    """Changes the restored learner for another try; returns its progress and what was done."""
    tries = failed.tries + 1
    # One accident in a week should cost little pace; a wrong setting needs a large change soon.
    has_got_past = alarm.onset > failed.last_alarm_step + recipe.recovery.lookback
    relapses = 0 if has_got_past or not failed.tries else failed.relapses + 1
    factor = recipe.recovery.rate_factor ** (1 + relapses)
    scales = _rate_scales(failed.rate_scales, factor, list(learner.networks), alarm, recipe)
    moved = (name for name, scale in scales.items() if scale != failed.rate_scales.get(name, 1))
    changes = ["new data order", *(f"{name} learning rate x{scales[name]:g}" for name in moved)]
    # The guard keeps its levels, so that the same trouble is seen as quickly the next time.
    guard = restored.guard.model_copy(update={"suspected": {}, "skipped": 0, "stalls": 0})
    if tries > 1 and DISCRIMINATOR in learner.networks:
        learner.reset_discriminator(recipe.seed + 1000 * failed.stage + 1 + tries)
        changes.append("a fresh discriminator")
    progress = restored.model_copy(
        update={
            "tries": tries,
            "relapses": relapses,
            "last_alarm_step": alarm.step,
            "rate_scales": scales,
            "guard": guard,
            "best": failed.best,
            "start": failed.start,
            "origin": failed.origin,
            "last_trouble": f"{alarm.kind} at step {alarm.step}: {alarm.reason}",
        }
    )
    action = "no tries are left" if progress.has_diverged(recipe) else ", ".join(changes)
    return progress, f"back to step {restored.step}; {action}"


def _rate_scales(
    old: dict[str, float], factor: float, networks: list[str], alarm: Alarm, recipe: Recipe
) -> dict[str, float]:
    if alarm.kind not in (DOMINANCE, SLIDE):
        return old | {name: old.get(name, 1) * factor for name in networks}
    slowed = old.get(DISCRIMINATOR, 1) * factor
    if not isinstance(recipe, GanRecipe):
        return old | {DISCRIMINATOR: slowed}
    rates = recipe.optimiser
    # An autoencoder that is too slow to answer gains nothing from a slower discriminator. It is
    # sped up, but not past that one or the paper's rate, which could make it collapse.
    ceiling = min(rates.discriminator_learning_rate * slowed, GanOptimiser().learning_rate)
    model = old.get(MODEL, 1)
    hastened = max(model, min(model / factor, ceiling / rates.learning_rate))
    return {DISCRIMINATOR: slowed, MODEL: hastened}
