"""The size and stamps of each source that a manifest names."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor

from pipelines.storage import Entry, LocalPath, storage_path

LOOKUPS_BEFORE_LISTING = 2000  # beyond this, listing a bucket is cheaper than asking for each


def look_up(sources: Collection[str]) -> dict[str, tuple[int, str, int]]:
    """Sources that do not exist are left out."""
    by_bucket = defaultdict(list)
    for source in sources:
        by_bucket[source.split("/", 3)[2] if source.startswith("s3://") else ""].append(source)
    found = ((url, LocalPath(url).stat()) for url in by_bucket.pop("", []))
    facts = {url: entry[1:] for url, entry in found if entry}
    for urls in by_bucket.values():
        facts |= {url: e[1:] for url, e in _in_bucket(urls) if e and url in sources}
    return facts


def _in_bucket(urls: list[str]) -> Iterator[tuple[str, Entry | None]]:
    common = storage_path(
        os.path.commonprefix(urls).rpartition("/")[0] if len(urls) > 1 else urls[0]
    )
    common.check()
    if len(urls) > LOOKUPS_BEFORE_LISTING:
        yield from ((f"{common}/{entry.name}", entry) for entry in common.walk(hidden=True))
        return
    with ThreadPoolExecutor(16) as threads:
        yield from zip(urls, threads.map(lambda url: storage_path(url).stat(), urls), strict=True)
