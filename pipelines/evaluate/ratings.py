"""Merges the listening test's saved ratings into mean opinion scores."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pydantic import BaseModel, Field, ValidationError

from pipelines.console import count, note
from pipelines.evaluate.results import Results
from pipelines.storage import LocalPath, StoragePath
from pipelines.storage.formats import Format, check_version
from pipelines.work.ledger import Row
from tsmnet.errors import UsageError, describe_invalid
from tsmnet.quality.statistics import Estimate, estimate
from tsmnet.text.documents import parse_json
from tsmnet.text.encodings import decode_text


class Rating(BaseModel):
    round: int
    id: str
    rating: int = Field(ge=1, le=5, strict=True)
    time: float = 0  # when it was given; earlier releases' pages did not say


class RatingsFile(BaseModel):
    format_version: int
    test: str
    rater: str
    ratings: list[Rating]


@dataclass(frozen=True)
class Opinions:
    rows: list[Row]  # rows of the evaluation, each with a `rater` and a `rating`

    def scores(self, column: str | None = None) -> dict[tuple[str, object], Estimate]:
        """By model and by the values of `column`."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[row["model"], column and row[column]].append(row["rating"])
        return {key: estimate(ratings) for key, ratings in groups.items()}


def merge_ratings(results: Results, locations: Iterable[StoragePath]) -> Opinions:
    """A rater's later file repeats the earlier one; each rating counts once, as last given."""
    trials = {row["id"]: row for row in results.rows}
    merged = {}
    unknown = 0
    files = [_read(file, results.facts["test"]) for file in sorted(_files(locations), key=_saved)]
    files.sort(key=lambda file: len(file.ratings))
    everything = ((file.rater, given) for file in files for given in file.ratings)
    for rater, given in sorted(everything, key=lambda pair: pair[1].time):
        unknown += given.id not in trials
        if given.id in trials:
            opinion = {"rater": rater, "rating": given.rating}
            merged[rater, given.round, given.id] = trials[given.id] | opinion
    if unknown:
        note(f"warning: left out {count(unknown, 'rating')} of audio that the report no longer has")
    if not merged:
        raise UsageError("the files hold no ratings for this report")
    return Opinions(list(merged.values()))


def _saved(file: StoragePath) -> tuple[int, float]:
    """For ratings without times. A browser numbers a second download of one name."""
    copy = re.search(r"\((\d+)\)\.\w+$", file.name)
    changed = file.path.stat().st_mtime if isinstance(file, LocalPath) else 0
    return int(copy[1]) if copy else 0, changed


def _files(locations: Iterable[StoragePath]) -> Iterator[StoragePath]:
    for location in locations:
        inside = [location / e.name for e in location.walk() if e.name.lower().endswith(".json")]
        if not inside and not location.stat():
            raise UsageError(f"{location}: no such file, and no folder of .json files")
        yield from inside or [location]


def _read(file: StoragePath, test: str) -> RatingsFile:
    text = decode_text(file.read(), str(file))
    try:
        found = RatingsFile.model_validate(parse_json(text))
    except ValidationError as error:
        raise UsageError(
            f"{file} is not a file of ratings: {describe_invalid(error)[:300]}"
        ) from None
    except ValueError as error:
        raise UsageError(f"{file} is not JSON: {error}") from None
    check_version(file, Format.REPORT, found.format_version)
    if found.test != test:
        raise UsageError(f"{file} has ratings from the listening test of another report")
    return found
