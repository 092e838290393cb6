"""`tsmnet demo`"""

import os
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jobs.command import run_job
from tsmnet.errors import UsageError

SPEEDS = ("0.7", "1.4")
MARKER = ".tsmnet-demo"
CORPORA = {"hybrid": ("music", "speech"), "tiny": ("musicnet", "fma")}
SHORTENED = {
    "hybrid": [
        "stages.0.steps=54",
        "stages.1.steps=6",
        "batch.size=2",
        "optimiser.warmup=10",
        "validation.crops=4",
        "runtime.log_every=10",
    ],
    "tiny": [],
}
CAVEATS = {
    "hybrid": "This hybrid trained for under a minute; the built-in one is fully trained.\n"
    "The paper's network (recipe tiny) needs a GPU-week before it sounds good.",
    "tiny": "A minute of CPU training does not make the paper's network sound good.\n"
    "It needs a GPU-week; the built-in hybrid is there to compare.",
}


def demo(
    recipe: Annotated[
        Literal["hybrid", "tiny"], Option(help="What to train; tiny is the paper's network.")
    ] = "hybrid",
    out: Annotated[Path, Option(help="Where everything goes.")] = Path("tsmnet-demo"),
) -> None:
    """Prepare, train and stretch on a small made-up corpus."""
    out = out.absolute()
    if out.exists() and not (out / MARKER).exists() and (out.is_file() or any(out.iterdir())):
        raise UsageError(f"{out} already has other content; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARKER).touch()
    # The demo stays out of any real cluster and registry.
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"):
        os.environ.pop(name, None)
    os.environ["TSMNET_HOME"] = str(out / "mlflow")
    _show(out, recipe, _run_jobs(out, recipe))


def _run_jobs(out: Path, recipe: str) -> str:
    """Returns the verdict on the training."""
    from jobs.prepare import prepare
    from jobs.stretch import stretch
    from jobs.train import train
    from pipelines.console import say
    from pipelines.data.demo import write_tunes

    say("1/3 Preparing two small corpora of synthetic tunes")
    write_tunes(out / "audio" / "played", 24, 1, drums=True, voice=False)
    write_tunes(out / "audio" / "sung", 24, 2, drums=False, voice=True)
    write_tunes(out / "original", 2, 3, drums=True, voice=True)
    data = []
    for name, kind in zip(CORPORA[recipe], ("played", "sung"), strict=True):
        prepare("folder", str(out / "audio" / kind), str(out / "shards" / kind))
        data.append(f"{name}={out / 'shards' / kind}")
    say("", f"2/3 Training the recipe {recipe}")
    trained = train(recipe, str(out / f"run-{recipe}"), data, overrides=SHORTENED[recipe])
    say("", "3/3 Stretching a folder with the model from the registry")
    stretch(
        str(out / "original"), str(out / recipe), list(SPEEDS), model=f"models:/{recipe}/latest"
    )
    stretch(str(out / "original" / "tune-1.wav"), str(out / "built-in.wav"), [SPEEDS[0]])
    return str(trained["result"])


def _show(out: Path, recipe: str, verdict: str) -> None:
    import soundfile

    from pipelines.console import say
    from pipelines.data.demo import SAMPLE_RATE
    from pipelines.plots import spectrograms

    files = {"original": out / "original" / "tune-1.wav"}
    files |= {f"just trained, speed {s}": out / recipe / f"{s}x" / "tune-1.wav" for s in SPEEDS}
    files[f"built-in hybrid, speed {SPEEDS[0]}"] = out / "built-in.wav"
    picture = out / f"spectrograms-{recipe}.png"
    picture.write_bytes(
        spectrograms({k: soundfile.read(v)[0] for k, v in files.items()}, SAMPLE_RATE)
    )
    say("", "What training did, on tunes that it never saw:")
    say(*(f"  {sentence}" for sentence in verdict.split(". ")), *CAVEATS[recipe].splitlines())
    say("", "Look at", f"  {picture}")
    for label, file in files.items():
        say(f"Play: {label}", f"  {file}")


if __name__ == "__main__":
    run_job(demo)
