"""`tsmnet models`"""

import re
from typing import Annotated

from typer import Argument, Option

from jobs.command import new_app, run_app
from jobs.results import Json, Result, Tags, reporting

NAMED_AS_A_FILE = (
    r"(?i)\.(onnx|ort|pt[h2e]?|ckpt|bin|pkl|safetensors|gguf|tflite|pb|h5|keras|ml(model|package)"
    r"|engine|plan|trt|ts|jit|torchscript|npz|json|ya?ml|zip|tar|t?gz)$"
)
app = new_app(
    no_args_is_help=True, help="List, trace, import, promote and export registered models."
)
Model = Annotated[str, Argument(help="A built-in name, a path, a run or models:/NAME/NUMBER.")]


@app.command("list")
def list_models(
    name: Annotated[str | None, Argument(help="Only this model.")] = None, as_json: Json = False
) -> Result:
    """Show the built-in models and the registry's versions."""
    from datetime import datetime

    from pipelines.console import say
    from pipelines.tracking import registry
    from tsmnet.models.loading import built_in_models

    with reporting(as_json) as result:
        versions = registry.versions(name)
        result["built_in"] = [*built_in_models()] if name is None else []
        result["versions"] = [*map(registry.version_facts, versions)]
        if name is None:
            say(f"built in: {', '.join(built_in_models())}")
        width = max((len(version.uri) for version in versions), default=0)
        for version in versions:
            aliases = "".join(f"  @{alias}" for alias in version.aliases)
            created = datetime.fromtimestamp(version.created)
            say(f"{version.uri:{width}}  {created:%Y-%m-%d %H:%M}{aliases}")
        if not versions:
            say("nothing registered; `tsmnet train` and `tsmnet models import` add versions")
    return result


@app.command("show")
def show_model(
    version: Annotated[str, Argument(help="models:/NAME@ALIAS or models:/NAME/NUMBER")],
    as_json: Json = False,
) -> Result:
    """Trace a version back to its run, code, corpora and evaluation."""
    from pipelines.console import say
    from pipelines.tracking import registry
    from pipelines.tracking.lineage import describe_lineage, lineage

    with reporting(as_json) as result:
        result |= lineage(registry.find_version(version))
        say(*describe_lineage(result))
    return result


@app.command("import")
def import_model(
    model: Model,
    name: Annotated[str, Argument(help="The name to register it under.")],
    as_json: Json = False,
    tags: Tags = None,
) -> Result:
    """Register a model folder, an authors' checkpoint or a built-in model as a new version."""
    from pipelines.console import say
    from pipelines.data.trained_on import read_trained_on
    from pipelines.tracking import registry, runs
    from pipelines.tracking.model_source import resolve_model

    with reporting(as_json, tags) as result:
        registry.check_name(name)
        pinned = resolve_model(model)
        pinned.load("cpu")
        files = pinned.files | read_trained_on(pinned)
        with runs.ending(runs.start_run("import", name, {"model": pinned.version})) as run:
            result |= {"registered": registry.register(name, files, run).uri, "mlflow_run": run.id}
        say(f"Registered {pinned.version} as {result['registered']}")
    return result


@app.command("export")
def export_model(
    model: Model,
    dest: Annotated[str, Argument(help="A new folder, local or s3://.")],
    as_json: Json = False,
) -> Result:
    """Write any model as a model folder."""
    from pipelines.console import say
    from pipelines.data.trained_on import read_trained_on
    from pipelines.storage import output_path
    from pipelines.tracking.model_source import resolve_model, write_model_folder
    from tsmnet.errors import UsageError

    with reporting(as_json) as result:
        folder = output_path(dest)
        if re.search(NAMED_AS_A_FILE, folder.name):
            raise UsageError(
                f"{dest} is named as a file, but a model is written as a folder with its settings"
                " and safetensors, and in no other format; name a new folder"
            )
        if folder.stat() or any(folder.walk(hidden=True)):
            raise UsageError(f"{folder} already exists; name a new folder")
        pinned = resolve_model(model)
        write_model_folder(folder, pinned.files | read_trained_on(pinned))
        result |= {"model": pinned.version, "path": folder.url}
        say(f"Wrote {pinned.version} to {folder}")
    return result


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
    as_json: Json = False,
) -> Result:
    """Point an alias at a version. Once given an evaluation, the alias always requires one."""
    from pipelines.console import say
    from pipelines.evaluate.gate import promote
    from pipelines.storage import storage_path
    from pipelines.tracking import registry
    from pipelines.tracking.model_source import resolve_model
    from tsmnet.errors import UsageError

    with reporting(as_json) as result:
        if baseline and not evaluation:
            raise UsageError("--baseline needs --evaluation REPORT, with both models in it")
        found = registry.find_version(version)
        report = storage_path(evaluation) if evaluation else None
        floor = resolve_model(baseline) if baseline else None
        grounds = promote(found, alias, report, force=force, baseline=floor)
        result |= {
            "alias": f"models:/{found.name}@{alias}",
            "promoted": found.uri,
            "grounds": grounds,
        }
        say(f"models:/{found.name}@{alias} is now {found.uri} ({grounds})")
    return result


if __name__ == "__main__":
    run_app(app, "models")
