"""Fetches a corpus's official archive, with resume and a checksum."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import requests
import tenacity
from filelock import FileLock
from humanize import naturalsize
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from pipelines.console import Report, duration, note, progress
from tsmnet.errors import TsmnetError, first_line
from tsmnet.utils.atomic import replace_file

CHUNK = 1 << 16
TRIES_WITHOUT_PROGRESS, TRIES_WHEN_ASKED_TO_WAIT = 4, 20
LONGEST_PAUSE = 3600  # seconds
WORTH_RETRYING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


@dataclass(frozen=True)
class Download:
    url: str
    algorithm: str
    digest: str


def _fma(name: str, sha1: str) -> Download:
    return Download(f"https://os.unil.cloud.switch.ch/fma/fma_{name}.zip", "sha1", sha1)


OFFICIAL = {
    "fma-metadata": _fma("metadata", "f0df49ffe5f2a6008d7dc83c6915b31835dfe733"),
    "fma-small": _fma("small", "ade154f733639d52e35e32f5593efe5be76c6d70"),
    "fma-medium": _fma("medium", "c67b69ea232021025fca9231fc1c7c1a063ab50b"),
    "fma-large": _fma("large", "497109f4dd721066b5ce5e5f250ec604dc78939e"),
    "fma-full": _fma("full", "0f0ace23fbe9ba30ecb7e95f763e435ea802b8ab"),
    "musicnet": Download(
        "https://zenodo.org/records/5120004/files/musicnet.tar.gz",
        "md5",
        "844764911fa0d5b97c97da944a057590",
    ),
    "vctk": Download(
        "https://datashare.ed.ac.uk/bitstream/handle/10283/3443/VCTK-Corpus-0.92.zip",
        "sha256",
        "f96258be9fdc2cbff6559541aae7ea4f59df3fcaf5cf963aae5ca647357e359c",
    ),
}


def fetch(download: Download, folder: Path) -> Path:
    """The file gets its name only once its checksum is right."""
    target = folder / download.url.rpartition("/")[2]
    partial = target.with_name(f"{target.name}.part")
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if target.exists():
            return target
        partial.touch()
        _complete(download.url, partial)
        with partial.open("rb") as file:
            digest = hashlib.file_digest(file, download.algorithm).hexdigest()
        if digest != download.digest:
            partial.unlink()
            raise TsmnetError(
                f"{download.url}: the checksum is {digest}, not {download.digest};"
                " the download was discarded, so run the command again"
            )
        replace_file(partial, target)
        return target


def _complete(url: str, partial: Path) -> None:
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(requests.RequestException),
        wait=lambda state: _asked_pause(_response(state)) or state.attempt_number,
        stop=_is_hopeless,
        before_sleep=_tell_of_a_busy_server,
        reraise=True,
    )
    try:
        while not retrying(_gain_some, url, partial):
            pass
    except requests.RequestException as error:
        wait = f" in {duration(asked)}" if (asked := _asked_pause(error.response)) else ""
        raise TsmnetError(
            f"cannot download {url}: {first_line(error)}; a rerun{wait} resumes it"
        ) from None


def _gain_some(url: str, partial: Path) -> bool:
    """Whether the file is now whole. A try that gained anything is no failure."""
    before = partial.stat().st_size
    try:
        _continue(url, partial, before)
    except requests.RequestException:
        if partial.stat().st_size <= before:
            raise
        return False
    return True


def _is_hopeless(state: tenacity.RetryCallState) -> bool:
    asked = _asked_pause(response := _response(state))
    status = 500 if response is None else response.status_code
    is_refused = status < 500 and status not in WORTH_RETRYING
    tries = TRIES_WHEN_ASKED_TO_WAIT if asked else TRIES_WITHOUT_PROGRESS
    return is_refused or state.attempt_number >= tries or asked > LONGEST_PAUSE


def _tell_of_a_busy_server(state: tenacity.RetryCallState) -> None:
    if asked := _asked_pause(_response(state)):
        note(f"The server is busy; waiting {duration(asked)}, as it asks")


def _response(state: tenacity.RetryCallState) -> requests.Response | None:
    return getattr(state.outcome and state.outcome.exception(), "response", None)


def _asked_pause(response: requests.Response | None) -> float:
    """In seconds; 0 if the server names none."""
    with suppress(InvalidHeader):
        if response is not None and (text := response.headers.get("Retry-After")):
            return Retry().parse_retry_after(text)
    return 0


def _continue(url: str, partial: Path, have: int) -> None:
    headers = {"Range": f"bytes={have}-", "Accept-Encoding": "identity"}
    with requests.get(url, headers=headers, stream=True, timeout=(10, 60)) as response:
        if response.status_code == requests.codes.range_not_satisfiable:
            return  # nothing is left
        response.raise_for_status()
        have = have if response.status_code == requests.codes.partial_content else 0
        total = have + int(response.headers.get("Content-Length", 0))
        with progress(partial.stem, total if total > have else None) as report:
            _append(response, partial, have, report)


def _append(response: requests.Response, partial: Path, have: int, report: Report) -> None:
    with partial.open("ab" if have else "wb") as file:
        for chunk in response.iter_content(CHUNK):
            have += file.write(chunk)
            report(have, naturalsize(have, format="%.2f"))
