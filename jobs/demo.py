"""`tsmnet demo`"""

import os
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jobs.command import run_job

SPEEDS = ("0.7", "1.4")
MARKER = ".tsmnet-demo"


def demo(
    recipe: Annotated[Literal["tiny"], Option(help="What to train.")] = "tiny",
    out: Annotated[Path, Option(help="Where everything goes.")] = Path("tsmnet-demo"),
) -> None:
    """Make a small corpus, then prepare, train and stretch, all on this machine."""
    from tsmnet.errors import UsageError

    out = out.absolute()
    if out.exists() and not (out / MARKER).exists() and (out.is_file() or any(out.iterdir())):
        raise UsageError(f"{out} already has other content; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARKER).touch()
    # The demo stays out of any real cluster and registry.
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"):
        os.environ.pop(name, None)
    os.environ["TSMNET_HOME"] = str(out / "mlflow")

    from jobs.prepare import prepare
    from jobs.stretch import stretch
    from jobs.train import train
    from pipelines.cluster import ray_session
    from pipelines.console import say
    from pipelines.demo_corpus import write_tunes

    corpora = {"musicnet": "plucked", "fma": "band"}
    write_tunes(out / "audio" / "plucked", 16, 1, drums=False, voice=False)
    write_tunes(out / "audio" / "band", 16, 2, drums=True, voice=True)
    write_tunes(out / "original", 2, 3, drums=True, voice=True)
    with ray_session():
        say("1/3 Preparing two small corpora of synthetic tunes")
        for name in corpora.values():
            prepare("folder", str(out / "audio" / name), str(out / "shards" / name))
        say(f"\n2/3 Training the recipe `{recipe}`")
        data = [f"{name}={out / 'shards' / folder}" for name, folder in corpora.items()]
        train(recipe, str(out / f"run-{recipe}"), data)
        say("\n3/3 Stretching a folder with the registered model")
        stretch(
            str(out / "original"), str(out / recipe), list(SPEEDS), model=f"models:/{recipe}/latest"
        )
    _show(out, recipe)


def _show(out: Path, recipe: str) -> None:
    import soundfile

    from pipelines.console import say
    from pipelines.demo_corpus import RATE
    from pipelines.pictures import spectrograms

    files = {"original": out / "original" / "tune-1.wav"}
    files |= {f"{recipe}, speed {s}": out / recipe / f"{s}x" / "tune-1.wav" for s in SPEEDS}
    picture = out / f"spectrograms-{recipe}.png"
    picture.write_bytes(spectrograms({k: soundfile.read(v)[0] for k, v in files.items()}, RATE))
    say("\nPlay")
    for file in files.values():
        say(f"  {file}")
    say(f"Look at\n  {picture}")
    say(
        "A minute of CPU training does not make the paper's network sound good: it needs a GPU-week."
    )


if __name__ == "__main__":
    run_job(demo)
