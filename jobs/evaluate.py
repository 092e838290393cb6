"""`tsmnet evaluate`"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jobs.command import DeviceChoice, ExecutorChoice, StartTimeout, TimeLimit, Workers, run_job
from jobs.results import Json, Result, Tags, from_status, reporting
from tsmnet.errors import UsageError

if TYPE_CHECKING:
    from pipelines.evaluate.results import Results
    from pipelines.storage import StoragePath

SPEEDS = [0.5, 0.8, 1.5, 2.0]
PAPER_SPEEDS = [n / 100 for n in (*range(50, 100, 5), *range(110, 210, 10))]


def evaluate(
    clips: Annotated[str, Argument(help="A folder of audio, or a prepared corpus's test split.")],
    out: Annotated[str, Option(metavar="REPORT", help="The report's folder, local or s3://.")],
    model: Annotated[
        list[str] | None,
        Option(help="Any MODEL, or librosa, rubberband or sox. The first is the baseline."),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        Option(metavar="NAME=FOLDER", help="Another tool's results, as FOLDER/SPEED/CLIP."),
    ] = None,
    speed: Annotated[
        list[str] | None,
        Option(metavar="S", show_default="0.5, 0.8, 1.5, 2", help="Repeat it, or give `paper`."),
    ] = None,
    max_clips: Annotated[int, Option(min=1, help="Choose this many at most.")] = 60,
    seconds: Annotated[float, Option(min=1, max=60, help="How much of each clip to use.")] = 10,
    workers: Workers = None,
    time_limit: TimeLimit = 3600,
    device: DeviceChoice = "auto",
    start_timeout: StartTimeout = None,
    rated: Annotated[
        bool, Option("--rated", help="Add a listener model's rating. This downloads the model.")
    ] = False,
    executor: ExecutorChoice = "auto",
    as_json: Json = False,
    tags: Tags = None,
) -> Result:
    """Compare models on your clips. It writes a report, and a blind listening test."""
    from pipelines.evaluate.clips import choose_clips, held_still
    from pipelines.evaluate.systems import folder_system, named_system
    from pipelines.storage import output_path, storage_path
    from tsmnet.stretch.spec import parse_speed

    with reporting(as_json, tags) as result, from_status(result, out):
        given = [PAPER_SPEEDS if text == "paper" else [parse_speed(text)] for text in speed or ()]
        speeds = sorted({number for numbers in given for number in numbers}) or SPEEDS
        pairs = [text.partition("=")[::2] for text in outputs or ()]
        if not all(name and folder for name, folder in pairs):
            raise UsageError("write --outputs NAME=FOLDER")
        names = [*(model or ()), *(name for name, _ in pairs)]
        if not names or len(set(names)) < len(names):
            raise UsageError("name what to compare with --model or --outputs, each only once")
        source = storage_path(clips)
        report = output_path(out)
        with held_still(source, report):
            chosen = choose_clips(
                source, max_clips, [report, *(storage_path(folder) for _, folder in pairs)]
            )
            systems = [named_system(name) for name in model or ()]
            systems += [folder_system(name, storage_path(folder), speeds) for name, folder in pairs]

            from pipelines.evaluate import run
            from pipelines.work.batches import Limits

            limits = Limits(workers, time_limit, start_timeout, executor)
            request = run.Request(
                source,
                report,
                chosen,
                systems,
                speeds,
                seconds=seconds,
                is_rated=rated,
                device=device,
                limits=limits,
            )
            run.evaluate(request, partial(_show, report, rated))
    return result


def _show(report: "StoragePath", is_rated: bool, results: "Results", tracked: object) -> None:
    from pipelines.console import say, table
    from pipelines.evaluate.results import verdicts
    from tsmnet.quality.measures import MEASURES

    rows = [
        [f"{m.title}, {m.unit}", *(results.mean(name, key).text() for name in results.models)]
        for key, m in MEASURES.items()
        if is_rated or key != "rating_loss"
    ]
    say(*table(["Lower is better", *results.models], rows))
    say(f"Report          {report / 'index.html'}")
    say(f"Listening test  {report / 'listening/index.html'}")
    say(f"MLflow          {tracked}")
    if lines := verdicts(results):
        say("", *lines)


if __name__ == "__main__":
    run_job(evaluate)
