"""A finished evaluation as it is stored, its statistics, and its verdicts on each model."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from pipelines.console import count
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_document, read_table, write_document, write_table
from pipelines.work.ledger import Row
from tsmnet.errors import TsmnetError
from tsmnet.quality.measures import COLUMNS, MEASURES
from tsmnet.quality.statistics import Estimate, estimate

FEWEST_CLIPS = 5  # with fewer, even a large loss can hide inside the interval
SUMMARY_FILE = "evaluation.json"
ROWS_FILE = "rows.parquet"
SWEEP_FILE = "pitch_sweep.parquet"
ROWS = pa.schema(
    {
        **dict.fromkeys(("id", "original_id", "clip", "dataset", "model"), pa.string()),
        **dict.fromkeys(("speed", *COLUMNS), pa.float64()),
        "error": pa.string(),
    }
)
SWEEP = pa.schema(
    {"model": pa.string(), **dict.fromkeys(("speed", "hertz", "cents"), pa.float64())}
)
JUDGED = [name for name in MEASURES if name != "ms_per_second"]


@dataclass(frozen=True)
class Results:
    facts: dict[str, Any]  # `models` maps each name to its identity
    rows: list[Row]
    sweep: list[Row]

    @classmethod
    def read(cls, report: StoragePath) -> "Results":
        report.check()
        if (facts := read_document(report / SUMMARY_FILE)) is None:
            raise TsmnetError(f"{report} is not a finished report of `tsmnet evaluate`")
        return cls(facts, *(read_table(report / f).to_pylist() for f in (ROWS_FILE, SWEEP_FILE)))

    def write_tables(self, report: StoragePath) -> None:
        write_table(report / ROWS_FILE, pa.Table.from_pylist(self.rows, ROWS), Format.REPORT)
        write_table(report / SWEEP_FILE, pa.Table.from_pylist(self.sweep, SWEEP), Format.REPORT)

    def mark_finished(self, report: StoragePath) -> None:
        write_document(report / SUMMARY_FILE, self.facts, Format.REPORT)

    @property
    def models(self) -> list[str]:
        return list(self.facts["models"])

    def unseen_by(self, *models: str) -> "Results":
        """Without the clips that any of these is known to have trained on."""
        seen = {c for model in models for c in self.facts.get("trained_on", {}).get(model, ())}
        return replace(self, rows=[row for row in self.rows if row["clip"] not in seen])

    def values(self, model: str, measure: str, **where: object) -> dict[tuple[str, float], float]:
        """By clip and speed."""
        return {
            (row["clip"], row["speed"]): row[measure]
            for row in self.rows
            if row["model"] == model
            and row.get(measure) is not None
            and where.items() <= row.items()
        }

    def mean(self, model: str, measure: str, **where: object) -> Estimate:
        return _over_clips(self.values(model, measure, **where).items())

    def difference(self, model: str, other: str, measure: str) -> Estimate:
        """Paired: `model` less `other`, on the clips and speeds that both have."""
        ours, theirs = self.values(model, measure), self.values(other, measure)
        return _over_clips((key, ours[key] - theirs[key]) for key in ours if key in theirs)


def _over_clips(values: Iterable[tuple[tuple[str, float], float]]) -> Estimate:
    """A clip counts once: its results at several speeds are not independent."""
    by_clip = defaultdict(list)
    for (clip, _), value in values:
        by_clip[clip].append(value)
    return estimate([np.mean(values) for values in by_clip.values()])


def verdicts(results: Results) -> list[str]:
    baseline, *others = results.models
    lines = [f"{model}: {_verdict(results, model, baseline)}" for model in others]
    clips = len({row["clip"] for row in results.rows})
    for model, names in results.facts.get("trained_on", {}).items():
        effect = "; verdicts and the gate leave those out" * bool(names)
        lines.append(f"{model} trained on {len(names)} of the {count(clips, 'clip')}{effect}.")
    return lines


def direction(results: Results, model: str, baseline: str, measure: str) -> str:
    """A word, if the difference is beyond chance and beyond the gate's tolerance."""
    gap = results.difference(model, baseline, measure)
    if abs(gap.mean) <= (MEASURES[measure].tolerance or 0):
        return ""
    return "worse" if gap.is_above_zero else "better" if gap.is_below_zero else ""


def judgements(results: Results) -> dict[str, dict[str, Any]]:
    """The same for a program, by model."""
    baseline, *others = results.models
    return {model: _judgement(results, model, baseline) for model in others}


def _judgement(results: Results, model: str, baseline: str) -> dict[str, Any]:
    unseen = results.unseen_by(model, baseline)
    clips = unseen.difference(model, baseline, "spectral_db").count
    found = {n: direction(unseen, model, baseline, n) for n in JUDGED if clips >= FEWEST_CLIPS}
    better, worse = ([name for name in found if found[name] == way] for way in ("better", "worse"))
    word = ("mixed" if worse else "better") if better else ("worse" if worse else "same")
    lists = {"better": better, "worse": worse}
    return {"verdict": word if found else None, "baseline": baseline, "clips": clips, **lists}


def _verdict(results: Results, model: str, baseline: str) -> str:
    found = _judgement(results, model, baseline)
    if not found["verdict"]:
        return f"no verdict against {baseline} from {count(found['clips'], 'clip')}."
    better, worse = ([MEASURES[n].title.lower() for n in found[way]] for way in ("better", "worse"))
    if better and worse:
        return f"better than {baseline} in {_listed(better)}, but worse in {_listed(worse)}."
    if better or worse:
        return f"{found['verdict']} than {baseline} in {_listed(better or worse)}."
    return f"no clear difference from {baseline}."


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
