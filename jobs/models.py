"""`tsmnet models`"""

import re
from typing import Annotated

from typer import Argument, Option

from jobs.command import new_app, run_app

NAMED_AS_A_FILE = (
    r"(?i)\.(onnx|ort|pt[h2e]?|ckpt|bin|pkl|safetensors|gguf|tflite|pb|h5|keras|ml(model|package)"
    r"|engine|plan|trt|ts|jit|torchscript|npz|json|ya?ml|zip|tar|t?gz)$"
)
app = new_app(no_args_is_help=True, help="List, import, promote and export registered models.")
Model = Annotated[str, Argument(help="A built-in name, a path, a run or models:/NAME/NUMBER.")]


@app.command("list")
def list_models(name: Annotated[str | None, Argument(help="Only this model.")] = None) -> None:
    """Show the built-in models and the registry's versions."""
    from datetime import datetime

    from pipelines.console import say
    from pipelines.tracking import registry
    from tsmnet.models.loading import built_in_models

    versions = registry.versions(name)
    if name is None:
        say(f"built in: {', '.join(built_in_models())}")
    width = max((len(version.uri) for version in versions), default=0)
    for version in versions:
        aliases = "".join(f"  @{alias}" for alias in version.aliases)
        created = datetime.fromtimestamp(version.created)
        say(f"{version.uri:{width}}  {created:%Y-%m-%d %H:%M}{aliases}")
    if not versions:
        say("nothing registered; `tsmnet train` and `tsmnet models import` add versions")


@app.command("import")
def import_model(
    model: Model, name: Annotated[str, Argument(help="The name to register it under.")]
) -> None:
    """Register a model folder, an authors' checkpoint or a built-in model as a new version."""
    from pipelines.console import say
    from pipelines.data.heard import read_heard
    from pipelines.tracking import registry, runs
    from pipelines.tracking.model_source import resolve_model

    registry.check_name(name)
    pinned = resolve_model(model)
    pinned.load("cpu")
    files = pinned.files | read_heard(pinned)
    with runs.ending(runs.start_run("import", name, {"model": pinned.version})) as run:
        say(f"Registered {pinned.version} as {registry.register(name, files, run).uri}")


@app.command("export")
def export_model(
    model: Model, dest: Annotated[str, Argument(help="A new folder, local or s3://.")]
) -> None:
    """Write any model as a model folder."""
    from pipelines.console import say
    from pipelines.data.heard import read_heard
    from pipelines.storage import output_path
    from pipelines.tracking.model_source import resolve_model, write_model_folder
    from tsmnet.errors import UsageError

    folder = output_path(dest)
    if re.search(NAMED_AS_A_FILE, folder.name):
        raise UsageError(
            f"{dest} is named as a file, but a model is written as a folder with its settings and"
            " safetensors, and in no other format; name a new folder"
        )
    if folder.stat() or any(folder.walk(hidden=True)):
        raise UsageError(f"{folder} already exists; name a new folder")
    pinned = resolve_model(model)
    write_model_folder(folder, pinned.files | read_heard(pinned))
    say(f"Wrote {pinned.version} to {folder}")


@app.command("promote")
def promote_model(
    version: Annotated[str, Argument(help="models:/NAME/NUMBER")],
    alias: Annotated[str, Argument(help="Such as production.")],
    evaluation: Annotated[
        str | None,
        Option(
            metavar="REPORT",
            help="Refuse if this shows it worse than the alias's version, or its other model.",
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Promote anyway, and record that.")] = False,
    baseline: Annotated[
        str | None,
        Option(metavar="MODEL", help="Also refuse if the evaluation shows it worse than this."),
    ] = None,
) -> None:
    """Point an alias at a version. Once given an evaluation, the alias always requires one."""
    from pipelines.console import say
    from pipelines.evaluate.gate import promote
    from pipelines.storage import storage_path
    from pipelines.tracking import registry
    from pipelines.tracking.model_source import resolve_model
    from tsmnet.errors import UsageError

    if baseline and not evaluation:
        raise UsageError("--baseline needs --evaluation REPORT, with both models in it")
    found = registry.find_version(version)
    report = storage_path(evaluation) if evaluation else None
    floor = resolve_model(baseline) if baseline else None
    grounds = promote(found, alias, report, force=force, baseline=floor)
    say(f"models:/{found.name}@{alias} is now {found.uri} ({grounds})")


if __name__ == "__main__":
    run_app(app, "models")
