"""Where a diverged run goes back to, and what it does differently from there."""

from pipelines.train.checkpoints import Listed, Progress
from pipelines.train.recipe import Recipe
from tsmnet.training.gan import OPPONENT
from tsmnet.training.guard import DOMINANCE, Alarm
from tsmnet.training.learner import Learner


def rollback_choices(
    listing: list[Listed], failed: Progress, alarm: Alarm, recipe: Recipe
) -> list[Listed]:
    """The stage's checkpoints from before the trouble, the best choice first."""
    horizon = max(1, alarm.onset - recipe.recovery.lookback)
    safe = (c for c in listing if c.stage == failed.stage and c.step < horizon)
    return sorted(safe, key=lambda c: (c.step, c.serial), reverse=True)


def recovered(
    learner: Learner, restored: Progress, failed: Progress, alarm: Alarm, recipe: Recipe
) -> tuple[Progress, str]:
    """Changes the restored learner for another try; returns its progress and what was done."""
    tries, factor = failed.tries + 1, recipe.recovery.rate_factor
    slowed = [OPPONENT] if alarm.kind == DOMINANCE else list(learner.networks)
    scales = failed.rate_scales | {
        name: failed.rate_scales.get(name, 1) * factor for name in slowed
    }
    changes = ["new data order", *(f"{name} learning rate x{scales[name]:g}" for name in slowed)]
    # The guard keeps its levels, so that the same trouble is seen as quickly the next time.
    guard = restored.guard.model_copy(update={"suspected": {}, "skipped": 0})
    if tries > 1 and OPPONENT in learner.networks:
        learner.renew_opponent(recipe.seed + 1000 * failed.stage + 1 + tries)
        changes.append("a fresh discriminator")
    progress = restored.model_copy(
        update={
            "tries": tries,
            "rate_scales": scales,
            "guard": guard,
            "best": failed.best,
            "last_trouble": f"{alarm.kind} at step {alarm.step}: {alarm.reason}",
        }
    )
    action = "no tries are left" if progress.has_diverged(recipe) else ", ".join(changes)
    return progress, f"back to step {restored.step}; {action}"
