"""`tsmnet mos`"""

from typing import Annotated

from typer import Argument

from jobs.command import run_job


def mos(
    report: Annotated[str, Argument(help="The report whose listening test was taken.")],
    ratings: Annotated[list[str], Argument(help="Files that raters saved, or folders of them.")],
) -> None:
    """Turn a listening test's ratings into mean opinion scores."""
    import pyarrow as pa

    from pipelines.console import count, say, table
    from pipelines.evaluate.ratings import merge_ratings
    from pipelines.evaluate.results import Results
    from pipelines.storage import output_path, storage_path
    from pipelines.storage.formats import Format
    from pipelines.storage.tables import write_table

    folder = output_path(report)
    results = Results.read(folder)
    opinions = merge_ratings(results, map(storage_path, ratings))
    raters = count(len({row["rater"] for row in opinions.rows}), "rater")
    say(f"MOS with 95% intervals, from {count(len(opinions.rows), 'rating')} by {raters}", "")
    lines = []
    stored = []
    for column in (None, "dataset", "speed"):
        scores = opinions.scores(column)
        for value in sorted({value for _, value in scores}):  # type: ignore[type-var]
            cells = [
                scores[m, value].text() if (m, value) in scores else "–" for m in results.models
            ]
            lines.append([f"{column} {value}" if column else "all", *cells])
        for (model, value), score in scores.items():
            where = {"dataset": None, "speed": None} | ({column: value} if column else {})
            figures = {"mos": score.mean, "margin": score.margin, "ratings": score.count}
            stored.append({"model": model, **where, **figures})
    say(*table(["", *results.models], lines))
    replacing = ", in place of the earlier scores" if (folder / "mos.parquet").stat() else ""
    write_table(folder / "mos.parquet", pa.Table.from_pylist(stored), Format.REPORT)
    say(f"Saved to {folder / 'mos.parquet'}{replacing}")


if __name__ == "__main__":
    run_job(mos)
