"""What a job hands on: the object that `--json` prints, and that its function returns."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Annotated, Any

import typer

from tsmnet.errors import TsmnetError, UsageError, describe_error

Result = dict[str, Any]
Json = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and all else on standard error.")
]
Tags = Annotated[
    list[str] | None, typer.Option("--tag", metavar="KEY=VALUE", help="Tag the MLflow run.")
]


@contextmanager
def reporting(as_json: bool, tags: list[str] | None = None) -> Iterator[Result]:
    """Yields the result, for the job to fill in. It is printed however the job ends."""
    from pipelines.console import say_json
    from pipelines.provenance import USER_TAGS

    result: Result = {"state": "finished", "error": None}
    try:
        with ExitStack() as stack:
            stack.callback(USER_TAGS.reset, USER_TAGS.set(dict(map(_tag, tags or ()))))
            if as_json:
                stack.enter_context(redirect_stdout(sys.stderr))
            yield result
    except KeyboardInterrupt:
        result["state"] = "stopped"
        raise
    except Exception as error:
        if not result["error"]:
            result |= {"state": "failed", "error": describe_error(error)}
        raise
    finally:
        if as_json:
            say_json(result)


@contextmanager
def from_status(result: Result, destination: str) -> Iterator[None]:
    """Fills the result with what `tsmnet status` will say, so that the two cannot differ."""
    from pipelines.storage import StorageError, output_path
    from tsmnet.text.secrets import without_secrets

    place = output_path(destination)
    result["path"] = place.url

    def read() -> Result:
        from pipelines.status.facts import read_status

        return read_status(place)

    try:
        yield
    except UsageError:
        raise  # a refusal; what is there is an earlier job's
    except Exception as error:
        with suppress(TsmnetError, OSError):
            is_readable = not isinstance(error, StorageError)
            if is_readable and (found := read())["error"] == without_secrets(describe_error(error)):
                result |= found
        raise
    result |= read()


def _tag(pair: str) -> tuple[str, str]:
    key, is_split, value = pair.partition("=")
    if not is_split or not re.fullmatch(r"\w[\w .-]*(/\w[\w .-]*)*", key) or len(key) > 250:
        raise UsageError(f"--tag {key}: write KEY=VALUE, with letters, digits and _-./ in KEY")
    if key.startswith(("tsmnet.", "promoted.", "judged.", "evaluation.")):
        raise UsageError(f"--tag {key}: tsmnet sets the tags that begin so; choose another KEY")
    return key, value
